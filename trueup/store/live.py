"""Marking readings for their sender, as soon as they are stored.

They get people's flags, the findings so far, and the tests that need no later reading. Nothing is
recorded: the findings come from a run of all the tests.
"""

from contextlib import suppress
from functools import cache
from typing import Any, NamedTuple

import pyarrow as pa
import sqlalchemy as sa

from trueup.correction.feed import times
from trueup.correction.timeline import Channel
from trueup.errors import DamagedFileError
from trueup.quality.settings import QualityTests
from trueup.settings.file import Settings
from trueup.store import findings, marks, series
from trueup.store.events import Selection
from trueup.store.files.layout import periods_of
from trueup.store.ledger import chain, tables
from trueup.store.rows import Moment, selected
from trueup.store.series import Series
from trueup.store.storage import Storage
from trueup.store.thresholds import Thresholds


class _Latest(NamedTuple):
    """The end of a channel's record, as far back as its tests look, and the record's length."""

    series: Series
    length: int


class Answers:
    """It remembers the end of each record, so that readings which come in order open no file."""

    def __init__(self, storage: Storage, limits: marks.Limits, settings: Settings) -> None:
        self._storage, self._limits = storage, limits
        self._thresholds = Thresholds(settings.channel)
        self._tests = cache(self._live_tests)
        self._latest: dict[Channel, _Latest] = {}
        #: The ledger's last event when that was checked.
        self._event = 0

    def marked(self, rows: pa.Table) -> pa.Table:
        """Rows that have just been committed, with their flags and reasons."""
        if not len(rows):
            return rows
        only = marks.around(rows)
        found = [marks.stated(self._storage, only, None)]
        if self._thresholds:
            # The damage is noted for `status`. It must not keep every sender waiting.
            with suppress(DamagedFileError):
                found.append(findings.read(self._storage, only, None))
            for first, last in periods_of(times(rows)):
                found.append(self._tested(selected(rows, Selection(start=first, end=last + 1))))
        return marks.Marks(pa.concat_tables(found), self._limits)(rows)

    def _live_tests(self, channel: Channel) -> QualityTests | None:
        tests = self._thresholds.of(channel)
        return live if tests and (live := tests.live()).names else None

    def _tested(self, rows: pa.Table) -> pa.Table:
        new, found = series.gathered([rows]), list[findings.Found]()
        tested = {channel: tests for channel in new if (tests := self._tests(channel))}
        starts = {c: int(new[c].time[0]) - t.reach[0] for c, t in tested.items() if t.reach[0]}
        known = new | (self._with_the_past(new, starts) if starts else {})
        for channel, tests in tested.items():
            time = new[channel].time
            found += findings.in_series(tests, channel, known, int(time[0]), int(time[-1]) + 1)
        return findings.as_table(found).select(findings.STRETCHES.names)

    def _with_the_past(
        self, new: dict[Channel, Series], starts: dict[Channel, int]
    ) -> dict[Channel, Series]:
        """These channels' series, from their `starts` to the last of the `new` readings."""
        records, found = self._records(list(starts)), {}
        for channel, start in starts.items():
            had, (time, _) = self._latest.pop(channel, None), new[channel]
            # The length shows whether any other writer has added readings, or taken some away.
            is_next = had and (had.length + len(time), time[-1]) == records[channel]
            if had and is_next and time[0] > had.series.time[-1]:
                found[channel] = series.joined([had.series.between(start, time[0]), new[channel]])
        if unknown := starts.keys() - found.keys():
            end = max(int(new[each].time[-1]) for each in unknown) + 1
            only = Selection(start=min(starts[each] for each in unknown), end=end)
            with suppress(DamagedFileError):
                found |= series.stored(self._storage, Moment.now(self._storage), unknown, only)
        for channel, own in found.items():
            length, last = records[channel]
            if own.time[-1] == last:
                self._latest[channel] = _Latest(own, length)
        return found

    def _records(self, channels: list[Channel]) -> dict[Channel, tuple[int, int]]:
        """Each channel's number of readings and last time. A rewrite makes it forget all."""
        c, f = tables.channels.c, tables.files.c
        length = sum((c[f"flag_{flag}"] for flag in tables.FLAGS), sa.literal(0))
        query: Any = sa.select(c.instrument_id, c.quantity, length, c.last_time)
        with self._storage.reading() as db:
            removed = sa.select(f.folder).where(f.removed_in > self._event)
            if self._latest and "corrected" in db.scalars(removed).all():
                self._latest.clear()
            self._event = chain.head(db)[0]
            found = tables.rows_with(db, query, c.instrument_id, (each[0] for each in channels))
            return {(i, q): (length, last) for i, q, length, last in found}
