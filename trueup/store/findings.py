"""Findings: the stretches of channels that failed a quality test, as files of findings/.

A finding is a run of consecutive readings to which one test gave one flag. It never crosses
midnight in UTC, so a channel's day can be tested again without regard to the next day's findings.
"""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import sqlalchemy as sa

from trueup.correction.flags import SUSPECT
from trueup.correction.timeline import Channel
from trueup.errors import DamagedFileError, InputError
from trueup.quality.run import run
from trueup.quality.settings import QualityTests
from trueup.store import damage
from trueup.store.events import Selection
from trueup.store.files import parquet
from trueup.store.ledger import catalogue, chain
from trueup.store.ledger.tables import files
from trueup.store.series import Series
from trueup.store.shelf import afresh
from trueup.store.storage import Storage

_TIME = pa.timestamp("us", "UTC")
#: Stretches of time [start, end) that have a flag. No quantity stands for all, and no end for ever.
STRETCHES = pa.schema(
    {"instrument_id": pa.string(), "quantity": pa.string(), "start": _TIME, "end": _TIME}
    | {"flag": pa.int8(), "reason": pa.string()}
)
#: A file's columns: a stretch, whose reason is the test's name, and its number of readings.
FINDINGS_ARROW = STRETCHES.append(pa.field("readings", pa.int64()))
DAY = 86_400_000_000
#: A channel, a test, and its findings' starts, ends, flags and numbers of readings.
Found = tuple[Channel, str, Sequence[np.ndarray]]
_BY_TEST = ["instrument_id", "quantity", "reason", "flag"]


@dataclass(frozen=True)
class Flagged:
    """The findings of one test with one flag in a channel. `last` is in microseconds."""

    test: str
    flag: int
    findings: int
    readings: int
    last: int


def in_series(
    tests: QualityTests, channel: Channel, series: Mapping[Channel, Series], start: int, end: int
) -> Iterator[Found]:
    """A channel's findings in [start, end). `series` must cover that and the tests' reach."""
    near, twin = (start - tests.reach[0], end + tests.reach[1]), tests.twin(channel)
    other = series[twin].between(*near) if twin and twin in series else None
    own = series[channel].between(*near)
    within = slice(*own.time.searchsorted([start, end]))
    for test, flags in run(tests, *own, other).items():
        if (flags[within] >= SUSPECT).any():
            yield channel, test, _runs(own.time[within], flags[within])


def _runs(time: np.ndarray, flags: np.ndarray) -> list[np.ndarray]:
    """A stretch cannot tell the readings of one time apart, so they share the worst flag."""
    moments = np.flatnonzero(np.append(True, time[1:] != time[:-1]))
    flag, day = np.maximum.reduceat(flags, moments), time[moments] // DAY
    runs = np.flatnonzero(np.append(True, (flag[1:] != flag[:-1]) | (day[1:] != day[:-1])))
    first, end = moments[runs], np.append(moments[runs[1:]], len(time))
    columns = time[first], time[end - 1] + 1, flag[runs], end - first
    return [each[flag[runs] >= SUSPECT] for each in columns]


def as_table(found: Sequence[Found]) -> pa.Table:
    """What `in_series` gave, as FINDINGS_ARROW."""
    if not found:
        return FINDINGS_ARROW.empty_table()
    channels, tests, runs = zip(*found, strict=True)
    each = np.repeat(np.arange(len(found)), [len(own[0]) for own in runs])
    i, q, test = (pa.array(names).take(each) for names in (*zip(*channels, strict=True), tests))
    start, end, flag, readings = map(np.concatenate, zip(*runs, strict=True))
    return pa.table([i, q, start, end, flag, test, readings], schema=FINDINGS_ARROW)


def keys(findings: pa.Table) -> pd.MultiIndex:
    """The findings as an index, to compare them with others."""
    columns = (c.cast(pa.int64()) if c.type == _TIME else c for c in findings.columns)
    return pd.MultiIndex.from_arrays([each.to_pandas() for each in columns])


def read(storage: Storage, only: Selection, event: int | None) -> pa.Table:
    """The findings that touch the selection, now or just after `event`, as STRETCHES."""
    return table(storage, only, event).select(STRETCHES.names)


@afresh
def table(storage: Storage, only: Selection, event: int | None = None) -> pa.Table:
    """`read`, as FINDINGS_ARROW."""
    with storage.reading() as db:
        listed = files_at(db, only, event)
    parts = (_touching(rows_of(storage, file.name), only) for file in listed)
    return pa.concat_tables([FINDINGS_ARROW.empty_table(), *parts])


def lately(storage: Storage, since: int) -> dict[Channel, list[Flagged]]:
    """By channel, the findings that last beyond a time in microseconds. Each counts whole."""
    return by_test(table(storage, Selection(start=since)))


def by_test(findings: pa.Table) -> dict[Channel, list[Flagged]]:
    """Findings summed up, in the order of channel, test and flag."""
    timed = findings.append_column("t", findings["end"].cast(pa.int64()))
    sums = timed.group_by(_BY_TEST).aggregate([("t", "count"), ("readings", "sum"), ("t", "max")])
    columns = (sums[name].to_pylist() for name in (*_BY_TEST, "t_count", "readings_sum", "t_max"))
    found = defaultdict(list)
    for i, q, test, flag, count, readings, end in sorted(zip(*columns, strict=True)):
        found[i, q].append(Flagged(test, flag, count, readings, end - 1))
    return dict(found)


def files_at(db: sa.Connection, only: Selection, event: int | None) -> list[Any]:
    """The files of findings that stood just after `event` and meet the selection's period."""
    c = files.c
    query = sa.select(c.name, c.row_count, c.first_time, c.last_time, c.removed_in, c.dropped_in)
    stood = catalogue.CURRENT if event is None else catalogue.as_of(event)
    query = query.where(c.folder == "findings", stood)
    if only.start is not None:
        query = query.where(c.last_time >= only.start)
    if only.end is not None:
        query = query.where(c.first_time < only.end)
    listed = db.execute(query.order_by(c.name)).all()
    for file in listed:
        if file.dropped_in:
            how = "expired" if chain.one(db, file.dropped_in).facts.expired else "been lost"
            raise InputError(
                f"As of event {event}: some of the quality tests' findings have {how}, as event "
                f"{file.dropped_in} records. Ask for event {file.removed_in} or later, or use a "
                "copy made before that."
            )
    return list(listed)


def rows_of(storage: Storage, name: str) -> pa.Table:
    """The findings in one file."""
    try:
        with parquet.opened(storage.shelf, "findings", name) as file:
            return file.read(use_threads=False).cast(FINDINGS_ARROW)
    except DamagedFileError as error:
        if storage.create:
            damage.note(storage.disk, error.name, error.fault)
        raise


def _touching(rows: pa.Table, only: Selection) -> pa.Table:
    for compare, column, value in (
        (pc.equal, pc.field("instrument_id"), only.instrument),
        (pc.equal, pc.field("quantity"), only.quantity),
        (pc.greater, pc.field("end").cast(pa.int64()), only.start),
        (pc.less, pc.field("start").cast(pa.int64()), only.end),
    ):
        if value is not None:
            rows = rows.filter(compare(column, value))
    return rows
