"""The store's state, as `trueup status`, GET /status and `trueup recalibrate` tell it."""

from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from pathlib import Path

from trueup.jobs.tally import named_flags
from trueup.settings.file import Settings
from trueup.settings.gates import failures
from trueup.store import ChannelStatus, Store, damage
from trueup.store.damage import Damage
from trueup.store.decision import channel_of
from trueup.store.doubt import Doubt
from trueup.store.events import Named
from trueup.store.quarantine import Recent
from trueup.store.space import Space
from trueup.summary import Summary

#: Beside those in force now, so many calibrations are examined for shortcomings. Each is parsed.
_MOST_EARLIER = 1_000


@dataclass(frozen=True)
class ChannelLine:
    """One channel's line of the status."""

    instrument_id: str
    quantity: str
    calibration_id: str | None
    model: str | None
    valid_from: datetime | None
    due: datetime | None
    overdue: bool
    readings: int
    last_reading: datetime | None
    flags: dict[str, int]
    to_reprocess_at_most: int
    drift_known: bool | None
    conditions: tuple[str, ...]
    doubts: tuple[Doubt, ...]


@dataclass(frozen=True)
class Refit(Named):
    """A calibration to which today's trueup would give a better variance."""

    shortcomings: tuple[str, ...]


@dataclass(frozen=True)
class Status(Summary):
    """Every channel, and what needs attention."""

    store: Path
    channels: list[ChannelLine]
    held: list[Named]
    files_to_reprocess: int
    quarantine: Recent
    space: Space
    damaged: list[Damage]
    #: The quarantined rows that a damaged file kept out, which `repair` will take in.
    rows_awaiting_repair: int
    worth_refitting: list[Refit]


@dataclass(frozen=True)
class Held(Named):
    """A calibration that awaits a decision."""

    failed_gates: list[str]


@dataclass(frozen=True)
class Due(Named):
    """When a calibration is to be renewed, in ISO 8601, and how often for its tolerance."""

    due: str | None
    tolerance: float | None
    recommended_days: float | None


@dataclass(frozen=True)
class Review:
    """The held calibrations, and the channels that are overdue and due, soonest first."""

    held: list[Held]
    overdue: list[Due]
    due: list[Due]


def status(store: Store, settings: Settings) -> Status:
    waiting, states = store.pending(), store.state.channels(settings, check=False)
    channels = [_line(each, waiting.at_most[each.instrument_id, each.quantity]) for each in states]
    used = [each.calibration for each in states if each.calibration]
    seen = {each.id for each in used}
    earlier = (id for id in store.registry.most_used(_MOST_EARLIER) if id not in seen)
    used += store.registry.parsed(earlier, check=False).values()
    fitted = dict.fromkeys(own for each in used for own in each.parents or [each])
    refits = [
        Refit(own.id, *channel_of(own), lacks) for own in fitted if (lacks := own.shortcomings)
    ]
    revoked = store.registry.revoked_ids(store.head()[0]) if refits else ()  # parents may be
    held = [Named(each.calibration.id, *channel_of(each.calibration)) for each in store.held()]
    recent, space = store.quarantine.recent(), store.growth.space(settings.limits.space_days)
    damaged = damage.known(store.storage.disk)
    return Status(
        store.path,
        channels,
        held,
        len(waiting.files),
        recent,
        space,
        damaged,
        store.quarantine.waiting(),
        [each for each in refits if each.id not in revoked],
    )


def review(store: Store, settings: Settings) -> Review:
    found = Review([], [], [])
    for held in store.held():
        own = held.calibration
        found.held.append(Held(own.id, own.instrument_id, own.quantity, failures(held.gates, own)))
    never = datetime.max.replace(tzinfo=UTC)
    for each in sorted(store.state.outline(settings), key=lambda each: each.due or never):
        if each.calibration and (each.due or each.tolerance is not None):
            fitted = (each.calibration.parents or [each.calibration])[0]
            days = None if each.interval is None else each.interval / timedelta(days=1)
            due = each.due.isoformat() if each.due else None
            entry = Due(fitted.id, each.instrument_id, each.quantity, due, each.tolerance, days)
            (found.overdue if "overdue" in each.conditions else found.due).append(entry)
    return found


def _line(channel: ChannelStatus, to_reprocess: int) -> ChannelLine:
    own = channel.calibration
    return ChannelLine(
        channel.instrument_id,
        channel.quantity,
        calibration_id=own.id if own else None,
        model=own.model if own else None,
        valid_from=own.valid_from if own else None,
        due=channel.due,
        overdue="overdue" in channel.conditions,
        readings=channel.readings,
        last_reading=channel.last_time,
        flags=named_flags(channel.flags),
        to_reprocess_at_most=to_reprocess,
        drift_known=bool(own.drift or own.stated_drift) if own else None,
        conditions=channel.conditions,
        doubts=channel.doubts,
    )
