"""The state: each channel's calibration, due date, readings and conditions.

`trueup status`, the fleet page, the metrics and Prefect's events are all made from it.
"""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, replace
from datetime import UTC, datetime, timedelta
from typing import Any

import pandas as pd
import sqlalchemy as sa

from trueup.correction.calibration import Calibration
from trueup.correction.drift import recommended_interval
from trueup.correction.timeline import Channel
from trueup.schemas.clocks import AHEAD
from trueup.settings.file import Settings
from trueup.store.doubt import Doubt, Doubts
from trueup.store.files.layout import Reach, group_of
from trueup.store.ledger import catalogue, tables
from trueup.store.pending import Pending, pending
from trueup.store.registry import Registry
from trueup.store.storage import Storage

#: What can be the matter with a channel, the gravest first.
CONDITIONS = ("in doubt", "overdue", "held", "uncalibrated", "due soon", "flagged")
SOON = timedelta(days=7)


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
    flags: dict[int, int]
    tolerance: float | None = None
    #: The age at which the calibration may exceed the tolerance.
    interval: pd.Timedelta | None = None
    #: The ids of its calibrations that a gate holds.
    held: tuple[str, ...] = ()
    #: Those of `CONDITIONS` that it has, in that order.
    conditions: tuple[str, ...] = ()
    #: About its calibrations that apply now or later, or that corrected readings which are stored.
    doubts: tuple[Doubt, ...] = ()


class State:
    """Works out the state from the ledger alone. No Parquet file is opened."""

    def __init__(self, storage: Storage, registry: Registry) -> None:
        self._reading, self._registry = storage.reading, registry
        self._intervals: dict[tuple[str, float], pd.Timedelta | None] = {}

    def outline(self, settings: Settings, instrument: str | None = None) -> list[ChannelStatus]:
        """Every channel with readings, or a calibration that is published or held.

        A calibration's document is parsed only when more is asked of it than its id and dates.
        """
        return [status for status, _ in self._channels(settings, instrument)]

    def channels(self, settings: Settings, check: bool = True) -> list[ChannelStatus]:
        """The channels with readings or a published calibration, each with the whole of it."""
        found = [status for status, in_use in self._channels(settings, None) if in_use]
        whole = self._registry.parsed((e.calibration.id for e in found if e.calibration), check)
        return [replace(e, calibration=whole[c.id]) if (c := e.calibration) else e for e in found]

    def pending(self, instrument: str | None = None) -> Pending:
        """What waits for `reprocess`."""
        with self._reading() as db:
            return pending(db, self._registry.outline(db, instrument), instrument)

    def _channels(
        self, settings: Settings, instrument: str | None
    ) -> list[tuple[ChannelStatus, bool]]:
        now = datetime.now(UTC)
        counted = tables.channels.select().where(tables.channels.c.last_time.is_not(None))
        counted = counted.where(tables.of_instrument(tables.channels, instrument))
        micros = tables.to_micros(now)
        with self._reading() as db:
            stored = {(i, q): rest for i, q, *rest in db.execute(counted)}
            _ignore_the_future(db, stored, micros + AHEAD)
            calibrations = self._registry.outline(db, instrument).of_each(stored)
            held = self._registry.held_for(db, stored, instrument)
            doubts = _doubts(db, calibrations, micros)
        found = []
        for channel in sorted({*stored, *calibrations, *held}):
            started = [c for c in calibrations.get(channel, ()) if (c.start or 0) <= micros]
            calibration = started[-1] if started else None
            tolerance = settings.of_channel(*channel, "tolerance")
            due, interval = self._due(calibration, tolerance) if calibration else (None, None)
            last, *counts = stored.get(channel, [None])
            flags = {flag: n for flag, n in zip(tables.FLAGS, counts, strict=False) if n}
            has = {
                "in doubt": channel in doubts,
                "overdue": due is not None and due <= now,
                "held": channel in held,
                "uncalibrated": calibration is None,
                "due soon": due is not None and now < due <= now + SOON,
                "flagged": bool(flags.keys() - {1}),
            }
            status = ChannelStatus(
                *channel,
                calibration,
                due,
                sum(counts),
                None if last is None else pd.Timestamp(last, unit="us", tz=UTC),
                flags,
                tolerance,
                interval,
                tuple(held.get(channel, ())),
                tuple(name for name in CONDITIONS if has[name]),
                doubts.get(channel, ()),
            )
            found.append((status, channel in stored or channel in calibrations))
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


def _ignore_the_future(db: sa.Connection, stored: dict[Channel, list[Any]], limit: int) -> None:
    """Where a channel's last time is past `limit`, put the last that is not in its place."""
    if not (wrong := {channel for channel, (last, *_) in stored.items() if last > limit}):
        return
    timely: dict[Channel, list[int]] = defaultdict(list)
    reach = Reach.between(None, limit, {group_of(*channel) for channel in wrong})
    for entry in catalogue.entries_within(db, reach):
        for i, q, last in (*((i, q, t) for i, q, _, _, t in entry.channels), *entry.ahead):
            if last is not None and last <= limit and (i, q) in wrong:
                timely[i, q].append(last)
    for channel in wrong:
        stored[channel][0] = max(timely[channel], default=None)
