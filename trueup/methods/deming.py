"""Deming's line, for errors on both axes whose variances have a known ratio k = σy² / σx²."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import special

from trueup.errors import FitError, InputError
from trueup.methods.fit import Fit, root_of
from trueup.methods.lines import line
from trueup.methods.lines.ellipse import line_details
from trueup.methods.points import Points
from trueup.methods.scatter import Scatter
from trueup.models.model import Array, Model

_FLAT = (
    "The fitted line is flat or vertical: the reading does not follow the reference, so it cannot "
    "correct anything. Check the columns, or calibrate over a wider range."
)


@dataclass(frozen=True)
class Replicates:
    """Rows that share a `series` label, reduced to one point for each sample."""

    #: The samples' means. Their weight is the sum of their rows', each 1 unless given.
    means: Points
    #: Each sample's weighted sum of squares about its mean.
    squares_x: Array
    squares_y: Array
    dof: int
    mean_weight: float

    @classmethod
    def of(cls, points: Points) -> "Replicates":
        if points.series is None or (points.series == "").any():
            where = "" if points.series is None else f"Row {points.row[points.series == ''][0]}: "
            raise InputError(
                f"{where}replicates needs a label in column 'series' on every row. Give the "
                "repeats of one sample the same label, or give ratio instead."
            )
        _, first, group = np.unique(points.series, return_index=True, return_inverse=True)
        if not 3 <= len(first) < len(points):
            raise FitError(
                "Too few points: replicates needs at least 3 samples, some of them repeated, and "
                f"column 'series' has {len(first)} labels on {len(points)} rows. Give the repeats "
                "of one sample the same label, or give ratio instead."
            )
        weight = np.ones(len(points)) if points.weight is None else points.weight
        total = np.bincount(group, weight).astype(float)
        means: list[Array] = []
        squares: list[Array] = []
        for values, name in zip((points.x, points.y), line.axis_names(points), strict=True):
            if (values == values[first][group]).all():
                raise FitError(
                    f"The {name} is the same in all repeats of each sample, so they do not show "
                    "its scatter. Give ratio instead, or use 'least-squares' if the reference "
                    "is exact."
                )
            means.append(np.bincount(group, weight * values) / total)
            deviations = values - means[-1][group]
            squares.append(np.bincount(group, weight * deviations**2).astype(float))
        samples = replace(points.take(first), x=means[0], y=means[1], weight=total)
        return cls(samples, squares[0], squares[1], len(points) - len(first), float(total.mean()))

    def variances(self, size: Array) -> tuple[float, float]:
        """(σx², σy²) of one row of weight 1, where each sample's errors grow with its `size`."""
        x, y = (float(s @ size**-2) / self.dof for s in (self.squares_x, self.squares_y))
        return x, y


@dataclass(frozen=True)
class _Line:
    """y = height + slope (x − centre), where (centre, height) is the weighted centroid."""

    centre: float
    height: float
    slope: float
    k: float
    weight: Array
    #: The points, less the centroid.
    dx: Array
    dy: Array

    @property
    def intercept(self) -> float:
        return self.height - self.slope * self.centre

    @property
    def residuals(self) -> Array:
        return self.dy - self.slope * self.dx

    @property
    def dof(self) -> int:
        return len(self.dx) - 2

    def adjusted(self) -> Array:
        """The most likely true x of each point."""
        return self.centre + self.dx + self.slope * self.residuals / (self.k + self.slope**2)

    def size(self, x: Array) -> Array:
        """What proportional errors are proportional to: the mean of x and the line's y there.

        Dividing y by √k puts it in x's unit, so that the result does not depend on either unit.
        """
        return (x + (self.intercept + self.slope * x) / np.sqrt(self.k)) / 2


def fit(
    points: Points,
    model: Model,
    *,
    ratio: float | None = None,
    replicates: bool = False,
    weighted: bool = False,
    jackknife: bool = False,
    level: float = 0.95,
    test_line: Sequence[float] | None = None,
) -> Fit:
    """Fit a line to `points`; a weight column scales both of a point's error variances.

    ratio: the error variance of the reading over the reference's. Without it the ratio comes from
        `replicates`, else from the columns u_reading and u_reference, else it is 1, with a warning.
    replicates: rows that share a `series` label are repeats of one sample.
    weighted: both errors are proportional to the level (a constant coefficient of variation).
    jackknife: take the covariance from leaving out each point in turn.
    level: of the intervals and of the test.
    test_line: the intercept and slope to test; by default 0 and 1.
    """
    tested = line.check_options(ratio, level, test_line)
    if replicates and ratio is not None:
        raise InputError("replicates estimates the ratio, and ratio states it. Give only one.")
    stated = None if replicates or ratio is not None else _stated_ratio(points)
    uses = ["weight", *(["u_reading", "u_reference"] if stated else [])]
    notes = list(line.require_line(points, model, "deming", uses=uses))
    source = "given" if ratio else "replicates" if replicates else "stated" if stated else "assumed"
    notes += _announce(points, source, stated)
    repeats = Replicates.of(points) if replicates else None
    samples = repeats.means if repeats else points

    k = line.axis_ratio(points, ratio or stated or 1.0)
    best, size = _solve(samples, k, repeats, weighted)
    ratio = None if source == "assumed" else ratio or stated or line.axis_ratio(points, best.k)
    covariance = _jackknife(best) if jackknife else _analytic(best)
    estimate, root = np.array([best.height, best.slope]), root_of(covariance)
    details = {
        **line_details(samples.x, best.centre, estimate, root, best.dof, level, tested),
        "ratio_source": source,
        "covariance": "jackknife" if jackknife else "analytic",
    }
    variance = float(best.weight @ best.residuals**2) / best.dof
    result = line.line_fit(
        samples, model, best.intercept, best.slope, covariance, ratio, details,
        warnings=notes, centre=best.centre, variance=variance,
    )  # fmt: skip
    if repeats:
        result = _with_repeats(result, best, repeats, size)
    return _with_levels(result, points, best, weighted)


def _stated_ratio(points: Points) -> float | None:
    if points.u_x is None or points.u_y is None:
        return None
    return line.axis_ratio(points, float(np.sum(points.u_y**2) / np.sum(points.u_x**2)))


def _announce(points: Points, source: str, stated: float | None) -> list[str]:
    """Say where the ratio came from, if the user did not choose that."""
    if source == "stated":
        return [
            f"The ratio, {stated:.4g}, is that of the mean squares of u_reading and u_reference; "
            "the size of the scatter comes from the residuals. To use each point's uncertainties "
            "as they stand, use the method 'york'."
        ]
    if source != "assumed":
        return []
    hint = " If 'series' labels repeats of one sample, set replicates to estimate it."
    return [
        "The ratio is taken as 1 (the orthogonal line), which is right only if the reading and the "
        "reference share a unit and are equally precise." + ("" if points.series is None else hint)
    ]


def _solve(
    points: Points, k: float, repeats: Replicates | None, weighted: bool
) -> tuple[_Line, Array]:
    """The line, and each point's size of error: 1, or if `weighted` its level on that line."""
    given = np.ones(len(points)) if points.weight is None else points.weight
    size = np.ones(len(points))
    if weighted:
        _require_positive(points, np.minimum(points.x, points.y))
        size = points.x
    for turn in range(500):
        if repeats:
            var_x, var_y = repeats.variances(size)
            k = var_y / var_x
        best = _line(points, given / size**2, k)
        if not weighted:
            return best, size
        new = best.size(best.adjusted())
        _require_positive(points, np.minimum(new, best.slope))
        if np.allclose(new, size, rtol=1e-12, atol=0):
            return best, size
        size = new if turn < 10 else (size + new) / 2  # halving the step stops a see-saw
    raise FitError(
        "The weights did not converge: the errors are too large beside the lowest levels. Fit "
        "without weighted, or state each point's uncertainties and use the method 'york'."
    )


def _require_positive(points: Points, values: Array) -> None:
    if (values <= 0).any():
        raise FitError(
            f"Row {points.row[values <= 0].min()}: weighted takes errors as proportional to the "
            "level, which needs values above zero on a rising line. Fit without weighted, or "
            "state each point's uncertainties and use the method 'york'."
        )


def _line(points: Points, weight: Array, k: float) -> _Line:
    centre, height = (float(weight @ v / weight.sum()) for v in (points.x, points.y))
    dx, dy = points.x - centre, points.y - height
    slope = float(_slope(weight @ dx**2, weight @ (dx * dy), weight @ dy**2, k))
    return _Line(centre, height, slope, k, weight, dx, dy)


def _slope(sxx: Any, sxy: Any, syy: Any, k: float) -> Any:
    """b = ζ + sign(Sxy) √(ζ² + k), in whichever of its two forms does not cancel."""
    if np.any(np.abs(sxy) <= 1e-14 * np.sqrt(np.abs(sxx)) * np.sqrt(np.abs(syy))):
        raise FitError(_FLAT)
    zeta = (syy - k * sxx) / (2 * sxy)
    larger = np.abs(zeta) + np.hypot(zeta, np.sqrt(k))
    return np.sign(sxy) * np.where(syy >= k * sxx, larger, k / larger)


def _analytic(best: _Line) -> Array:
    """The covariance of the height and the slope: var b = b² (1 − r²) / (r² (n − 2)).

    Unlike the inverse of J'J this includes the second-order term σx² σy², which matters where
    the errors are not small beside the range.
    """
    w, dx, dy = best.weight, best.dx, best.dy
    sxx = w @ dx**2
    naive = w @ (dx * dy) / sxx
    scatter = w @ (dy - naive * dx) ** 2 / best.dof * (best.slope / naive) ** 2
    return np.diag([scatter / w.sum(), scatter / sxx])


def _jackknife(best: _Line) -> Array:
    """The same from the n lines that leave one point out; the weights and k stay as fitted."""
    w, dx, dy = best.weight, best.dx, best.dy
    rest = w.sum() - w
    sums = (w @ v - w * v * w.sum() / rest for v in (dx * dx, dx * dy, dy * dy))
    try:
        slopes = _slope(next(sums), next(sums), next(sums), best.k)
    except FitError:
        raise FitError(
            "The jackknife cannot be used: without one of the points the line is flat or "
            "vertical. Add levels, or fit without jackknife."
        ) from None
    heights = (slopes * dx - dy) * w / rest
    return np.asarray(np.cov(heights, slopes, ddof=0) * (len(w) - 1))


def _with_repeats(result: Fit, best: _Line, repeats: Replicates, size: Array) -> Fit:
    """Allow for the ratio being an estimate, and for scatter that the repeats do not show."""
    var_x, var_y = repeats.variances(size)
    between, within = result.sigma**2, var_y + best.slope**2 * var_x
    inverse = repeats.means.inverse
    reference = (var_y if inverse else best.slope**2 * var_x) / within  # its share
    # Satterthwaite: the reading's variance is the residuals' times its estimated share.
    dof = 1 / (1 / best.dof + 2 * reference**2 / repeats.dof)
    p = float(special.fdtrc(best.dof, repeats.dof, between / within))
    scatter, warnings = replace(result.scatter, dof=dof), result.warnings
    if p < 0.01:
        # A sample's own deviation does not shrink in its mean, so the weights have magnified it.
        own = (1 - reference) * within
        sd = float(np.sqrt(own)) / (abs(best.slope) if inverse else 1.0)
        excess = (between - within) / repeats.mean_weight
        scatter = replace(scatter, sds=(sd,), unit_variance=sd**2, unexplained=excess)
        warnings += (
            f"The samples lie {np.sqrt(between / within):.2g} times as far from the line as their "
            "repeats explain. The excess is added to every reading's variance. Look for a curve, "
            "or for interference that differs between samples.",
        )
    details = {**result.details, "replicates": {"samples": len(size), "lack_of_fit_p": p}}
    return replace(result, scatter=scatter, details=details, warnings=warnings)


def _with_levels(result: Fit, points: Points, best: _Line, weighted: bool) -> Fit:
    """Turn the reading's scatter at weight 1 into its scatter along the range."""
    if not weighted and points.weight is None:
        return result
    sd, dof = result.scatter.sds[0], result.scatter.dof
    x, shape = points.x, points.relative_sd()
    if not weighted:
        scatter = Scatter.through(x, sd * shape, dof, pooled=True)
        return replace(result, scatter=replace(scatter, unit_variance=sd**2))
    if points.weight is None:  # the scatter is a straight line in x, so few knots are exact
        adjusted = best.adjusted()
        x, shape = np.linspace(adjusted.min(), adjusted.max(), 4), np.ones(4)
    scatter = Scatter.through(x, sd * (shape * np.abs(best.size(x))), dof, pooled=True)
    # What a user reads as the residual scatter has the unit of y, even where σ is relative.
    typical = float(np.sqrt(best.residuals @ best.residuals / best.dof))
    details = {**result.details, "residual_sd": typical}
    return replace(result, scatter=scatter, sigma=typical, details=details)
