"""Lines whose slope is a ratio of contrasts, b = Σ w y / Σ w x, with w set by the order in x.

If errors do not change that order, y − β x at the true slope β is a sample from one law, whatever
the two error variances are. Student's and Fisher's tests on it are then exact for normal errors.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import special

from trueup.errors import FitError
from trueup.methods.fit import Fit
from trueup.methods.lines.line import (
    LineDetails,
    LineTest,
    check_options,
    line_fit,
    order_warning,
    require_line,
    residual_variance,
    student_interval,
)
from trueup.methods.points import Points
from trueup.models.model import Array, Model

Mask = NDArray[np.bool_]


def midranks(x: Array) -> Array:
    """Ranks from 1. Tied values share a rank, so the order of the rows does not matter."""
    _, level, count = np.unique(x, return_inverse=True, return_counts=True)
    return (np.cumsum(count) - (count - 1) / 2)[level]


@dataclass(frozen=True)
class Contrast:
    points: Points
    #: The contrast's weights, which sum to zero.
    w: Array
    #: The points through whose centroid the line is drawn; w is zero on the others.
    used: Mask
    #: Orthogonal columns that span w, `used` and a constant. What they leave is scatter.
    design: Array
    #: The least distance in x across which the order is relied on.
    gap: float

    @classmethod
    def between(cls, points: Points, low: Mask, high: Mask, used: Mask) -> "Contrast":
        """The centroid of the `high` group less that of the `low` one."""
        x, groups = points.x, [g for g in (low, ~low & ~high, high) if g.any()]
        gap = min(x[~low].min() - x[low].max(), x[high].min() - x[~high].max())
        w = high / high.sum() - low / low.sum()
        return cls(points, w, used, np.column_stack(groups).astype(float), float(gap))

    @property
    def dof(self) -> int:
        return len(self.points) - self.design.shape[1]

    @property
    def run(self) -> float:
        """Σ w x."""
        return float(self.w @ (self.points.x - self.points.x.mean()))

    def line(self) -> tuple[float, float]:
        """The intercept and the slope."""
        x, y = self.points.x, self.points.y
        slope = float(self.w @ (y - y.mean())) / self.run
        return float(np.mean((y - slope * x)[self.used])), slope

    def slope_sd(self) -> float:
        variance = residual_variance(self.points, *self.line())
        return float(np.sqrt(variance * (self.w @ self.w))) / self.run

    def slope_interval(self, level: float) -> list[float]:
        """The β for which Student's test finds no contrast in y − β x (Wald's interval)."""
        slope = self.line()[1]
        x, r = self._scatter(self.points.x), self._scatter(self.points.y - slope * self.points.x)
        c = special.stdtrit(self.dof, (1 + level) / 2) ** 2 * (self.w @ self.w) / self.dof
        # With β = b + d the condition is d² run² ≤ c |r − d x|², a quadratic in d.
        lead, cross = self.run**2 - c * (x @ x), c * (x @ r)
        if not lead > 0:
            raise FitError(
                f"Too few points for level {level:g}: with these {len(x)} the groups are not far "
                "enough apart to bound the slope. Add points near the ends, or lower the level."
            )
        half = np.sqrt(cross**2 + lead * c * (r @ r))
        return [float(slope - (cross + half) / lead), float(slope - (cross - half) / lead)]

    def line_test(self, intercept: float, slope: float) -> LineTest:
        """Fisher's test that y − a − b x has neither a mean nor a contrast."""
        x, y = self.points.x, self.points.y
        r = y - intercept - slope * x
        r[np.abs(r) <= 1e-13 * (np.abs(y).max() + abs(intercept))] = 0.0  # rounding is no evidence
        w, used = self.w, self.used
        explained = r[used].sum() ** 2 / used.sum() + (w @ r) ** 2 / (w @ w)
        left = float(np.sum(self._scatter(r) ** 2)) / self.dof
        p = special.fdtrc(2, self.dof, explained / 2 / left) if left else explained == 0
        return {"intercept": intercept, "slope": slope, "p_value": float(p)}

    def _scatter(self, values: Array) -> Array:
        values = values - values.mean()
        return values - self.design @ (values @ self.design / np.sum(self.design**2, axis=0))


#: Takes the points and the level. Returns the contrast, and details with the `slope_interval`.
Contrasting = Callable[[Points, float], tuple[Contrast, LineDetails]]


def contrast_method(name: str, contrasting: Contrasting, least: int) -> Callable[..., Fit]:
    """Build the `fit` function of a method that uses this contrast, and needs `least` points."""

    def fit(
        points: Points,
        model: Model,
        *,
        ratio: float | None = None,
        level: float = 0.95,
        test_line: Sequence[float] | None = None,
    ) -> Fit:
        """The line with its covariance, its intervals and a test.

        ratio: the error variance of the reading over the reference's. It splits the scatter and
            does not move the line.
        level: of the intervals on the slope and the intercept.
        test_line: the intercept and slope of a line to test; by default y = x.
        """
        tested = check_options(ratio, level, test_line)
        warnings = require_line(points, model, name, least=least)
        contrast, details = contrasting(points, level)
        (intercept, slope), slope_sd = contrast.line(), contrast.slope_sd()
        centre = float(points.x[contrast.used].mean())
        height_variance = residual_variance(points, intercept, slope) / contrast.used.sum()
        intercept_sd = float(np.sqrt(height_variance + (centre * slope_sd) ** 2))
        own: LineDetails = {
            "level": level,
            "intercept_interval": student_interval(intercept, intercept_sd, len(points) - 2, level),
            "line_test": contrast.line_test(*tested),
        }
        covariance = np.diag([height_variance, slope_sd**2])
        warnings += order_warning(points, slope, slope_sd, ratio, contrast.gap)
        return line_fit(
            points, model, intercept, slope, covariance, ratio, own | details,
            warnings=warnings, centre=centre,
        )  # fmt: skip

    return fit
