"""The quality tests. The first four are QARTOD's (U.S. IOOS), with durations counted in time.

A row is judged by its own value, against the *moments* around it. A moment is one time of the
channel, with the median of its rows' values, so the order of rows with equal times cannot matter.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from trueup.correction.flags import FAIL, GOOD, NOT_EVALUATED, SUSPECT
from trueup.errors import InputError
from trueup.quality.settings import (
    GAP_RATIO,
    LONGEST_STEP,
    Agree,
    Difference,
    FlatLine,
    QualityTests,
    closed,
    microseconds,
)
from trueup.quality.windows import medians, spreads

Floats = NDArray[np.float64]
Times = NDArray[np.int64]
Flags = NDArray[np.int8]
Mask = NDArray[np.bool_]

#: A median of fewer moments says little about any one of them.
_FEWEST_FOR_MEDIAN = 5


class Record:
    """One channel's rows in time order (`time`, `value`), and its moments (`t`, `x`)."""

    def __init__(self, time: ArrayLike, value: ArrayLike) -> None:
        self.time, value = np.asarray(time, np.int64), np.asarray(value, np.float64)
        self.value = np.where(np.isfinite(value), value, np.nan)
        steps = np.diff(self.time)
        if self.time.shape != value.shape or (steps < 0).any():
            raise InputError("The quality tests need one time for each value, in time order.")
        #: Indexes an array of moments to give one of rows.
        self.rows: Any = slice(None)
        self.t, self.x, self.low, self.high = self.time, self.value, self.value, self.value
        if not steps.all():
            first = np.r_[True, steps > 0]
            self.rows, starts = np.cumsum(first) - 1, np.flatnonzero(first)
            self.t = self.time[starts]
            self.x = pd.Series(self.value).groupby(self.rows).median().to_numpy()
            self.low = np.fmin.reduceat(self.value, starts)
            self.high = np.fmax.reduceat(self.value, starts)

    @cached_property
    def known(self) -> Any:
        """Indexes the moments that have a value."""
        missing = np.isnan(self.x)
        return np.flatnonzero(~missing) if missing.any() else slice(None)

    def by_row(self, of_known: NDArray[Any], otherwise: float) -> NDArray[Any]:
        """For each row, its moment's entry in an array over the moments that have a value."""
        of_moments = np.full(len(self.t), otherwise, of_known.dtype)
        of_moments[self.known] = of_known
        return of_moments[self.rows]


def run(
    tests: QualityTests,
    time: ArrayLike,
    value: ArrayLike,
    twin: tuple[ArrayLike, ArrayLike] | None = None,
) -> dict[str, Flags]:
    """Each test's flag for each row: 1 passed, 2 not evaluated, 3 suspect, 4 failed.

    `time` is in microseconds and in order, and `value` is NaN where a row has none.
    `twin` is the time and value of the channel that `agree` compares with.
    """
    record = Record(time, value)
    if not len(record.t):
        return {name: np.empty(0, np.int8) for name in tests.names}
    max_gap = microseconds(tests.max_gap) if tests.max_gap else None
    found = {}
    with np.errstate(over="ignore", invalid="ignore"):
        if tests.gross_range:
            found["gross_range"] = _grade(record.value, tests.gross_range, _outside)
        if tests.spike:
            found["spike"] = _grade(spikes(record, tests.spike.method, max_gap), tests.spike)
        if rate := tests.rate_of_change:
            found["rate_of_change"] = _grade(rates(record, microseconds(rate.per), max_gap), rate)
        if tests.flat_line:
            found["flat_line"] = _flat_line(record, tests.flat_line, max_gap)
        if tests.excursion:
            distance = excursions(record, microseconds(tests.excursion.window))
            found["excursion"] = _grade(distance, tests.excursion)
        if tests.agree:
            found["agree"] = _agree(record, Record(*(twin or ([], []))), tests.agree)
    return found


def _grade(size: Floats, test: Any, beyond: Callable[[Floats, Any], Mask] = np.greater) -> Flags:
    flags = np.full(len(size), GOOD, np.int8)
    for flag, threshold in ((SUSPECT, test.suspect), (FAIL, test.fail)):
        if threshold is not None:
            flags[beyond(size, threshold)] = flag
    flags[np.isnan(size)] = NOT_EVALUATED
    return flags


def _outside(value: Floats, ends: list[float | None]) -> Mask:
    low, high = closed(ends)
    return (value < low) | (value > high)


def _steps(t: Times) -> Floats:
    """The time since the moment before; infinite for the first."""
    return np.r_[np.inf, np.diff(t)]


def _is_gap(step: Floats, beside: Floats, max_gap: int | None) -> Mask:
    if max_gap:
        return step > max_gap
    return (step > microseconds(LONGEST_STEP)) | (step > GAP_RATIO * beside)


def spikes(record: Record, method: str, max_gap: int | None) -> Floats:
    """How far each row stands out from its two neighbours; NaN if it lacks one."""
    since = _steps(record.t)
    until = np.r_[since[1:], np.inf]
    alone = _is_gap(since, until, max_gap) | _is_gap(until, since, max_gap)
    before = np.where(alone, np.nan, np.roll(record.x, 1))[record.rows]
    after = np.roll(record.x, -1)[record.rows]
    if method == "average":
        return np.abs(record.value - (before + after) / 2)
    up, down = record.value - before, record.value - after
    return np.minimum(np.abs(up), np.abs(down)) * (up * down > 0)


def rates(record: Record, per: int, max_gap: int | None) -> Floats:
    """Each row's change from the moment before, in `per` microseconds; NaN after a gap."""
    step = _steps(record.t)
    gap = _is_gap(step, np.roll(step, 1), max_gap)
    before = np.where(gap, np.nan, np.roll(record.x, 1))[record.rows]
    return np.abs(record.value - before) / (step / per)[record.rows]


def excursions(record: Record, window: int) -> Floats:
    """Each row's distance from the median of the window that is centred on it."""
    t, x = record.t[record.known], record.x[record.known]
    start, end = t.searchsorted(t - window // 2), t.searchsorted(t + window // 2, "right")
    centre = np.where(end - start < _FEWEST_FOR_MEDIAN, np.nan, medians(x, start, end))
    return np.abs(record.value - record.by_row(centre, np.nan))


def _flat_line(record: Record, test: FlatLine, max_gap: int | None) -> Flags:
    t, low, high = (part[record.known] for part in (record.t, record.low, record.high))
    flags = np.full(len(t), NOT_EVALUATED, np.int8)
    floor, ceiling = closed([test.floor, test.ceiling])
    for flag, duration in ((SUSPECT, test.suspect), (FAIL, test.fail)):
        if duration is None or not len(t):
            continue
        length = microseconds(duration)
        start = t.searchsorted(t - length)
        covered = _covered(t, start, length, max_gap)
        flags[covered & (flags == NOT_EVALUATED)] = GOOD
        # Only a window that ends in a small change can be flat, and most do not.
        ends = np.flatnonzero(covered & (high - np.roll(low, 1) <= test.tolerance))
        ends = ends[(high[ends] > floor) & (low[ends] < ceiling)]
        spread = spreads(low, high, start[ends], ends + 1)
        flat = ends[(spread < test.tolerance) | (spread == 0)]
        if test.whole:
            edges = np.bincount(start[flat], minlength=len(t) + 1)
            edges[flat + 1] -= 1
            flat = np.flatnonzero(np.cumsum(edges))
        flags[flat] = flag
    return np.where(np.isnan(record.value), NOT_EVALUATED, record.by_row(flags, NOT_EVALUATED))


def _covered(t: Times, start: Times, length: int, max_gap: int | None) -> Mask:
    """Whether the `length` up to each moment, from moment `start`, has three moments and no gap."""
    step, index = _steps(t), np.arange(len(t))
    if max_gap:
        gap = step > max_gap
    else:  # a few lost readings are no gap in a long flat line
        gap = (step > length // 2) | (step > np.maximum(GAP_RATIO * np.roll(step, 1), length / 10))
    unbroken_from = np.maximum.accumulate(np.where(gap, index, 0))
    # A window that opens in a gap is still full if it has no room for one more reading.
    full = t[start] - (t - length) < step.take(start + 1, mode="clip")
    return (index - start >= 2) & ((unbroken_from < start) | ((unbroken_from == start) & full))


def _agree(record: Record, twin: Record, test: Agree) -> Flags:
    t, x = twin.t[twin.known], twin.x[twin.known]
    if not len(t):
        return np.full(len(record.time), NOT_EVALUATED, np.int8)
    later = np.minimum(t.searchsorted(record.time), len(t) - 1)
    earlier = np.maximum(later - 1, 0)
    back, ahead = np.abs(record.time - t[earlier]), np.abs(t[later] - record.time)
    other = x[np.where(back <= ahead, earlier, later)]
    other[np.minimum(back, ahead) > microseconds(test.within)] = np.nan
    mean = (np.abs(record.value) + np.abs(other)) / 2

    def beyond(difference: Floats, limit: Difference) -> Mask:
        return (difference > (limit.absolute or 0)) & (difference > (limit.relative or 0) * mean)

    return _grade(np.abs(record.value - other), test, beyond)
