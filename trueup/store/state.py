"""The state: each channel's calibration, due date, readings and conditions, and the store's own.

`trueup status`, the pages, the metrics and Prefect's events only show what is worked out here.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import UTC, datetime, timedelta
from math import inf
from typing import Any

import pandas as pd
import sqlalchemy as sa

from trueup.correction.calibration import Calibration
from trueup.correction.drift import recommended_interval
from trueup.correction.flags import GOOD
from trueup.correction.timeline import Channel
from trueup.errors import DamagedFileError
from trueup.schemas.clocks import AHEAD
from trueup.settings.file import Settings
from trueup.store import conditions, damage, findings, flags, retirement, silence, sites, statements
from trueup.store.conditions import LASTING, OF_CHANNELS, Condition
from trueup.store.doubt import Doubt, Doubts
from trueup.store.events import Selection, Statement
from trueup.store.files.layout import Reach, group_of
from trueup.store.ledger import catalogue, tables
from trueup.store.pending import Pending, pending
from trueup.store.quarantine import Quarantine, Recent
from trueup.store.registry import Registry
from trueup.store.space import Growth, Space
from trueup.store.storage import Storage
from trueup.times import parse_duration

SOON = LATELY = timedelta(days=7)
#: A flag that ended longer ago than this excuses no silence.
_FLAGS_MATTER = timedelta(days=90)
#: People's flags by instrument and quantity, which is None for all.
Flags = dict[tuple[str, str | None], list[Statement]]


@dataclass(frozen=True)
class ChannelStatus:
    """One channel now: the calibration in force, when it is due, and its stored readings."""

    instrument_id: str
    quantity: str
    calibration: Calibration | None
    #: The end of the calibration's validity, or sooner if drift may by then exceed `tolerance`.
    due: pd.Timestamp | None
    readings: int
    #: The time of its last reading, of those that are not dated over a day ahead.
    last_time: pd.Timestamp | None
    #: Its readings by the flag that their calibration gave them, before tests and people's flags.
    flags: dict[int, int]
    tolerance: float | None = None
    #: The age at which the calibration may exceed the tolerance.
    interval: pd.Timedelta | None = None
    #: The ids of its calibrations that a gate holds.
    held: tuple[str, ...] = ()
    #: What is the matter with it, the gravest first.
    conditions: tuple[Condition, ...] = ()
    #: About its calibrations that apply now or later, or that corrected readings which are stored.
    doubts: tuple[Doubt, ...] = ()
    #: Where its instrument stands now.
    site: str | None = None
    #: Why it is retired, if it is.
    retired: str | None = None

    def has(self, condition: str) -> bool:
        """Whether it has the condition of this name."""
        return any(each.name == condition for each in self.conditions)

    @property
    def rank(self) -> tuple[int, float, datetime]:
        """Sorts the worst first: by condition, then by the share of good readings or due date."""
        never = datetime.max.replace(tzinfo=UTC)
        if not self.conditions:
            return len(OF_CHANNELS) + bool(self.retired), 0, self.due or never
        gravest = self.conditions[0].name
        good = self.flags.get(GOOD, 0) / self.readings if gravest == "flagged" else 0
        return OF_CHANNELS.index(gravest), good, self.due or never


@dataclass(frozen=True)
class Snapshot:
    """The channels, and the store's own conditions with the facts that they come from."""

    channels: list[ChannelStatus]
    conditions: list[Condition]
    pending: Pending
    space: Space
    damaged: list[damage.Damage]
    quarantine: Recent
    #: The site that the channels are limited to.
    site: str | None


class State:
    """Works out the state from the ledger. No file of readings is opened."""

    def __init__(self, storage: Storage, registry: Registry) -> None:
        self._storage, self._reading, self._registry = storage, storage.reading, registry
        self._intervals: dict[tuple[str, float], pd.Timedelta | None] = {}

    def now(self, settings: Settings, site: str | None = None) -> Snapshot:
        """The whole state. `site` keeps the channels whose instruments stand or stood there."""
        channels, waiting, unreadable = self._channels(settings, None, site)
        disk, space = self._storage.disk, Growth(self._storage).space(settings.limits.space_days)
        damaged, recent = damage.known(disk), Quarantine(self._storage).recent()
        damaged += [each for each in unreadable if each.file not in {d.file for d in damaged}]
        own = list(conditions.of_store(disk, space, damaged, recent))
        return Snapshot(channels, own, waiting, space, damaged, recent, site)

    def outline(
        self, settings: Settings, instrument: str | None = None, site: str | None = None
    ) -> list[ChannelStatus]:
        """Every channel with readings, or a calibration that is published or held.

        A calibration's document is parsed only when more is asked of it than its id and dates.
        """
        return self._channels(settings, instrument, site)[0]

    def parsed(self, found: Sequence[ChannelStatus], check: bool = True) -> list[ChannelStatus]:
        """These channels, each with the whole of its calibration."""
        whole = self._registry.parsed((e.calibration.id for e in found if e.calibration), check)
        return [replace(e, calibration=whole[c.id]) if (c := e.calibration) else e for e in found]

    def names(self, instrument: str | None = None) -> list[Channel]:
        """The channels of `outline`, and nothing more of them."""
        c = tables.calibrations.c
        own = {
            tables.channels: tables.channels.c.last_time.is_not(None),
            tables.calibrations: (c.state != "revoked") & c.pattern.is_not(True),
        }
        queries = (
            sa.select(t.c.instrument_id, t.c.quantity).where(
                only, tables.of_instrument(t, instrument)
            )
            for t, only in own.items()
        )
        with self._reading() as db:
            return sorted((i, q) for i, q in db.execute(sa.union(*queries)))

    def pending(self, instrument: str | None = None) -> Pending:
        """What waits for `reprocess`."""
        with self._reading() as db:
            return pending(db, self._registry.outline(db, instrument), instrument)

    def _channels(
        self, settings: Settings, instrument: str | None, site: str | None
    ) -> tuple[list[ChannelStatus], Pending, list[damage.Damage]]:
        """The channels, what waits for `reprocess`, and any findings that could not be read."""
        now = datetime.now(UTC)
        micros = tables.to_micros(now)
        with self._reading() as db:
            stored = _stored(db, instrument, micros + AHEAD)
            timeline = self._registry.outline(db, instrument)
            calibrations = timeline.of_each(stored)
            held = self._registry.held_for(db, stored, instrument)
            channels = sorted({*stored, *calibrations, *held})
            if site is not None:
                there = {stay.instrument_id for stay in sites.stays(db, site)}
                channels = [channel for channel in channels if channel[0] in there]
            stays = sites.stays(db)
            gone = retirement.retired(db, stays, micros)
            retired = {
                channel: gone.get(channel[0], "`retired` is set in trueup.toml")
                for channel in channels
                if channel[0] in gone or settings.of_channel(*channel, "retired")
            }
            expected = {c: stored[c] for c in channels if c in stored and c not in retired}
            flagged: Flags = defaultdict(list)
            recent = Selection(instrument, start=tables.to_micros(now - _FLAGS_MATTER))
            for each in statements.standing(db, flags.KIND, recent):
                flagged[each.subject, each.content["quantity"]].append(each)
            silent = silence.silent(db, dict(_heard(expected, flagged, settings, micros)), micros)
            waiting = pending(db, timeline, instrument)
            revoked = _revoked_in_use(db) if waiting.files else {}
            doubts = _doubts(db, calibrations, micros)
        try:
            failed, unreadable = self._failed(flagged, now), []
        except DamagedFileError as error:
            seen = now.isoformat(timespec="seconds")
            failed, unreadable = {}, [damage.Damage(error.name, error.fault, seen)]
        standing = (s for s in stays if s.start <= micros and (s.end is None or micros < s.end))
        places, found = {stay.instrument_id: stay.site for stay in standing}, []
        for channel in channels:
            started = [c for c in calibrations.get(channel, ()) if (c.start or 0) <= micros]
            calibration = started[-1] if started else None
            tolerance = settings.of_channel(*channel, "tolerance")
            due, interval = self._due(calibration, tolerance) if calibration else (None, None)
            last, *counts = stored.get(channel, [None])
            by_flag = {flag: n for flag, n in zip(tables.FLAGS, counts, strict=False) if n}
            readings, own = sum(counts), []
            if channel in doubts:
                own.append(conditions.in_doubt(doubts[channel]))
            if channel in silent:
                own.append(conditions.silent(tables.from_micros(last), silent[channel]))
            if calibration and due and due <= now + SOON:
                own.append(conditions.due(calibration, due, due <= now))
            if channel in waiting.at_most:
                own.append(conditions.waiting(waiting.at_most[channel], revoked.get(channel, ())))
            if channel in held:
                own.append(conditions.held(held[channel]))
            if flagged and (now_flagged := _in_force(_own(flagged, channel), micros)):
                own.append(conditions.out_of_service(now_flagged))
            if channel in failed:
                own.append(conditions.failing(failed[channel], LATELY.days))
            if calibration is None:
                own.append(conditions.UNCALIBRATED)
            elif not_good := readings - by_flag.get(GOOD, 0):
                own.append(conditions.flagged(not_good, readings))
            if channel in retired:
                own = [each for each in own if each.name in LASTING]
            status = ChannelStatus(
                *channel,
                calibration,
                due,
                readings,
                None if last is None else pd.Timestamp(last, unit="us", tz=UTC),
                by_flag,
                tolerance,
                interval,
                tuple(held.get(channel, ())),
                tuple(sorted(own, key=lambda each: OF_CHANNELS.index(each.name))),
                doubts.get(channel, ()),
                places.get(channel[0]),
                retired.get(channel),
            )
            found.append(status)
        return found, waiting, unreadable

    def _failed(self, flagged: Flags, now: datetime) -> dict[Channel, list[findings.Flagged]]:
        """The tests failed lately. One has been seen to if a person's flag covers its last."""
        lately = findings.lately(self._storage, tables.to_micros(now - LATELY))
        found = defaultdict(list)
        for channel, tests in lately.items():
            periods = [(each.start or 0, each.end or inf) for each in _own(flagged, channel)]
            for test in tests:
                if not any(start <= test.last < end for start, end in periods):
                    found[channel].append(test)
        return found

    def _due(
        self, calibration: Calibration, tolerance: float | None
    ) -> tuple[pd.Timestamp | None, pd.Timedelta | None]:
        fitted = calibration.parents[0] if calibration.parents else calibration
        ends, interval = [fitted.valid_to], None
        if tolerance is not None:
            if (key := (fitted.id, tolerance)) not in self._intervals:
                self._intervals[key] = recommended_interval(fitted, tolerance)
            if (interval := self._intervals[key]) is not None and fitted.date is not None:
                ends.append(fitted.date + interval)
        due = min(filter(None, ends), default=None)
        return due and pd.Timestamp(due), interval


def _in_force(stated: Iterable[Statement], now: int) -> list[Statement]:
    """Those of people's flags that hold against readings made now."""
    against = (each for each in stated if each.content["as"] != flags.ACCEPTED)
    return [each for each in against if (each.start or 0) <= now < (each.end or inf)]


def _revoked_in_use(db: sa.Connection) -> dict[Channel, list[str]]:
    """The revoked calibrations that made values which are still stored."""
    s, c = tables.spans.c, tables.calibrations.c
    own = s.calibration_id.in_(sa.select(c.id).where(c.revoked_in > 0))
    query = sa.select(s.instrument_id, s.quantity, s.calibration_id).where(own)
    found: dict[Channel, list[str]] = {}
    for i, q, id in db.execute(query.order_by(s.first_time)):
        found.setdefault((i, q), []).append(id)
    return found


def _own(flagged: Flags, channel: Channel) -> list[Statement]:
    return [*flagged.get(channel, ()), *flagged.get((channel[0], None), ())]


def _heard(
    stored: Mapping[Channel, list[Any]], flagged: Flags, settings: Settings, now: int
) -> Iterator[tuple[Channel, silence.Heard]]:
    """Those of these channels that can be silent. Maintenance excuses one until it ends."""
    for channel, (last, *counts) in stored.items():
        if last is not None and (setting := settings.of_channel(*channel, "silence")) != "off":
            since = last
            for each in _own(flagged, channel):
                if each.content["as"] == "maintenance" and (each.start or 0) <= now:
                    since = max(since, each.end or now)
            allowed = setting and parse_duration(setting, "silence") // timedelta(microseconds=1)
            yield channel, silence.Heard(sum(counts), last, since, allowed)


def _doubts(
    db: sa.Connection, calibrations: Mapping[Channel, list[Calibration]], now: int
) -> dict[Channel, tuple[Doubt, ...]]:
    """By channel, the doubts that matter: a calibration that is past and unused raises none."""
    if not (doubts := Doubts(db)):
        return {}
    used, found = set(db.scalars(sa.select(tables.spans.c.calibration_id))), {}
    for channel, members in calibrations.items():
        past = max(sum((each.start or 0) <= now for each in members) - 1, 0)
        matter = [each for each in members[:past] if each.id in used] + members[past:]
        fitted = {own.id: own for each in matter for own in each.parents or [each]}
        if own := tuple(filter(None, map(doubts.of, fitted.values()))):
            found[channel] = own
    return found


def _stored(db: sa.Connection, instrument: str | None, limit: int) -> dict[Channel, list[Any]]:
    """By channel, its last time that is not past `limit`, and then its counts by flag."""
    own = (
        tables.channels.c.last_time.is_not(None),
        tables.of_instrument(tables.channels, instrument),
    )
    stored = {(i, q): rest for i, q, *rest in db.execute(tables.channels.select().where(*own))}
    if not (wrong := {channel for channel, (last, *_) in stored.items() if last > limit}):
        return stored
    timely: dict[Channel, list[int]] = defaultdict(list)
    reach = Reach.between(None, limit, {group_of(*channel) for channel in wrong})
    for entry in catalogue.entries_within(db, reach):
        for i, q, last in (*((i, q, t) for i, q, _, _, t in entry.channels), *entry.ahead):
            if last is not None and last <= limit and (i, q) in wrong:
                timely[i, q].append(last)
    for channel in wrong:
        stored[channel][0] = max(timely[channel], default=None)
    return stored
