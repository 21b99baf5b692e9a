"""A fitted function applied to readings, each as an individual prediction (Schmidt 2004)."""

from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from trueup.correction.band import invert_band, weak_slope
from trueup.correction.budget import Part, budget, effective_dof, total
from trueup.correction.flags import Reason, Reasons, mark
from trueup.correction.readings import NUMBERS, Readings, Results
from trueup.correction.student import check_level, coverage_factor
from trueup.methods.fit import Fit, squares
from trueup.models.inversion import Inverse
from trueup.models.model import Array, Covariates, take

# Rows worked on at once: few enough for the intermediate arrays to stay in the processor's cache.
_CHUNK = 32_768

Further = Callable[[Readings], Part] | None


class Corrector:
    """Applies `fit`, whose x and covariates were fitted over `ranges`, in one direction."""

    def __init__(self, fit: Fit, inverse: bool, ranges: Mapping[str, tuple[float, float]]):
        self.fit, self.inverse, self.ranges = fit, inverse, ranges
        self.solver = Inverse(fit.model, fit.beta, *ranges["x"])

    def correct(self, readings: Readings, level: float, further: Further = None) -> Results:
        """`further` gives one more part of the variance, in the corrected value's unit."""
        check_level(level)
        results = Results(np.empty((len(NUMBERS), len(readings))), np.empty(len(readings), "u1"))
        with np.errstate(all="ignore"):  # whatever is not finite is flagged
            for start in range(0, len(readings), _CHUNK):
                rows = slice(start, start + _CHUNK)
                chunk = Results(results.numbers[:, rows], results.reasons[rows])
                self._correct(readings.take(rows), level, further, chunk)
        return results

    def predict(self, reference: Array, u_reference: Array, z: Covariates, level: float) -> Results:
        """The reading to expect at each reference value, with the variance of a new one."""
        check_level(level)
        results = Results.uncalibrated(reference)
        with np.errstate(all="ignore"):
            x, y, results.reasons[:] = self._locate(reference, z, solve=self.inverse)
            slope = self.fit.model.slope(x, self.fit.beta, z)
            readings = Readings(x if self.inverse else y, dict(z))
            parts = budget(self.fit, x, slope, readings, self.inverse)
            if u_reference.any():
                carried = (u_reference if self.inverse else slope * u_reference) ** 2
                parts.append(Part("u_reference", carried, np.inf, True, "stated"))
            self._fill(results, x, y, z, slope, parts, level, solved=self.inverse)
            self._void(results, reference, z)
        return results

    def terms(self, readings: Readings) -> list[Part]:
        """Each reading's variance budget, in the squared unit of the corrected value."""
        with np.errstate(all="ignore"):
            x, _, _ = self._locate(readings.reading, readings.z, solve=not self.inverse)
            slope = self.fit.model.slope(x, self.fit.beta, readings.z)
            gain = np.ones(len(x)) if self.inverse else 1 / slope
            return [part.weighted(gain) for part in self._budget(x, slope, readings)]

    def estimate(self, readings: Readings, strict: bool = False) -> tuple[Array, Array]:
        """The corrected values, with only the variance that the parameters give them.

        strict: as in `Inverse.solve`.
        """
        fit, z = self.fit, {name: readings.z[name] for name in self.fit.model.covariates}
        with np.errstate(all="ignore"):
            if self.inverse:
                x = readings.reading
                return fit.model.value(x, fit.beta, z), squares(fit.loadings(x, z))
            x = self.solver.solve(readings.reading, z, strict)[0]
            return x, squares(fit.loadings(x, z)) / fit.model.slope(x, fit.beta, z) ** 2

    def _correct(self, readings: Readings, level: float, further: Further, out: Results) -> None:
        x, y, out.reasons[:] = self._locate(readings.reading, readings.z, solve=not self.inverse)
        slope = self.fit.model.slope(x, self.fit.beta, readings.z)
        parts = self._budget(x, slope, readings)
        if further is not None:
            part = further(readings)
            gain = 1.0 if self.inverse else slope * slope
            parts.append(replace(part, variance=part.variance * gain))
        self._fill(out, x, y, readings.z, slope, parts, level, solved=not self.inverse)
        out.reasons[:] |= self._doubts(readings)
        if readings.wrong_unit is not None:
            out.reasons[readings.wrong_unit] = Reason.UNIT_MISMATCH
        self._void(out, readings.reading, readings.z)

    def _budget(self, x: Array, slope: Array, readings: Readings) -> list[Part]:
        return budget(self.fit, x, slope, readings, self.inverse)

    def _doubts(self, readings: Readings) -> Reasons:
        """Reasons that only one kind of calibration can find."""
        return np.zeros(1, np.uint8)

    def _locate(self, given: Array, z: Covariates, solve: bool) -> tuple[Array, Array, Reasons]:
        """The point (x, y) on the curve at which y, or else x, is `given`."""
        reasons = np.zeros(len(given), np.uint8)
        if solve:
            y, (x, roots) = given, self.solver.solve(given, z)
            reasons |= mark(roots > 1, Reason.AMBIGUOUS)
        else:
            x, y = given, self.fit.model.value(given, self.fit.beta, z)
        for name, values in {**z, "x": x}.items():
            low, high = self.ranges[name]
            rounding = 1e-9 * (high - low) + 1e-14 * abs(high)
            outside = (values < low - rounding) | (values > high + rounding)
            reasons |= mark(outside, Reason.EXTRAPOLATED)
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
        """Leave no number in a row that has no sound value, and only the reason that decides."""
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
