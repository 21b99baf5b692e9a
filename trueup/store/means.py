"""Means of stored readings by period, and the covariance of any set of them."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import combinations, pairwise

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from trueup.correction import frames
from trueup.correction.budget import Part, check_level, summed
from trueup.correction.covariance import Errors, Rows, combine, covariance_matrix
from trueup.correction.feed import FeedColumns, codes, times
from trueup.correction.flags import GOOD, SUSPECT
from trueup.correction.periods import Periods, Times
from trueup.correction.units import agree
from trueup.errors import InputError
from trueup.models.model import Array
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
            _channel_means(rows, periods.starts(times(rows)), flags, view.registry, level)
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
    told = [name for name in ("input_id", "input_row") if name in rows]
    reading = rows.groupby(told, dropna=False).ngroup().to_numpy() if told else np.arange(len(rows))
    uses = []
    keys = rows.reindex(columns=["calibration_id", "instrument_id"]).astype("string").fillna("")
    for (name, instrument), at in keys.groupby(list(keys)).indices.items():
        if name:
            calibration = registry.calibration(name)
            readings = calibration.readings(rows.iloc[at], True)
            uses.append(calibration.errors(at, readings, reading[at], instrument or None))
    matrix = covariance_matrix(uses, len(rows))
    absent = rows["corrected"].isna().to_numpy()
    matrix[absent], matrix[:, absent] = np.nan, np.nan
    return pd.DataFrame(matrix, rows.index, rows.index)


def errors_of(rows: pa.Table, registry: Registry) -> list[Errors]:
    """The error sources of stored rows that have values. A repeated row is the same reading."""
    columns, (which, ids) = FeedColumns(rows), codes(rows["calibration_id"])
    reading = (codes(rows["input_id"])[0] + 1 << 40) + rows["input_row"].to_numpy()
    found, (owner, names) = [], codes(rows["instrument_id"])
    for k, at in pd.Series(which).groupby(which * len(names) + owner).indices.items():
        calibration, name = registry.calibration(ids[k // len(names)]), names[k % len(names)]
        readings = columns.for_calibration(calibration, at)
        found.append(calibration.errors(at, readings, reading[at], name))
    return found


def mean_of(rows: pa.Table, group: Rows, registry: Registry) -> tuple[Array, list[Part]]:
    """Each group's mean and its parts, for one channel's rows. No group is empty."""
    _refuse_two_units(rows, group)
    count = np.bincount(group)
    mean = np.bincount(group, rows["corrected"].to_numpy()) / count
    return mean, combine(errors_of(rows, registry), group, 1 / count[group])


def _refuse_two_units(rows: pa.Table, group: Rows) -> None:
    unit, names = codes(rows["corrected_unit"])
    for (i, a), (j, b) in combinations(enumerate(names), 2):
        if not agree(a, b) and np.isin(group[unit == i], group[unit == j]).any():
            raise InputError(
                f"One period of {rows['instrument_id'][0]}/{rows['quantity'][0]} holds corrected "
                f"values in {a} and {b}, which have no mean. Aggregate the times before and after "
                "the change of unit separately."
            )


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
    registry: Registry,
    level: float,
) -> pa.Table:
    periods, period = np.unique(starts, return_inverse=True)
    used = np.isin(rows["flag"].to_numpy(), flags)
    count = np.bincount(period[used], minlength=len(periods))
    numbers, units = np.full((7, len(periods)), np.nan), np.full(len(periods), None, object)
    if used.any():
        kept, group = rows.filter(used), np.unique(period[used], return_inverse=True)[1]
        numbers[:, count > 0] = summed(*mean_of(kept, group, registry), level)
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
