"""A channel's readings in time: its usual step, what each stands for, and the data capture.

Times and durations are in microseconds.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from trueup.correction.covariance import Rows
from trueup.correction.periods import Periods, Times
from trueup.models.model import Array

_HOUR = 3600 * 10**6
#: A reading that the next follows sooner than this share of a step counts for less than one.
_CROWDED = 0.8
#: Steps that differ by more than this factor call for a time mean.
_UNEVEN = 2.5


class Pieces(NamedTuple):
    """What readings stand for in periods. Only in a time mean has a reading more than one piece."""

    row: Rows
    #: The start of the piece's period.
    period: Times
    #: The time that it covers, which is none unless the mean is a time mean.
    begin: Times
    end: Times
    weight: Array
    #: Whether the reading itself is in that period.
    own: np.ndarray

    def take(self, which: np.ndarray) -> "Pieces":
        return Pieces(*(each[which] for each in self))


@dataclass(frozen=True)
class Averaging:
    """How one channel is averaged."""

    #: As `averages.average` takes it; None if nobody has said.
    kind: str | None = None
    #: Whether a reading's time ends the interval that it stands for.
    ends: bool = False
    #: The time between readings; 0 if it is not known.
    step: float = 0.0
    #: In a time mean, readings that are further apart have a gap between them.
    max_gap: int | None = None

    @property
    def longest(self) -> int:
        """The longest that a reading stands for."""
        return self.max_gap or max(_HOUR, int(3 * self.step))

    @property
    def reach(self) -> int:
        """How far outside a period the readings may lie that bear on its mean."""
        return 2 * self.longest + 1 if self.kind == "time" else int(self.ends)

    def pieces(
        self, time: Times, periods: Periods, start: int | None = None, end: int | None = None
    ) -> Pieces:
        """The pieces from `start` up to `end`, of readings that include those within `reach`."""
        low, high = -(2**62) if start is None else start, 2**62 if end is None else end
        at = time - self.ends
        inside, home = (low <= at) & (at < high), periods.starts(at)
        if self.kind != "time" or not len(time):
            whole = Pieces(np.arange(len(at)), home, at, at, np.ones(len(at)), inside)
            return whole if inside.all() else whole.take(inside)
        distinct, which, repeats = np.unique(time, return_inverse=True, return_counts=True)
        first, last = (each[which] for each in self._intervals(distinct, periods))
        row, first, last = np.arange(len(at)), np.maximum(first, low), np.minimum(last, high)
        found = [(row[:0], home[:0], first[:0], last[:0])]
        while (left := first < last).any():  # each pass takes one more period of the intervals
            row, first, last = row[left], first[left], last[left]
            edge = np.minimum(periods.ends(first), last)
            found.append((row, periods.starts(first), first, edge))
            first = edge
        row, period, first, last = map(np.concatenate, zip(*found, strict=True))
        weight, own = (last - first) / repeats[which[row]], inside[row] & (period == home[row])
        return Pieces(row, period, first, last, weight, own).take(np.argsort(first, kind="stable"))

    def _intervals(self, time: Times, periods: Periods) -> tuple[Times, Times]:
        """Each reading stands until the next, or if times end intervals, since the last.

        Beside a gap it stands for as long as its neighbour does, but only within its own period.
        """
        apart = np.diff(time)
        apart = np.r_[0, np.where(apart > self.longest, 0, apart), 0]
        own, other = (apart[:-1], apart[1:]) if self.ends else (apart[1:], apart[:-1])
        guess = np.where(other > 0, other, np.clip(int(self.step), 1, self.longest))
        if self.ends:
            guessed = np.maximum(time - guess, periods.starts(time - 1))
            return np.where(own > 0, time - own, guessed), time
        return time, np.where(own > 0, time + own, np.minimum(time + guess, periods.ends(time)))

    def looks_uneven(self, time: Times) -> bool:
        """Whether runs of much longer or shorter steps take a tenth of the time or the readings.

        An outage is one long step, and so no run.
        """
        apart = np.diff(time)
        apart = apart[apart > 0]
        if len(apart) < 4 or apart.max() <= _UNEVEN * apart.min():
            return False
        step, usable = usual_step(apart), apart <= self.longest
        side = ((apart > _UNEVEN * step) * 1 - (apart < step / _UNEVEN)) * usable
        run = (side[1:-1] != 0) & (side[1:-1] == side[:-2]) & (side[1:-1] == side[2:])
        odd = np.convolve(run, np.ones(3)) > 0
        return bool(odd.mean() > 0.1 or apart[odd].sum() > 0.1 * apart[usable].sum())


def usual_step(apart: Times, count: np.ndarray | None = None) -> float:
    """The step, from the times between readings, or from sorted ones with the `count` of each.

    It is the median of those near the lower quartile, so most readings can be lost without
    making it longer. It is 0 if there are none.
    """
    if count is None:
        apart, count = np.unique(apart[apart > 0], return_counts=True)
    if not len(apart):
        return 0.0
    below = np.cumsum(count)
    quartile = apart[np.searchsorted(below, below[-1] / 4)]
    return float(apart[np.searchsorted(below, below[apart < 1.75 * quartile][-1] / 2)])


def capture(pieces: Pieces, step: Array | None, group: Rows, length: Times) -> Array:
    """The share of each period that these pieces, in order of time, account for.

    With each piece's `step`, it is the share of the readings that the period should have, and NaN
    if a step is not known. With none, it is the share of the period's time.
    """
    if step is None:
        covered = np.maximum.accumulate(np.r_[pieces.begin[:1], pieces.end])
        new = np.maximum(pieces.end - np.maximum(pieces.begin, covered[:-1]), 0)
        return np.asarray(np.bincount(group, new, len(length)) / length)
    with np.errstate(all="ignore"):
        apart = np.diff(pieces.begin, append=2**62) / step
        counts = np.where((apart < _CROWDED) & (np.diff(group, append=-1) == 0), apart, 1.0)
        expected = np.where(step > 0, np.maximum(np.round(length[group] / step), 1), np.nan)
        return np.minimum(np.bincount(group, counts / expected, len(length)).round(9), 1.0)
