"""Channels' corrected values in time order, as the quality tests take them."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import sqlalchemy as sa
from numpy.typing import NDArray

from trueup.correction.feed import codes, times
from trueup.correction.timeline import Channel
from trueup.store.events import Selection
from trueup.store.files.layout import group_of
from trueup.store.ledger import tables
from trueup.store.rows import Moment, in_large_parts, stored_rows
from trueup.store.storage import Storage

COLUMNS = ["instrument_id", "quantity", "timestamp", "corrected"]


class Series(NamedTuple):
    """Times in microseconds, and values, which are NaN where a reading has none."""

    time: NDArray[np.int64] = np.empty(0, np.int64)
    value: NDArray[np.float64] = np.empty(0)

    def between(self, start: int, end: int) -> "Series":
        """The part in [start, end)."""
        own = slice(*self.time.searchsorted([start, end]))
        return Series(self.time[own], self.value[own])


def joined(parts: Sequence[Series]) -> Series:
    """In time order. Readings of one time go by value, since their order of arrival is chance."""
    time, value = (np.concatenate(each) for each in zip(Series(), *parts, strict=True))
    if np.all(time[1:] > time[:-1]):
        return Series(time, value)
    order = np.argsort(time, kind="stable")
    if not np.diff(time[order]).all():
        order = np.lexsort((value, time))
    return Series(time[order], value[order])


def by_channel(rows: pa.Table) -> Iterator[tuple[Channel, NDArray[np.intp]]]:
    """Each channel of a table, and the positions of its rows."""
    (i, instruments), (q, quantities) = codes(rows["instrument_id"]), codes(rows["quantity"])
    key = i.astype(np.int64) * len(quantities) + q
    order = np.argsort(key, kind="stable")
    for start, end in pairwise([*np.flatnonzero(np.diff(key[order], prepend=-1)), len(order)]):
        yield (instruments[i[order[start]]], quantities[q[order[start]]]), order[start:end]


def gathered(
    batches: Iterable[pa.Table], channels: Collection[Channel] | None = None
) -> dict[Channel, Series]:
    """The series in these tables: of all their channels, or of those named."""
    parts = defaultdict(list)
    for rows in in_large_parts((each.select(COLUMNS) for each in batches), 200_000):
        time, value = times(rows), rows["corrected"].to_numpy()
        for channel, at in by_channel(rows):
            if channels is None or channel in channels:
                parts[channel].append(Series(time[at], value[at]))
    return {channel: joined(parts.pop(channel)) for channel in list(parts)}


def stored(
    storage: Storage, moment: Moment, channels: Collection[Channel], only: Selection
) -> dict[Channel, Series]:
    """The series of these channels within a selection. Only their groups' files are opened."""
    c, groups = tables.files.c, sorted({group_of(*each) for each in channels})
    own = sa.or_(
        c.first_group.is_(None), *((c.first_group <= g) & (c.last_group >= g) for g in groups)
    )
    return gathered(stored_rows(storage, only, COLUMNS, moment, own), channels)


def lengths(db: sa.Connection, only: Selection) -> dict[Channel, int]:
    """How many readings each of the selection's channels has, if it has any."""
    own = tables.of_instrument(tables.channels, only.instrument)
    return {
        (row.instrument_id, row.quantity): sum(getattr(row, f"flag_{n}") for n in tables.FLAGS)
        for row in db.execute(tables.channels.select().where(own))
        if only.quantity in (None, row.quantity) and row.last_time is not None
    }
