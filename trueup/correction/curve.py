"""The transform of one reading by a fitted curve, as an individual prediction (Schmidt 2004)."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from trueup.correction.averages import near
from trueup.correction.budget import (
    Part,
    budget,
    check_level,
    coverage_factor,
    effective_dof,
    total,
)
from trueup.correction.flags import Reason, Reasons, mark
from trueup.correction.readings import NUMBERS, Readings, Results
from trueup.correction.transform import Column, DriftPart, Origin, Transform
from trueup.correction.trust import READING, VALUE, Outside, in_words, within
from trueup.methods.fit import Fit, squares
from trueup.models.inversion import Inverse, bisect
from trueup.models.model import Array, Covariates, take

# Rows worked on at once: few enough for the intermediate arrays to stay in the processor's cache.
_CHUNK = 32_768
# The steps in which a curve is followed beyond its range, to see whether it turns.
_STEPS = 16
# Directions that span this share of a turn, as the four cardinal points do, leave none outside.
_ALL_ROUND = 0.75

#: Fieller's g = (t · u(slope) / slope)² above which the slope counts as poorly known.
MAX_G = 0.1
#: The relative change of slope across half the interval above which the curve counts as bent.
MAX_BEND = 0.3


class Curve(Transform):
    """Evaluates its fit in the inverse direction, and solves it for x in the classical one."""

    @cached_property
    def solver(self) -> Inverse:
        return Inverse(self.fit.model, self.fit.beta, *self.ranges["x"])

    @property
    def straight(self) -> bool:
        return self.fit.model.straight and not (self.covariates or self.fit.turn)

    @property
    def formula(self) -> str:
        y, x = ("reference", "reading") if self.inverse else ("reading", "reference")
        return f"{y} = {self.fit.model.text(self.fit.beta, x)}"

    def correct(self, readings: Readings, level: float, drift: DriftPart | None = None) -> Results:
        check_level(level)
        results = Results(np.empty((len(NUMBERS), len(readings))), np.empty(len(readings), "u1"))
        with np.errstate(all="ignore"):  # whatever is not finite is flagged
            for start in range(0, len(readings), _CHUNK):
                rows = slice(start, start + _CHUNK)
                chunk = Results(results.numbers[:, rows], results.reasons[rows])
                self._correct(readings.take(rows), level, drift, chunk)
        return results

    def predict(self, column: Column, level: float) -> Results:
        u_reference = np.nan_to_num(column("u_reference"))
        z = {name: column(name) for name in self.ranges if name != "x"}  # the covariates
        reference = column("reference")
        check_level(level)
        results = Results.uncalibrated(reference)
        with np.errstate(all="ignore"):
            x, y, results.reasons[:] = self._locate(reference, z, solve=self.inverse)
            slope = self.fit.model.slope(x, self.fit.beta, z)
            parts = self._parts(x, slope, Readings(x if self.inverse else y, z))
            if u_reference.any():
                carried = (u_reference if self.inverse else slope * u_reference) ** 2
                parts.append(Part("u_reference", carried, np.inf, True, "stated"))
            self._fill(results, x, y, z, slope, parts, level, solved=self.inverse)
            self._void(results, reference, z)
        return results

    def parts(self, readings: Readings, origin: Origin) -> list[Part]:
        with np.errstate(all="ignore"):
            x, _, _ = self._locate(readings.reading, readings.z, solve=not self.inverse)
            slope = self.fit.model.slope(x, self.fit.beta, readings.z)
            gain = np.ones(len(x)) if self.inverse else 1 / slope
            return [origin.naming(p.weighted(gain)) for p in self._parts(x, slope, readings)]

    def estimate(self, readings: Readings) -> tuple[Array, Array]:
        fit, z = self.fit, {name: readings.z[name] for name in self.fit.model.covariates}
        with np.errstate(all="ignore"):
            x = self._unwrapped(readings.reading, z, is_y=not self.inverse)
            if self.inverse:
                return fit.model.value(x, fit.beta, z), squares(fit.loadings(x, z))
            x = self.solver.solve(x, z)[0]
            return x, squares(fit.loadings(x, z)) / fit.model.slope(x, fit.beta, z) ** 2

    def outside(self, readings: Readings, value: Array) -> list[Outside]:
        x, y = (readings.reading, value) if self.inverse else (value, readings.reading)
        with np.errstate(all="ignore"):
            x, y = self._unwrapped(x, readings.z, False), self._unwrapped(y, readings.z, True)
            return list(self._outside(x, y, readings.z))

    def _unwrapped(self, given: Array, z: Covariates, is_y: bool) -> Array:
        """Directions on the scale of the fit: within half a turn of the middle of its range."""
        if not (fit := self.fit).turn:
            return given
        middle = np.full(len(given), np.mean(self.ranges["x"]))
        return near(given, fit.model.value(middle, fit.beta, z) if is_y else middle, fit.turn)

    def _outside(self, x: Array, y: Array, z: Covariates) -> Iterator[Outside]:
        """A variable is within its limits if it is in its fitted range, or in a declared one.

        The curve ties x to y, so a range that is declared for y serves for x as well.
        """
        of_x, of_y = (READING, VALUE) if self.inverse else (VALUE, READING)
        # Of several readings, x is the first once more.
        for key, values in ({**z} if self.inputs else {"x": x, **z}).items():
            low, high = self.ranges[key]
            rounding = 1e-9 * (high - low) + 1e-14 * abs(high)
            if key == "x" and self.fit.turn and high - low + rounding >= _ALL_ROUND * self.fit.turn:
                continue
            rows = (values < low - rounding) | (values > high + rounding)
            name, tied = (of_x, of_y) if key == "x" else (key, None)
            declared = {n: e for n, e in (self.trust_range or {}).items() if n in (name, tied)}
            if name in declared:
                rows &= ~within(values, declared[name])
            if tied in declared:
                at = np.flatnonzero(rows & within(y, declared[tied]))
                rows[at] = self._has_turned(x[at], take(z, at))
            limits = f"the calibrated {low:.6g} to {high:.6g}"
            if declared:
                limits += f" and the range of trust, {in_words(declared)}"
            yield Outside(name, rows, values, limits)

    def _has_turned(self, x: Array, z: Covariates) -> NDArray[np.bool_]:
        """Whether the curve turns between its range and x, and so may come back to a trusted y."""
        rises, falls = np.zeros((2, len(x)), bool)
        if self.inverse and not self.fit.model.straight:  # a solved x lies before the first turn
            end = x.clip(*self.ranges["x"])
            along = (end + share * (x - end) for share in np.linspace(0, 1, _STEPS + 1) ** 2)
            for a, b in pairwise(self.fit.model.value(at, self.fit.beta, z) for at in along):
                rises |= ~(b <= a)
                falls |= ~(b >= a)
        return np.asarray(rises & falls)

    def _correct(
        self, readings: Readings, level: float, drift: DriftPart | None, out: Results
    ) -> None:
        x, y, out.reasons[:] = self._locate(readings.reading, readings.z, solve=not self.inverse)
        slope = self.fit.model.slope(x, self.fit.beta, readings.z)
        parts = self._parts(x, slope, readings)
        if drift is not None:
            part = drift(readings)
            gain = 1.0 if self.inverse else slope * slope
            parts.append(replace(part, variance=part.variance * gain))
        self._fill(out, x, y, readings.z, slope, parts, level, solved=not self.inverse)
        out.reasons[:] |= self._doubts(readings)
        if readings.wrong_unit is not None:
            out.reasons[readings.wrong_unit] = Reason.UNIT_MISMATCH
        self._void(out, readings.reading, readings.z)
        if turn := self.fit.turn:
            out.turn_to(turn / 2, turn)

    def _parts(self, x: Array, slope: Array, readings: Readings) -> list[Part]:
        """The parts of the variance, in the squared unit of the model's response."""
        return budget(self.fit, x, slope, readings, self.inverse)

    def _doubts(self, readings: Readings) -> Reasons:
        """Further reasons for doubt, which a subclass may find."""
        return np.zeros(1, np.uint8)

    def _locate(self, given: Array, z: Covariates, solve: bool) -> tuple[Array, Array, Reasons]:
        """The point (x, y) on the curve at which y, or else x, is `given`."""
        reasons, given = np.zeros(len(given), np.uint8), self._unwrapped(given, z, solve)
        if solve:
            y, (x, roots) = given, self.solver.solve(given, z)
            reasons |= mark(roots > 1, Reason.AMBIGUOUS)
        else:
            x, y = given, self.fit.model.value(given, self.fit.beta, z)
        for each in self._outside(x, y, z):
            reasons |= mark(each.rows, Reason.EXTRAPOLATED)
        return x, y, reasons

    def _fill(
        self,
        out: Results,
        x: Array,
        y: Array,
        z: Covariates,
        slope: Array,
        parts: list[Part],
        level: float,
        solved: bool,
    ) -> None:
        """Write the value (x if it was solved for, else y), its variances and its interval."""
        value, variance, random, systematic, dof, lower, upper = out.numbers
        gain = 1 / (slope * slope) if solved else 1.0
        value[:] = x if solved else y
        np.multiply(total(parts, random=True), gain, out=random)
        np.multiply(total(parts, random=False), gain, out=systematic)
        np.add(random, systematic, out=variance)
        dof[:] = freedom = effective_dof(parts)
        t = coverage_factor(freedom, level)
        half_width = t * np.sqrt(variance)
        np.subtract(value, half_width, out=lower)
        np.add(value, half_width, out=upper)
        if not solved:
            return
        weak = weak_slope(self.fit, x, z, slope, t, half_width) & np.isfinite(value + variance)
        if weak.any():
            rows = np.flatnonzero(weak)
            other = np.zeros(len(x)) + sum(p.variance for p in parts if p.name != "calibration")
            t = np.broadcast_to(t, x.shape)
            lower[rows], upper[rows] = invert_band(
                self.fit, x[rows], y[rows], take(z, rows), other[rows], t[rows], self.solver.span
            )
            out.reasons[rows] |= np.uint8(Reason.WEAK_SLOPE)

    def _void(self, out: Results, given: Array, z: Covariates) -> None:
        """Blank the numbers of each row that has no sound value, and keep only its main reason."""
        known: NDArray[np.bool_] = np.isfinite(given)
        for values in z.values():
            known &= np.isfinite(values)
        sound = known & np.isfinite(out["corrected"]) & np.isfinite(out["variance"])
        rows = np.flatnonzero(~sound | out.absent())
        cause = out.reasons[rows] & np.uint8(Reason.AMBIGUOUS | Reason.UNIT_MISMATCH)
        cause[cause == 0] = Reason.NO_SOLUTION
        cause[~known[rows]] = Reason.MISSING
        out.reasons[rows] = cause
        out.numbers[:, rows] = np.nan


def weak_slope(
    fit: Fit, x: Array, z: Covariates, slope: Array, t: Array, half_width: Array
) -> NDArray[np.bool_]:
    """The rows whose slope is too poorly known, or too changeable, for x ± half_width."""
    model = fit.model
    at = slice(1) if model.straight and not z else slice(None)  # one slope serves every row
    variance = squares((fit.root.T @ model.slope_gradient(x[at], fit.beta, z).T).T)
    sound = t**2 * variance <= MAX_G * slope**2
    if not model.straight:
        for end in (x - half_width, x + half_width):
            sound &= np.abs(model.slope(end, fit.beta, z) / slope - 1) <= MAX_BEND
    return ~sound


def invert_band(
    fit: Fit, x: Array, y: Array, z: Covariates, other: Array, t: Array, span: float
) -> tuple[Array, Array]:
    """The stretch around x whose prediction band holds y; an end is infinite if there is none.

    `other` is all of y's variance except the fitted curve's. For a line this is Fieller's interval.
    """

    def holds(at: Array, rows: NDArray[np.intp]) -> NDArray[np.bool_]:
        here = take(z, rows)
        gap = fit.model.value(at, fit.beta, here) - y[rows]
        variance = other[rows] + squares(fit.loadings(at, here))
        return np.isfinite(gap) & (gap**2 <= t[rows] ** 2 * variance)

    # Both ends are sought in one pass: first the lower ones, then the upper.
    origin, side = np.tile(np.arange(len(x)), 2), np.repeat([-1.0, 1.0], len(x))
    inside, outside, going = x[origin], side * np.inf, np.arange(len(origin))
    for distance in np.geomspace(1e-4, 1e6, 81):
        trial = x[origin[going]] + side[going] * span * distance
        good = holds(trial, origin[going])
        inside[going[good]], outside[going[~good]] = trial[good], trial[~good]
        going = going[good]
        if not len(going):
            break
    closed = np.flatnonzero(np.isfinite(outside))
    outside[closed] = bisect(lambda at: holds(at, origin[closed]), inside[closed], outside[closed])
    return outside[: len(x)], outside[len(x) :]
