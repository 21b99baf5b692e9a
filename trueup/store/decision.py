"""What publishing a calibration does. A dry run, a preview and the real thing all ask `decide`."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import datetime, timedelta
from typing import NamedTuple

import numpy as np

from trueup.correction.calibration import Calibration
from trueup.correction.drift import AsFound, as_found, with_drift
from trueup.correction.timeline import Channel, Timeline
from trueup.errors import InputError
from trueup.settings.gates import GateResult
from trueup.store.doubt import Doubt

#: Given a calibration and how far its predecessor was off, each gate's result.
Judge = Callable[[Calibration, AsFound], list[GateResult]]

#: The clocks of two time zones are never further apart than this.
_ZONES_APART = timedelta(hours=26)


class Notice(NamedTuple):
    """Something that the user should hear of a decision. Only a few of each kind are shown."""

    kind: str
    text: str


@dataclass(frozen=True)
class Published:
    """A calibration as the store holds it; `new` is false if it was there already.

    `state` is "published", "held" or "revoked". `gates` has the result of each gate that judged
    it, and `as_found` how far its predecessor was off.
    """

    calibration: Calibration
    new: bool
    state: str = "published"
    gates: list[GateResult] = field(default_factory=list)
    as_found: AsFound = field(default_factory=AsFound)
    #: The id of the calibration that is revoked once this one is in force.
    replaces: str | None = field(default=None, repr=False, compare=False)
    #: Whether it is in force, or was before it was revoked.
    has_applied: bool = field(default=False, repr=False, compare=False)
    #: The calibration that it takes over from, and the notices. Known only when it is decided.
    previous: Calibration | None = field(default=None, repr=False, compare=False)
    notices: tuple[Notice, ...] = field(default=(), repr=False, compare=False)
    #: Set if it rests on a withdrawn standard or a revoked calibration, and is not revoked itself.
    doubt: Doubt | None = field(default=None, repr=False, compare=False)

    @property
    def revokes(self) -> str | None:
        """The id of the calibration that must be revoked, now that this one is in force."""
        return self.replaces if self.state == "published" else None


#: A channel's fitted calibrations in any state, in order of publication.
Past = Sequence[Published]


def decide(
    candidate: Calibration,
    past: Past,
    judge: Judge | None,
    now: datetime,
    *,
    replaces: Calibration | None = None,
    approved: bool = False,
) -> Published:
    """What becomes of `candidate`: its start, its drift, its state and what it replaces.

    One that `replaces` another takes its start, and is judged as if the other had never been.
    One that is `approved` is a held calibration of `past`, which the gates no longer stop.
    """
    # An instrument may be named as a pattern is written, and the two have nothing in common.
    past = [each for each in past if each.calibration.pattern == candidate.pattern]
    if replaces:
        valid_to = candidate.valid_to or replaces.valid_to
        candidate = candidate.with_validity(replaces.valid_from, valid_to)
    if approved:
        (held,) = (each for each in past if each.calibration == candidate)
        result = replace(held, new=held.state == "held", state="published", has_applied=True)
    elif same := [each for each in past if _is_sent_again(candidate, each, bool(replaces))]:
        # Only the event that adds a calibration can record what its approval is to revoke.
        result = replace(same[-1], new=False, previous=None)
        if result.state == "published":
            result = replace(result, replaces=_other_id(replaces, result))
    else:
        result = _assess(candidate, past, judge, now, replaces)
    notices = _notices(
        result, candidate, past_after(past, result), bool(replaces or result.replaces)
    )
    return replace(result, notices=tuple(notices))


def past_after(past: Past, decided: Published) -> list[Published]:
    """The channel's past once a decision has been carried out."""
    if decided.new:
        past = [*(each for each in past if each.calibration != decided.calibration), decided]
    return [
        replace(each, state="revoked") if each.calibration.id == decided.revokes else each
        for each in past
    ]


def decide_each(
    candidates: Iterable[Calibration],
    pasts: Mapping[Channel, Past],
    judge: Judge | None,
    now: datetime,
    replaces: Iterable[Calibration] = (),
) -> list[Published]:
    """`decide` for each in turn, so that a later one of a channel meets the earlier."""
    pasts, replaced = dict(pasts), {channel_of(each): each for each in replaces}
    results = []
    for candidate in candidates:
        channel = channel_of(candidate)
        past = pasts.get(channel, ())
        results.append(decide(candidate, past, judge, now, replaces=replaced.get(channel)))
        pasts[channel] = past_after(past, results[-1])
    return results


def channel_of(calibration: Calibration) -> Channel:
    return calibration.instrument_id, calibration.quantity


def _other_id(old: Calibration | None, result: Published) -> str | None:
    return old.id if old and old != result.calibration else None


def _is_sent_again(candidate: Calibration, stored: Published, replacing: bool) -> bool:
    """Ids cannot tell, since they include the start and the drift that publishing gives."""
    old = stored.calibration
    if candidate.valid_from is None:
        same_period = not replacing or old.valid_from is None
    else:
        same_period = (candidate.valid_from, candidate.valid_to) == (old.valid_from, old.valid_to)
    return same_period and candidate.repeats(old) and not (replacing and _mends(candidate, old))


def _mends(new: Calibration, old: Calibration) -> bool:
    """Whether `old` has a shortcoming of an earlier trueup that `new` has not."""
    return not set(old.shortcomings) <= set(new.shortcomings)


def _assess(
    candidate: Calibration, past: Past, judge: Judge | None, now: datetime, old: Calibration | None
) -> Published:
    earlier = [p.calibration for p in past if p.state == "published" and p.calibration != old]
    if old and old.start is None:
        earlier = []  # what replaces a calibration that held always has nothing before it
    if candidate.valid_from is None and not old and any(each.has_applied for each in past):
        candidate = _from_now(candidate, now)
    # A change in a fleet's equation says nothing of how any instrument drifts.
    calibration = with_drift(candidate, () if candidate.pattern else earlier)
    found, previous = AsFound(), None
    if earlier:
        start = calibration.valid_from or now
        if previous := Timeline(earlier).in_force(*channel_of(calibration), start):
            found = as_found(previous, calibration) or {"previous": previous.id}
    gates = judge(calibration, found) if judge else []
    passed = all(gate["passed"] for gate in gates)
    state = "published" if passed else "held"
    return Published(
        calibration, True, state, gates, found, old.id if old else None, passed, previous
    )


def _from_now(calibration: Calibration, now: datetime) -> Calibration:
    if calibration.valid_to is not None and calibration.valid_to <= now:
        raise InputError(
            f"The new calibration of {calibration.instrument_id}/{calibration.quantity} has no "
            f"timestamps, so it would hold from now, but it expired at {calibration.valid_to}. "
            "Say when it starts with --valid-from."
        )
    return calibration.with_validity(now, calibration.valid_to)


def _notices(
    result: Published, candidate: Calibration, past: Past, replacing: bool
) -> Iterator[Notice]:
    """A notice with a remedy for each way in which the result may not be what the user meant."""
    own, undated = result.calibration, candidate.valid_from is None
    if result.state == "revoked":
        return
    if not result.new and candidate.valid_to not in (None, own.valid_to):
        until = f"until {_time(own.valid_to)}" if own.valid_to else "with no end"
        yield Notice(
            "validity",
            f"this is {own.id} again, which stays as it is, {until}. The validity now given, to "
            f"{_time(candidate.valid_to)}, is not applied. To apply it, give --valid-from as well.",
        )
    if not result.new and _mends(candidate, own):
        yield Notice(
            "shortcomings",
            f"this is {own.id} again, which an earlier trueup fitted: "
            f"{'; '.join(own.shortcomings)}. For today's variance, run the command again with "
            f"--replaces {own.id}, then `trueup reprocess`.",
        )
    others = [p.calibration for p in past if p.state == "published" and p.calibration != own]
    if result.new and undated and own.valid_from is not None:
        yield Notice(
            "start",
            "the campaign has no times and is not the channel's first, so it holds only from the "
            "moment of publication. To cover earlier readings too, give --valid-from.",
        )
    if result.new and (gone := _same_fit(own, past, "revoked")):
        yield Notice(
            "revived",
            f"this is the same fit as {gone.id}, which was revoked. It counts as new because its "
            "validity differs. If the fit itself was wrong, revoke this one too.",
        )
    if result.new and (lost := _revoked_before(own, past, others)):
        yield Notice(
            "uncovered",
            f"readings from before its start have no calibration, since {lost.id} was revoked. "
            f"To cover them, calibrate again with --replaces {lost.id}, or give --valid-from.",
        )
    if twin := next((each for each in others if _is_shifted(own, each)), None):
        yield Notice(
            "twin",
            f"{twin.id} is the same campaign with other times, as if read in another time zone, "
            f"and stays in force from {_time(twin.valid_from)}. If its times were wrong, run "
            f"`trueup revoke {twin.id} --reason TEXT`, then `trueup reprocess`.",
        )
    elif result.new and replacing and (copy := _same_fit(own, past, "published")):
        yield Notice(
            "copy",
            f"the same fit is also in force as {copy.id}, from {_time(copy.valid_from)}. Revoke "
            "that copy, or it will stay in force when this one is replaced.",
        )
    elif result.state == "published" and not replacing and others:
        order = Timeline(p.calibration for p in past if p.state == "published")
        standing = order.succession(channel_of(own))
        if (last := standing[-1]) == own:
            return
        if not result.new and (undated or own not in standing):
            yield Notice(
                "again",
                f"this is {own.id} again, so nothing changes: {last.id}, which took over from "
                "it, stays in force. To put this fit back in force, give a new --valid-from.",
            )
        elif result.new and own in standing:
            following = standing[standing.index(own) + 1]
            yield Notice(
                "outlasted",
                f"it holds only until {_time(following.valid_from)}, when {following.id} starts, "
                "which stays in force. If that one is wrong, revoke it.",
            )


def _same_fit(own: Calibration, past: Past, state: str) -> Calibration | None:
    """Another calibration in this state, which differs from `own` only in its validity."""
    others = (p.calibration for p in past if p.state == state and p.calibration != own)
    return next((each for each in others if own.repeats(each) and not _mends(own, each)), None)


def _revoked_before(own: Calibration, past: Past, others: list[Calibration]) -> Calibration | None:
    """The revoked calibration that started first, before `own`, if none in force does."""

    def is_before(other: Calibration) -> bool:
        return own.start is not None and (other.start is None or other.start < own.start)

    if any(map(is_before, others)):
        return None
    revoked = [p.calibration for p in past if p.state == "revoked" and p.has_applied]
    before = [each for each in reversed(revoked) if is_before(each) and not own.repeats(each)]
    return min(before, key=lambda c: -np.inf if c.start is None else c.start, default=None)


def _is_shifted(a: Calibration, b: Calibration) -> bool:
    """Whether two calibrations come from the same values, at times that differ by a few hours."""
    if a.period is None or b.period is None or (a.n_points, a.range) != (b.n_points, b.range):
        return False
    shift = abs(a.period[1] - b.period[1])
    return bool(
        timedelta(0) < shift <= _ZONES_APART
        and (a.model != b.model or np.allclose(a.params, b.params, rtol=1e-6, atol=0))
        and (a.model == b.model or abs(a.period[0] - b.period[0]) == shift)
    )


def _time(time: datetime | None) -> str:
    return f"{time:%Y-%m-%dT%H:%M:%SZ}" if time else "the beginning"
