"""The store's state, as `trueup status`, GET /status and `trueup recalibrate` tell it."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from pathlib import Path

from trueup.jobs.tally import named_flags
from trueup.settings.gates import failures
from trueup.store import ChannelStatus, Store
from trueup.store.conditions import Condition
from trueup.store.damage import Damage
from trueup.store.decision import channel_of
from trueup.store.doubt import Doubt
from trueup.store.events import Named
from trueup.store.quarantine import Recent
from trueup.store.space import Space
from trueup.store.state import Snapshot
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
    conditions: tuple[Condition, ...]
    doubts: tuple[Doubt, ...]
    site: str | None
    retired: str | None


@dataclass(frozen=True)
class Refit(Named):
    """A calibration to which today's trueup would give a better variance."""

    shortcomings: tuple[str, ...]


@dataclass(frozen=True)
class Status(Summary):
    """Every channel, and what needs attention."""

    store: Path
    channels: list[ChannelLine]
    #: The store's own.
    conditions: list[Condition]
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


def status(store: Store, state: Snapshot) -> Status:
    waiting, states = state.pending, store.state.parsed(state.channels, check=False)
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
    shown = {(each.instrument_id, each.quantity) for each in states if not each.retired}
    return Status(
        store.path,
        channels,
        state.conditions,
        [
            Named(each.id, each.instrument_id, each.quantity)
            for each in _held(store, states, state.site)
        ],
        len(waiting.files),
        state.quarantine,
        state.space,
        state.damaged,
        store.quarantine.waiting(),
        [
            each
            for each in refits
            if each.id not in revoked and (each.instrument_id, each.quantity) in shown
        ],
    )


def review(store: Store, channels: Sequence[ChannelStatus], site: str | None = None) -> Review:
    found, never = Review(_held(store, channels, site), [], []), datetime.max.replace(tzinfo=UTC)
    for each in sorted(channels, key=lambda each: each.due or never):
        if each.calibration and not each.retired and (each.due or each.tolerance is not None):
            fitted = (each.calibration.parents or [each.calibration])[0]
            days = None if each.interval is None else each.interval / timedelta(days=1)
            due = each.due.isoformat() if each.due else None
            entry = Due(fitted.id, each.instrument_id, each.quantity, due, each.tolerance, days)
            (found.overdue if each.has("overdue") else found.due).append(entry)
    return found


def _held(store: Store, channels: Sequence[ChannelStatus], site: str | None) -> list[Held]:
    """The held calibrations, oldest first; for a site, only those of its `channels`."""
    ids = {id for each in channels for id in each.held}
    return [
        Held(own.id, *channel_of(own), failures(each.gates, own))
        for each in store.held()
        if (own := each.calibration).id in ids or site is None
    ]


def _line(channel: ChannelStatus, to_reprocess: int) -> ChannelLine:
    own = channel.calibration
    return ChannelLine(
        channel.instrument_id,
        channel.quantity,
        calibration_id=own.id if own else None,
        model=own.model if own else None,
        valid_from=own.valid_from if own else None,
        due=channel.due,
        overdue=channel.has("overdue"),
        readings=channel.readings,
        last_reading=channel.last_time,
        flags=named_flags(channel.flags),
        to_reprocess_at_most=to_reprocess,
        drift_known=bool(own.drift or own.stated_drift) if own else None,
        conditions=channel.conditions,
        doubts=channel.doubts,
        site=channel.site,
        retired=channel.retired,
    )
