"""One record's means by period, taken at once or by way of shorter periods, with their capture."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from trueup.correction.averages import average
from trueup.correction.periods import Periods
from trueup.correction.spacing import Pieces, capture
from trueup.models.model import Array

Mask = NDArray[np.bool_]


class Staged(NamedTuple):
    #: For each period. The mean is there even if the period is not complete.
    mean: Array
    capture: Array
    #: The capture of usable readings, and the shorter periods in the mean. One stage has none.
    reading_capture: Array
    via_count: NDArray[np.intp] | None
    #: For each piece, whether it is in its period's mean; for those that are, the derivative.
    used: Mask
    slope: Array


class Stages:
    """`pieces` are in order of time, and of the periods `via` if there are such.

    `value` and `step` are each piece's. A time mean has no `step`.
    """

    def __init__(
        self,
        pieces: Pieces,
        value: Array,
        step: Array | None,
        kind: str | None,
        turn: float | None,
        periods: Periods,
        via: Periods | None,
        completeness: float | None,
    ) -> None:
        self._pieces, self._value, self._step = pieces, value, step
        self._kind, self._turn, self._via, self._completeness = kind, turn, via, completeness
        short, self._first = np.unique(pieces.period, return_inverse=True)
        self.starts, self._second = np.unique(
            periods.starts(short) if via else short, return_inverse=True
        )
        self.ends = periods.ends(self.starts)
        self._short_length = (via.ends(short) if via else self.ends) - short
        #: Each piece's position in `starts`.
        self.period = self._second[self._first]

    def complete(self, share: Array) -> Mask:
        if self._completeness is None:
            return np.ones(len(share), bool)
        return share >= self._completeness - 1e-9

    def of(self, usable: Mask) -> Staged:
        """The means of the `usable` pieces."""
        pieces, first, size = self._pieces.take(usable), self._first[usable], len(self._second)
        step = None if self._step is None else self._step[usable]
        share = capture(pieces, step, first, self._short_length)
        mean, slope = average(
            self._kind, self._value[usable], pieces.weight, first, size, self._turn
        )
        if self._via is None:
            return Staged(mean, share, share, None, usable, slope)
        kept, n, length = (
            self.complete(share) & ~np.isnan(mean),
            len(self.starts),
            self.ends - self.starts,
        )
        second, outer = self._second[kept], np.zeros(size)
        weight = self._short_length[kept] * 1.0 if self._kind == "time" else np.ones(len(second))
        mean, outer[kept] = average(self._kind, mean[kept], weight, second, n, self._turn)
        count = np.bincount(second, minlength=n)
        return Staged(
            mean,
            np.minimum(count / np.maximum(np.round(length / self._via.usual_length), 1), 1.0),
            np.bincount(self._second, share * self._short_length, n) / length,
            count,
            usable & kept[self._first],
            (slope * outer[first])[kept[first]],  # the chain rule
        )
