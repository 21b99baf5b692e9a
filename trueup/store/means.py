"""Means of stored readings by period, and the covariance of any set of them."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from trueup.correction import frames
from trueup.correction.budget import check_level, coverage_factor
from trueup.correction.calibration import Calibration
from trueup.correction.covariance import covariance_matrix, mean_variance
from trueup.correction.feed import FeedColumns, codes, times
from trueup.correction.flags import GOOD, SUSPECT
from trueup.correction.periods import Periods, Times
from trueup.errors import InputError
from trueup.store.events import Selection
from trueup.store.registry import Registry
from trueup.store.view import View

#: About this many readings are held at once, or one period's if that is more.
WINDOW_ROWS = 2_000_000
_NUMBERS = ("mean", "variance", "variance_random", "variance_systematic", "dof", "lower", "upper")
MEANS_ARROW = pa.schema(
    [("instrument_id", pa.string()), ("quantity", pa.string())]
    + [("timestamp", pa.timestamp("us", "UTC"))]
    + [(name, pa.float64()) for name in _NUMBERS]
    + [("count", pa.int64()), ("left_out", pa.int64()), ("left_out_extrapolated", pa.int64())]
    + [("corrected_unit", pa.string())]
)
STAMPS = ("start", "end")


def means(
    view: View,
    periods: Periods,
    only: Selection,
    include_suspect: bool,
    level: float,
    stamp: str = "start",
    min_count: int = 1,
) -> Iterator[pa.Table]:
    """Each channel's mean for each period, a stretch of time at a time. See `Store.aggregate`."""
    check_level(level)
    if stamp not in STAMPS:
        raise InputError(f"--stamp {stamp!r}: write start or end.")
    if min_count < 1:
        raise InputError(f"--min-count {min_count}: give a number of readings, 1 or more.")
    counts = pd.Series(dtype=np.int64)
    for batch in view.batches(only, ["timestamp"]):
        counts = counts.add(pd.Series(periods.starts(times(batch))).value_counts(), fill_value=0)
    counts = counts.sort_index()
    firsts = counts.index[(counts.cumsum() // WINDOW_ROWS).diff() > 0]
    flags = [GOOD, SUSPECT] if include_suspect else [GOOD]
    for start, end in pairwise([only.start, *map(int, firsts), only.end] if len(counts) else []):
        window = pa.concat_tables(view.batches(replace(only, start=start, end=end)))
        parts = [
            _channel_means(
                rows, periods.starts(times(rows)), flags, view.registry.calibration, level
            )
            for rows in _by_channel(window)
        ]
        table = _at_least(pa.concat_tables(parts).combine_chunks(), min_count)
        if stamp == "end":
            ends = pa.array(periods.ends(times(table)), table["timestamp"].type)
            table = table.set_column(MEANS_ARROW.names.index("timestamp"), "timestamp", ends)
        yield table


def covariance(rows: pd.DataFrame, registry: Registry) -> pd.DataFrame:
    """The covariance matrix of corrected readings, given as rows of `read` or of an export."""
    frames.check_matrix_size(rows)
    if "calibration_id" not in rows:
        raise InputError("The rows have no calibration_id. Take them from Store.read().")
    uses = []
    for name, positions in rows.groupby("calibration_id").indices.items():
        calibration = registry.calibration(name)
        uses.append(calibration.errors(positions, calibration.readings(rows.iloc[positions], True)))
    matrix = covariance_matrix(uses, len(rows))
    # Quantities computed from the same readings also share those readings' errors.
    for positions in rows.groupby(["instrument_id", "timestamp", "input_row"]).indices.values():
        for j in positions if len(positions) > 1 else ():
            if (name := f"covariance_{rows['quantity'].iloc[j]}") in rows:
                own = rows[name].to_numpy(float)[positions]
                matrix[positions, j] = np.where(np.isnan(own), matrix[positions, j], own)
    absent = rows["corrected"].isna().to_numpy()
    matrix[absent], matrix[:, absent] = np.nan, np.nan
    return pd.DataFrame(matrix, rows.index, rows.index)


def _at_least(means: pa.Table, min_count: int) -> pa.Table:
    """The table with no numbers for the periods of fewer readings."""
    enough = means["count"].to_numpy() >= min_count
    for name in _NUMBERS:
        kept = pc.if_else(enough, means[name], None)
        means = means.set_column(MEANS_ARROW.names.index(name), name, kept)
    return means


def _by_channel(table: pa.Table) -> Iterator[pa.Table]:
    """Each channel's rows, in order of time."""
    (instrument, _), (quantity, names) = codes(table["instrument_id"]), codes(table["quantity"])
    channel = instrument * len(names) + quantity
    order = np.lexsort((times(table), channel))
    table = table.take(order)
    edges = np.flatnonzero(np.diff(channel[order], prepend=-1, append=-1))
    for first, length in zip(edges[:-1], np.diff(edges), strict=True):
        yield table.slice(first, length)


def _channel_means(
    rows: pa.Table,
    starts: Times,
    flags: list[int],
    calibration: Callable[[str], Calibration],
    level: float,
) -> pa.Table:
    periods, period = np.unique(starts, return_inverse=True)
    used = np.isin(rows["flag"].to_numpy(), flags)
    count = np.bincount(period[used], minlength=len(periods))
    numbers, units = np.full((7, len(periods)), np.nan), np.full(len(periods), None, object)
    if used.any():
        kept, group = rows.filter(used), np.unique(period[used], return_inverse=True)[1]
        columns, (which, ids) = FeedColumns(kept), codes(kept["calibration_id"])
        members = [(calibration(ids[k]), np.flatnonzero(which == k)) for k in np.unique(which)]
        uses = [c.errors(at, columns.for_calibration(c, at)) for c, at in members]
        found = mean_variance(uses, group, times(kept) / 1e6)
        mean = np.bincount(group, kept["corrected"].to_numpy()) / count[count > 0]
        variance = found.random + found.systematic
        half = coverage_factor(found.dof, level) * np.sqrt(variance)
        parts = [variance, found.random, found.systematic, found.dof]
        numbers[:, count > 0] = [mean, *parts, mean - half, mean + half]
        # Stated units agree by now. A period that also holds values of no stated unit has none.
        unit, names = codes(kept["corrected_unit"])
        least = np.minimum.reduceat(unit, np.flatnonzero(np.diff(group, prepend=-1)))
        units[count > 0] = np.array([*names, None], object)[least]
    reason, reasons = codes(rows["reasons"])
    beyond = np.array(["extrapolated" in each for each in reasons])[reason] & ~used
    channel = (rows[name][0].as_py() for name in ("instrument_id", "quantity"))
    arrays = [
        *(pa.repeat(name, len(periods)) for name in channel),
        pa.array(periods),
        *(pa.array(values, mask=count == 0) for values in numbers),
        pa.array(count),
        pa.array(np.bincount(period) - count),
        pa.array(np.bincount(period[beyond], minlength=len(periods))),
        pa.array(units, pa.string()),
    ]
    return pa.table(
        [pc.cast(a, f.type) for a, f in zip(arrays, MEANS_ARROW, strict=True)], schema=MEANS_ARROW
    )
