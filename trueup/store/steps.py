"""The usual step of stored channels, and windows of time that hold few enough of their readings."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pandas as pd
import pyarrow as pa

from trueup.correction.feed import codes, times
from trueup.correction.periods import Periods
from trueup.correction.spacing import usual_step
from trueup.correction.timeline import Channel
from trueup.store.events import Selection
from trueup.store.view import View

#: Steps are also learnt from this far around a selection, which may itself be mostly gaps.
_AROUND = 7 * 86_400 * 10**6
_COLUMNS = ["instrument_id", "quantity", "timestamp"]


def widened(only: Selection, by: int) -> Selection:
    start, end = only.start, only.end
    return replace(
        only, start=None if start is None else start - by, end=None if end is None else end + by
    )


def survey(
    view: View, only: Selection, periods: Periods, rows: int
) -> tuple[list[Selection], dict[Channel, float]]:
    """The selection in windows of whole periods and about `rows`, and each channel's step."""
    around, counts = widened(only, _AROUND), pd.Series(dtype=np.int64)
    for batch in view.batches(around, ["timestamp"]):
        counts = counts.add(pd.Series(periods.starts(times(batch))).value_counts(), fill_value=0)
    counts = counts.sort_index()
    edges = counts.index[(counts.cumsum() // rows).diff() > 0].tolist()
    seen: dict[Channel, tuple[np.ndarray, np.ndarray]] = {}
    for window in _split(around, edges):
        for channel, apart in _spacings(list(view.batches(window, _COLUMNS))):
            known, count = seen.get(channel, (apart[:0], apart[:0]))
            distinct, which = np.unique(np.r_[known, apart], return_inverse=True)
            seen[channel] = distinct, np.bincount(which, np.r_[count, np.ones(len(apart))])
    return _split(only, edges), {channel: usual_step(*own) for channel, own in seen.items()}


def _split(only: Selection, edges: list[int]) -> list[Selection]:
    inside = [
        int(each)
        for each in edges
        if (only.start is None or only.start < each) and (only.end is None or each < only.end)
    ]
    return [replace(only, start=a, end=b) for a, b in pairwise([only.start, *inside, only.end])]


def _spacings(batches: list[pa.Table]) -> Iterator[tuple[Channel, np.ndarray]]:
    """The times between each channel's readings, to four figures, so that few are distinct."""
    for rows in by_channel(pa.concat_tables(batches)) if batches else ():
        apart = np.diff(times(rows))
        apart = apart[apart > 0]
        unit = 10.0 ** (np.floor(np.log10(apart)) - 3)
        yield channel_of(rows), np.round(apart / unit) * unit


def channel_of(rows: pa.Table) -> Channel:
    return rows["instrument_id"][0].as_py(), rows["quantity"][0].as_py()


def by_channel(table: pa.Table, across_instruments: bool = False) -> Iterator[pa.Table]:
    """Each channel's rows in order of time, or each quantity's."""
    (instrument, _), (quantity, names) = codes(table["instrument_id"]), codes(table["quantity"])
    channel = quantity if across_instruments else instrument * len(names) + quantity
    order = np.lexsort((times(table), channel))
    table = table.take(order)
    edges = np.flatnonzero(np.diff(channel[order], prepend=-1, append=-1))
    for first, length in zip(edges[:-1], np.diff(edges), strict=True):
        yield table.slice(first, length)
