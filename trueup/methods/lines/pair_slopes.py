"""Order statistics of the slopes between all pairs of points, without building the pairs.

Sort the points by y − t x. Two points change places as t passes their slope, so the pairs with
slopes in [s, t) are the inversions between the orders at s and at t, and these can be counted,
sampled or listed in O(n log n). Samples narrow a bracket about the rank that is wanted until its
pairs are few enough to list.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from trueup.models.model import Array

Index = NDArray[np.intp]

#: A bracket with no more pairs than this is listed; a larger one is sampled.
_LISTED = 1_000_000
#: Slopes that agree to this relative precision, some ten roundings, count as tied.
_TIED = 2e-15


@dataclass(frozen=True)
class _Cut:
    slope: float
    #: The number of pairs with a smaller slope.
    below: int
    #: The points by ascending y − slope · x, for each sheet.
    orders: tuple[Index, ...]


class PairSlopes:
    """The slopes, or their absolute values, of the `count` pairs of points that differ in x."""

    def __init__(self, x: Array, y: Array, absolute: bool = False, listed: int = _LISTED) -> None:
        self.count = pairs_apart(x)
        self._x, self._y, self._absolute, self._listed = x, y, absolute, listed
        # The absolute slopes are the rising ones of the points and of their mirror image.
        self._sheets = [(v, np.lexsort((v, x))) for v in ((y, -y) if absolute else (y,))]

    def pairs(self, ranks: list[int]) -> tuple[Index, Index]:
        """The two points of the pair at each rank, from 0 for the smallest slope."""
        if not all(0 <= rank < self.count for rank in ranks):
            raise IndexError(f"There are {self.count} slopes, and ranks {ranks} were asked for.")
        if len(self._x) ** 2 <= self._listed // 10:
            i, j = np.nonzero(self._x[:, None] < self._x)
            at = np.argpartition(self._slopes(i, j), ranks)[ranks]
            return i[at], j[at]
        ends = self._cut(0.0 if self._absolute else -np.inf), self._cut(np.inf)
        found = self._select(sorted(set(ranks)), *ends, np.random.default_rng(0))
        i, j = np.array([found[rank] for rank in ranks]).T
        return i, j

    def at(self, ranks: list[int]) -> Array:
        """The slope at each rank."""
        return self._slopes(*self.pairs(ranks))

    def _slopes(self, i: Index, j: Index) -> Array:
        slopes = (self._y[j] - self._y[i]) / (self._x[j] - self._x[i])
        return np.abs(slopes) if self._absolute else slopes

    def _cut(self, slope: float) -> _Cut:
        below, orders = 0, []
        for y, start in self._sheets:
            x = self._x[start]
            key = -np.sign(slope) * x if np.isinf(slope) else _height(x, y[start], slope)
            order = np.argsort(key, kind="stable")
            below += inversions(order)
            orders.append(start[order])
        # At 0 the two sheets give minus the number of level pairs, and then list each one twice.
        return _Cut(slope, below - self.count * self._absolute, tuple(orders))

    def _select(
        self, ranks: list[int], low: _Cut, high: _Cut, rng: np.random.Generator
    ) -> dict[int, tuple[int, int]]:
        """The pairs at `ranks`, which are ascending and lie between the two cuts."""
        inside = high.below - low.below
        share = 1.0 if inside <= self._listed else self._listed / 5 / inside
        i, j = self._between(low, high, share, rng)
        slopes = self._slopes(i, j)
        order = np.argsort(slopes)
        places = {k: min((k - low.below) * len(order) // inside, len(order) - 1) for k in ranks}
        guesses = {k: (int(i[order[p]]), int(j[order[p]])) for k, p in places.items()}
        width = high.slope - low.slope
        if share == 1 or (width < np.inf and width <= 8 * _TIED * abs(low.slope) + 1e-290):
            return guesses
        slopes = slopes[order]
        del i, j, order
        # Each rank's slope very likely lies within four standard errors of its place in the
        # sample. Cutting on both sides of a sampled slope also isolates a large tie.
        margin, cuts, found = 2 * int(np.sqrt(len(slopes))), [low, high], {}
        for rank in ranks:
            if rank in found:
                continue
            first, last = slopes[
                np.clip(places[rank] + np.array([-margin, margin]), 0, len(slopes) - 1)
            ]
            wanted = [_beside(first, -1), _beside(last, 1)]
            if np.mean((wanted[0] <= slopes) & (slopes <= wanted[1])) > 4 * margin / len(slopes):
                wanted += [_beside(first, 1), _beside(last, -1)]
            cuts += [self._cut(t) for t in set(wanted) if low.slope < t < high.slope]
            left = max((c for c in cuts if c.below <= rank), key=lambda c: c.slope)
            right = min((c for c in cuts if c.below > rank), key=lambda c: c.slope)
            together = [k for k in ranks if left.below <= k < right.below]
            found.update(self._select(together, left, right, rng))
        return found

    def _between(
        self, low: _Cut, high: _Cut, share: float, rng: np.random.Generator
    ) -> tuple[Index, Index]:
        """The pairs with slopes between the cuts, or a random `share` of them."""
        pairs = []
        for before, after in zip(low.orders, high.orders, strict=True):
            place = np.empty_like(before)
            place[before] = np.arange(len(before))
            for later, counts, starts, earlier in _levels(place[after]):
                ends = np.cumsum(counts)
                total = int(ends[-1])
                if share == 1:
                    picks = np.arange(total)
                else:
                    picks = np.sort(rng.integers(max(total, 1), size=rng.binomial(total, share)))
                owner = np.searchsorted(ends, picks, "right")
                partner = starts[owner] + ends[owner] - 1 - picks
                pairs.append(before[np.array([later[owner], earlier[partner]])])
        i, j = np.concatenate(pairs, axis=1)
        return i, j


def pairs_apart(x: NDArray[np.inexact]) -> int:
    """The number of pairs whose values differ."""
    ties = np.unique(x, return_counts=True)[1]
    return (len(x) ** 2 - int(ties @ ties)) // 2


def inversions(order: Index) -> int:
    """The number of pairs that a permutation of 0 … n − 1 has in descending order."""
    return sum(int(counts.sum()) for _, counts, _, _ in _levels(order))


def _levels(values: Index) -> Iterator[tuple[Index, Index, Index, Index]]:
    """A permutation's inversions, by the highest bit in which the two values differ.

    This is a radix sort. Each step yields (later, counts, starts, earlier): later[k] comes after
    the counts[k] larger values that begin at earlier[starts[k]].
    """
    position = np.arange(len(values))
    for bit in reversed(range((len(values) - 1).bit_length())):
        one = (values >> bit) & 1
        group = position >> (bit + 1) << (bit + 1)
        ones_before = np.cumsum(one) - one - (group >> 1)
        starts = group + (1 << bit)
        parted = np.empty_like(values)
        parted[np.where(one, starts + ones_before, position - ones_before)] = values
        yield values, ones_before * (1 - one), starts, parted
        values = parted


def _beside(slope: float, side: int) -> float:
    """Just past everything that is tied with `slope`."""
    return float(slope + side * (_TIED * abs(slope) + 1e-300))


def _height(x: Array, y: Array, slope: float) -> NDArray[np.complex128]:
    """y − slope · x to some 30 digits, so that points close in x change places when they should.

    The rounded value is the real part and the remainder the imaginary one, as NumPy sorts complex
    numbers in that order.
    """
    (a, b), (c, d) = _halves(np.array(-slope)), _halves(x)
    product = -slope * x
    total, remainder = _sum(y, product)
    total, remainder = _sum(total, remainder + (a * c - product + a * d + b * c + b * d))
    return total + 1j * remainder


def _halves(value: Array) -> tuple[Array, Array]:
    """Two parts of 26 bits each, whose products are exact."""
    scaled = value * (2.0**27 + 1)
    high = scaled - (scaled - value)
    return high, value - high


def _sum(a: Array, b: Array) -> tuple[Array, Array]:
    """a + b, and what its rounding lost."""
    total = a + b
    part = total - a
    return total, (a - (total - part)) + (b - part)
