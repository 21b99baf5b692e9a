"""Which readings of a dirty record not to learn from, told by their shape and not by their size.

Nature moves through the values in between, at least one way: a storm may begin at once, but it
dies away. A fault jumps out and jumps back, or stands still while the channel usually moves.
"""

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from trueup.logger_codes import LIKELY_MARKS

Floats = NDArray[np.float64]
Mask = NDArray[np.bool_]

#: So many equal readings in a row are a flat line, honest or not.
FLAT = 6
#: So many stays at one level are a habit of the channel.
_HABIT = 20
#: A fault's end is looked for among so many of the jumps that follow its start.
_JUMPS_AHEAD = 200


@dataclass(frozen=True)
class Runs:
    """A record as its runs of equal values."""

    value: Floats
    length: NDArray[np.intp]

    @classmethod
    def of(cls, x: Floats) -> "Runs":
        starts = np.flatnonzero(np.diff(x, prepend=np.nan) != 0)
        return cls(x[starts], np.diff(starts, append=len(x)))

    @property
    def steps(self) -> Floats:
        return np.abs(np.diff(self.value))

    @property
    def resolution(self) -> float:
        """The size of a small step: for a quantised channel, one count."""
        return float(np.quantile(self.steps, 0.1))


def codes(x: Floats) -> Mask:
    """Readings that are a logger's code, and not a value that the channel passes through."""
    found = np.zeros(len(x), bool)
    coded = np.isin(x, LIKELY_MARKS)
    for code in np.unique(x[coded]):
        these = x == code
        found |= these & (np.sum(~coded & (np.abs(x - code) < 0.02 * abs(code))) < these.sum())
    return found


def displaced(x: Floats) -> Mask:
    """Stretches that the record jumps out to and back from: spikes, offsets, a sensor in air."""
    runs = Runs.of(x)
    low, centre, high = np.quantile(runs.value, [0.25, 0.5, 0.75])
    least = max(high - low, 5 * np.quantile(runs.steps, 0.8))
    found = _departures(x, centre, least) | _departures(x[::-1], centre, least)[::-1]
    stays = Runs.of(found.astype(float))
    long = stays.length[(stays.value == 1) & (stays.length >= 3)]
    # Where a channel often goes and stays is a state of what it measures: a pump that is off.
    return np.zeros_like(found) if len(long) >= _HABIT and long.sum() > 0.15 * len(x) else found


def _departures(x: Floats, centre: float, least: float) -> Mask:
    """Stretches that begin with a jump, of at least `least`, from calm, and lie off `centre`."""
    step = np.diff(x)
    at = np.flatnonzero(np.abs(step) > least)  # a jump is from x[at] to x[at + 1]
    around = sliding_window_view(np.pad(np.abs(step), 7, "reflect"), 15)[at]
    from_calm = np.abs(step[at]) > 8 * np.median(around[:, :7], axis=1)
    to_calm = np.abs(step[at]) > 8 * np.median(around[:, 8:], axis=1)
    found, resume = np.zeros(len(x), bool), 0
    for i in np.flatnonzero(from_calm):
        first, size = at[i] + 1, step[at[i]]
        if first <= resume:
            continue
        ahead = slice(i + 1, i + _JUMPS_AHEAD)
        later = at[ahead]
        undone = np.abs(size + np.cumsum(step[later])) < abs(size) / 2
        landed = np.abs(x[later + 1] - x[first - 1]) < abs(size) / 4
        back = (step[later] / size < -1 / 2) & to_calm[ahead] & (undone | landed)
        end = later[back.argmax()] + 1 if back.any() else len(x)
        if end - first > len(x) / 3 or (end == len(x) and abs(size) < 3 * least):
            continue
        bridge = np.linspace(x[first - 1], x[end if end < len(x) else first - 1], end - first)
        if np.mean((x[first:end] - bridge) / size > 1 / 3) > 0.9:
            outward = np.abs(x[first:end] - centre).mean() > np.abs(bridge - centre).mean()
            found[first:end] = outward
            # The jump that ends a fault starts none. A long stay near the centre is no fault.
            resume = end if outward or end - first < len(x) / 20 else resume
    return found


def resting_level(runs: Runs) -> float | None:
    """The level at the bottom of a record at which it honestly stands still, if there is one.

    It sinks to that level, as a stream runs dry, or is often there, as sunlight is at night.
    """
    bottom, top = np.quantile(runs.value, [0.01, 0.95])
    entry = np.r_[np.inf, runs.steps]
    low = (runs.length >= FLAT) & (runs.value <= bottom + 0.01 * (top - bottom))
    if low.sum() < _HABIT:
        low &= entry <= 2 * np.quantile(runs.steps, 0.75)
    return float(runs.value[low].max()) if low.any() else None


def stuck(runs: Runs) -> Mask:
    """The runs that are too long to be calm.

    A calm channel creeps into a run and out of it by a count or two, or has long runs all around.
    When a stuck one comes free, what it measures has moved on.
    """
    small = runs.steps <= 2.5 * runs.resolution
    creeps = np.r_[False, small] & np.r_[small, False]
    long = np.flatnonzero((runs.length >= FLAT) & ~creeps)
    around = np.sort(sliding_window_view(np.pad(runs.length, 5), 11)[long], axis=1)
    found = np.zeros(len(creeps), bool)
    found[long] = runs.length[long] > 5 * around[:, -3]
    return found
