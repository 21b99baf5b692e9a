"""Solve f(x) = y for many readings at once.

A root inside the fitted range wins. With none there, the curve is followed outwards from each end
for as long as it keeps its direction: a root past a turn or a pole says nothing about the
instrument. Every root is bracketed, and each row iterates on its own, whatever its batch.
"""

from collections.abc import Callable
from contextvars import ContextVar
from functools import cached_property
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from trueup.models.model import Array, Covariates, Model, take

Counts = NDArray[np.int8]
_EPS = float(np.finfo(float).eps)
_STEPS = 2048
# Distances beyond the fitted range at which a curve is sampled, in units of that range.
_OUTWARDS = np.geomspace(1 / 256, 1e9, 153)


def bisect(holds: Callable[[Array], NDArray[np.bool_]], inside: Array, outside: Array) -> Array:
    """The last point, going from `inside` to `outside`, at which `holds` is true."""
    for _ in range(60 if len(inside) else 0):
        middle = (inside + outside) / 2
        good = holds(middle)
        inside, outside = np.where(good, middle, inside), np.where(good, outside, middle)
    return inside


#: Whether a root is accepted with no allowance for rounding, as under version 1 of the rules.
#: That loses some roots on a narrow range far from zero. It is set only to replay old rows.
STRICT = ContextVar("strict", default=False)


class Inverse:
    """The inverse of one fitted function over, and beyond, the range [low, high]."""

    def __init__(self, model: Model, beta: Array, low: float, high: float):
        self.model, self.beta, self.low, self.high = model, beta, low, high
        self.span = (high - low) or abs(low) or 1.0

    def solve(self, y: Array, z: Covariates) -> tuple[Array, Counts]:
        """Each reading's root, and the number of candidates. The root is NaN unless that is 1."""
        with np.errstate(all="ignore"):
            if self.model.straight:
                # Without covariates one evaluation serves every row.
                at = np.full(len(y) if z else 1, (self.low + self.high) / 2)
                x = at + (y - self._f(at, z)) / self._d(at, z)
                return x, np.isfinite(x).astype(np.int8)
            x = np.full(len(y), np.nan) if z else self._polish(y)
            count, rest = np.ones(len(y), np.int8), np.flatnonzero(np.isnan(x))
            if len(rest):
                y, z = y[rest], take(z, rest)
                bracket, count[rest] = self._scan(y, z) if z else self._look_up(y)
                one = np.flatnonzero(count[rest] == 1)
                x[rest[one]] = self._roots(y[one], take(z, one), bracket[:, one], STRICT.get())
                count[np.isnan(x) & (count == 1)] = 0
            return x, count

    def turns(self, z: Covariates) -> list[float]:
        """Where the curve changes direction inside the range, at one row of covariates."""
        x = np.linspace(self.low, self.high, 1025)
        direction = np.sign(self._d(x, take(z, np.zeros(len(x), int))))
        x, direction = x[np.abs(direction) == 1], direction[np.abs(direction) == 1]
        cells = np.flatnonzero(direction[:-1] != direction[1:])
        z = take(z, np.zeros(len(cells), int))
        found = bisect(lambda t: self._d(t, z) * direction[cells] > 0, x[cells], x[cells + 1])
        return [float(turn) for turn in found]

    def _f(self, x: Array, z: Covariates) -> Array:
        return self.model.value(x, self.beta, z)

    def _d(self, x: Array, z: Covariates) -> Array:
        return self.model.slope(x, self.beta, z)

    def _advance(
        self, a: Array, fa: Array, b: Array, way: Array, z: Covariates
    ) -> tuple[Array, Array, NDArray[np.bool_]]:
        """Go from a towards b while f moves in `way`: the end, f there, and whether it is b."""

        def onward(t: Array, rows: NDArray[np.intp] | slice) -> NDArray[np.bool_]:
            at = take(z, rows)
            rise = (self._f(t, at) - fa[rows]) * way[rows]
            heading = self._d(t, at) * np.sign(b - a)[rows] * way[rows]
            return np.isfinite(rise) & (rise >= 0) & (heading > 0)

        whole = onward(b, slice(None))
        end, cut = b.copy(), np.flatnonzero(~whole)
        if len(cut):
            end[cut] = bisect(lambda t: onward(t, cut), a[cut], b[cut])
        return end, self._f(end, z), whole

    @cached_property
    def _branches(self) -> tuple[list[tuple[Array, Array]], list[tuple[Array, Array]]]:
        """Monotonic tables of (x, f), in ascending f: those in range, then those beyond it."""
        x = np.union1d(np.linspace(self.low, self.high, 1025), self.turns({}))
        f = self._f(x, {})
        way = np.sign(np.diff(f))
        # Across a pole the values jump against the slope; such a cell belongs to no branch.
        way[~(way * self._d((x[:-1] + x[1:]) / 2, {}) > 0)] = 0
        edges = [0, *(np.flatnonzero(np.diff(way)) + 1), len(way)]
        inner = [(x[i : j + 1], f[i : j + 1]) for i, j in pairwise(edges) if way[i]]
        outer = []
        for end, side in ((self.low, -1.0), (self.high, 1.0)):
            x = end + side * self.span * np.append(0.0, _OUTWARDS)
            f = self._f(x, {})
            way = np.full(len(x) - 1, side * np.sign(self._d(x[:1], {})[0]))
            x[1:], f[1:], whole = self._advance(x[:-1], f[:-1], x[1:], way, {})
            stop = len(x) if whole.all() else int(np.argmin(whole)) + 2
            outer.append((x[:stop], f[:stop]))

        def ascending(tables: list[tuple[Array, Array]]) -> list[tuple[Array, Array]]:
            return [(x, f) if f[0] < f[-1] else (x[::-1], f[::-1]) for x, f in tables]

        return ascending(inner), ascending([(x, f) for x, f in outer if abs(f[0] - f[-1]) > 0])

    @cached_property
    def _even(self) -> tuple[float, float, Array] | None:
        """For a curve that is monotonic in range: f's least value, a step, and x at every step."""
        inner = self._branches[0]
        if len(inner) != 1:
            return None
        levels = np.linspace(inner[0][1][0], inner[0][1][-1], _STEPS + 1)
        # Where x is too coarse to interpolate in, the table has NaN and rows take the long way.
        x = self._roots(levels, {}, self._look_up(levels)[0], strict=True)
        return levels[0], (levels[-1] - levels[0]) / _STEPS, x

    def _polish(self, y: Array) -> Array:
        """The roots that one Newton step from an even table settles; NaN for the others."""
        if self._even is None:
            return np.full(len(y), np.nan)
        least, step, table = self._even
        position = (y - least) / step
        cell = position.astype(np.intp)
        a, b = table.take(cell, mode="clip"), table.take(cell + 1, mode="clip")
        x = a + (b - a) * (position - cell)
        slope = self._d(x, {})
        x -= (self._f(x, {}) - y) / slope
        rest = (self._f(x, {}) - y) / slope
        x -= rest  # with the old slope, which leaves far less than `rest` itself
        settled = (np.abs(rest) <= 1e-8 * np.abs(b - a)) & (position > 0) & (position < _STEPS)
        x[~(settled & ((x - a) * (x - b) <= 0))] = np.nan
        return x

    def _look_up(self, y: Array) -> tuple[Array, Counts]:
        """Bracket the roots of a curve that is the same for every row."""
        bracket, count = np.empty((4, len(y))), np.zeros(len(y), np.int8)
        for tables in self._branches:
            open_rows = count == 0
            for x, f in tables:
                rows = np.flatnonzero(open_rows & (y >= f[0]) & (y <= f[-1]))
                cell = np.clip(np.searchsorted(f, y[rows]), 1, len(f) - 1)
                for part, ends in zip(bracket, (x[:-1], x[1:], f[:-1], f[1:]), strict=True):
                    part[rows] = ends[cell - 1]
                count[rows] = np.minimum(count[rows] + 1, 2)
        return bracket, count

    def _scan(self, y: Array, z: Covariates) -> tuple[Array, Counts]:
        """Bracket the roots where covariates give each row a curve of its own."""
        bracket, count = np.empty((4, len(y))), np.zeros(len(y), np.int8)

        def record(rows: NDArray[np.intp], a: Array, b: Array, fa: Array, fb: Array) -> None:
            # Half open, so that a root on a cell's edge counts once.
            hit = ((fa - y[rows]) * (fb - y[rows]) < 0) | ((fb == y[rows]) & (fa != fb))
            hit |= (fa == y[rows]) & (a == self.low)
            bracket[:, rows[hit]] = a[hit], b[hit], fa[hit], fb[hit]
            count[rows[hit]] = np.minimum(count[rows[hit]] + 1, 2)

        rows = np.flatnonzero(np.isfinite(y))
        at, a = take(z, rows), np.full(len(rows), self.low)
        fa = self._f(a, at)
        for edge in np.linspace(self.low, self.high, 33)[1:]:
            b = np.full(len(rows), edge)
            way = np.sign(self._d(a + (b - a) * 1e-9, at))
            turn, f_turn, whole = self._advance(a, fa, b, way, at)
            record(rows, a, turn, fa, f_turn)
            cut = np.flatnonzero(~whole)
            a, fa = b, f_turn.copy()
            fa[cut] = self._f(b[cut], take(at, cut))
            record(rows[cut], turn[cut], b[cut], f_turn[cut], fa[cut])

        unsolved = rows[count[rows] == 0]
        for end, side in ((self.low, -1.0), (self.high, 1.0)):
            rows, a = unsolved, np.full(len(unsolved), end)
            fa, way = self._f(a, take(z, rows)), side * np.sign(self._d(a, take(z, rows)))
            going = (y[rows] - fa) * way > 0
            for distance in _OUTWARDS[::2]:
                rows, a, fa, way = rows[going], a[going], fa[going], way[going]
                if not len(rows):
                    break
                b = np.full(len(rows), end + side * self.span * distance)
                b, fb, whole = self._advance(a, fa, b, way, take(z, rows))
                record(rows, a, b, fa, fb)
                a, fa, going = b, fb, whole & ((y[rows] - fb) * way > 0)
        return bracket, count

    def _roots(self, y: Array, z: Covariates, bracket: Array, strict: bool) -> Array:
        """The root in each bracket (a, b, f(a), f(b)); NaN where the curve jumps over y."""
        a, b, fa, fb = bracket
        x, gap = self._newton(y, z, a, b, fa, fb)
        missed = np.flatnonzero(~(gap <= 1e-6 * np.abs(fb - fa) + 1e-12 * np.abs(y)))
        if len(missed) and not strict:
            way = (np.sign(fb - fa) * np.sign(b - a))[missed]
            missed = missed[~(gap[missed] <= self._rounding(x[missed], take(z, missed), way))]
        x[missed] = np.nan
        return x

    def _rounding(self, x: Array, z: Covariates, way: Array) -> Array:
        """How far rounding alone can leave f from a reading, on a curve that runs in `way`.

        Far from zero, f moves noticeably from one floating-point x to the next, and a formula's
        terms can be much larger than their sum. Beside a pole both are huge, but there the slope
        runs against `way`, and nothing is allowed.
        """
        slope = self._d(x, z) * way
        terms = np.abs(self.model.gradient(x, self.beta, z) * self.beta).sum(axis=1)
        return np.where(slope > 0, 4 * slope * self._resolution(x) + 8 * _EPS * terms, 0.0)

    def _resolution(self, x: Array) -> Array:
        """The step in x at which the search for a root ends."""
        return 4 * _EPS * np.abs(x) + 1e-20 * self.span

    def _newton(
        self, y: Array, z: Covariates, a: Array, b: Array, fa: Array, fb: Array
    ) -> tuple[Array, Array]:
        """Where Newton's method ends, and |f − y| there. It bisects to stay in the bracket."""
        (ends, gaps), rows = np.full((2, len(y)), np.nan), np.arange(len(y))
        x = a + (b - a) * np.where(fa == fb, 0.0, (y - fa) / (fb - fa))
        below, above = np.where(fa <= fb, a, b), np.where(fa <= fb, b, a)
        for _ in range(200):
            gap = self._f(x, z) - y
            below, above = np.where(gap <= 0, x, below), np.where(gap >= 0, x, above)
            step = x - gap / self._d(x, z)
            step = np.where((step - below) * (step - above) < 0, step, (below + above) / 2)
            done = (np.abs(gap) <= 2 * _EPS * np.abs(y)) | (np.abs(step - x) <= self._resolution(x))
            ends[rows[done]], gaps[rows[done]] = x[done], np.abs(gap[done])
            if done.all():
                break
            left = np.flatnonzero(~done)
            rows, x, y, z = rows[left], step[left], y[left], take(z, left)
            below, above = below[left], above[left]
        return ends, gaps
