"""Lines and curves through points with stated uncertainties on both axes.

For a line this is York's fit; in general it is the generalised distance regression of
ISO/TS 28037 and ISO 6143. The uncertainties are absolute: the residuals test them and do not
rescale the covariance.

The fit minimises χ² = Σ ((x − ξ)/u_x)² + ((y − f(ξ))/u_y)² over β and the adjusted values ξ. For a
given β each ξ is a problem of its own, so a Gauss–Newton step in β costs time linear in the number
of points. The formulas never divide by u_x or u_y alone, so either may be zero.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from trueup.errors import FitError, InputError
from trueup.methods import solver
from trueup.methods.fit import Fit
from trueup.methods.lines.ellipse import with_line_details
from trueup.methods.points import Points
from trueup.methods.scatter import Scatter
from trueup.models.model import Array, Model
from trueup.models.polynomial import Polynomial

_SCAN_ANGLES, _SCAN_POINTS = 90, 2000
_ROUNDING = 8 * np.finfo(float).eps
# The fit ends at a step of `_AIM` standard uncertainties, or `_ENOUGH` if rounding stops it sooner.
_AIM, _ENOUGH = 1e-10, 1e-4


def fit(
    points: Points, model: Model, *, level: float = 0.95, test_line: Sequence[float] | None = None
) -> Fit:
    """Fit `model` to `points`, which need u_reading; u_reference may be zero.

    level: for a line, that of the intervals, the joint region and the test.
    test_line: the intercept and slope of a line to test; by default y = x.
    """
    u_reference, u_reading = points.oriented(points.u_x, points.u_y)
    if u_reading is None:
        raise InputError(
            "Method 'york' needs each reading's standard uncertainty, and the campaign states "
            "none. Add columns u_reading and u_reference, or use method 'deming' with a ratio."
        )
    notes = []
    if u_reference is None:
        u_reference = np.zeros(len(points))
        notes.append(
            "u_reference is absent or zero throughout, so the reference is taken as exact. "
            "If it is not, state its standard uncertainty in that column."
        )
    if points.weight is not None:
        notes.append(solver.UNUSED_WEIGHTS)
    u_x, u_y = points.oriented(u_reference, u_reading)

    nearest, root = minimise(points, model, u_x, u_y, _start(points, model, u_x, u_y))
    dof = len(points) - root.shape[1]
    tested, warnings = solver.chi_squared_test(nearest.chi_squared, dof)
    # ISO 6143 judges a fit by the largest adjustment on either axis, in standard uncertainties.
    share = (u_y / nearest.sd) ** 2
    deviations = np.abs(nearest.distance) * np.sqrt(np.maximum(share, 1 - share))
    result = Fit(
        model=model,
        beta=nearest.beta,
        root=root,
        root_dof=np.inf,
        scatter=Scatter.through(points.x, points.of_one_reading(u_reading)),
        sigma=float(np.sqrt(np.mean(nearest.sd**2))),
        dof=dof,
        held=dict(model.fixed),
        details={**tested, "max_weighted_deviation": float(deviations.max())},
        warnings=(*warnings, *notes),
    )
    return with_line_details(
        points, solver.with_reference_scatter(points, result), level, test_line
    )


def _start(points: Points, model: Model, u_x: Array, u_y: Array) -> Array:
    """Least squares, weighted by the uncertainties as a typical slope carries them."""
    span = np.ptp(points.x)
    typical = (np.ptp(points.y) / span if span else 0.0) or 1.0
    beta = solver.solve(points, model, np.hypot(u_y, typical * u_x), {}).beta
    steered = model.fixed or model.bounds
    if steered or not (isinstance(model, Polynomial) and model.straight and np.ptp(points.y)):
        return beta
    # A line's χ² can have several minima, so begin from the best of all directions.
    some = slice(None, None, 1 + len(points) // _SCAN_POINTS)
    angles = np.pi * ((np.arange(_SCAN_ANGLES) + 0.5) / _SCAN_ANGLES - 0.5)
    slopes = np.append(typical * np.tan(angles), beta[1] / model.scale or typical)[:, None]
    weight = 1 / (u_y[some] ** 2 + (slopes * u_x[some]) ** 2)
    heights = points.y[some] - slopes * (points.x[some] - model.centre)
    height = np.average(heights, axis=1, weights=weight, keepdims=True)
    best = np.argmin(np.sum(weight * (heights - height) ** 2, axis=1))
    return np.array([height[best, 0], slopes[best, 0] * model.scale])


@dataclass(frozen=True)
class Projection:
    """Each point's nearest place on the curve with parameters `beta`."""

    beta: Array
    #: ξ.
    adjusted: Array
    #: √(u_y² + (f'(ξ) u_x)²).
    sd: Array
    #: The signed distance, in standard uncertainties; NaN where there is no nearest place.
    distance: Array

    @property
    def chi_squared(self) -> float:
        return float(self.distance @ self.distance)


def minimise(
    points: Points, model: Model, u_x: Array, u_y: Array, start: Array
) -> tuple[Projection, Array]:
    """The nearest curve, and R with R R' = (J'J)⁻¹ at the adjusted x (ISO/TS 28037's Σβ).

    SciPy's `least_squares` cannot take these steps: a polynomial's bounds and fixed values are on
    its reported parameters, which are linear combinations of β, and it bounds only β itself.
    """
    best = _project(points, model, u_x, u_y, start, points.x)
    if (lost := ~np.isfinite(best.distance)).any():
        first = int(np.argmax(lost))
        raise FitError(
            f"Row {points.row[first]} (x = {points.x[first]:g}) has no nearest place on "
            f"{model.spec!r}: the curve is flat, vertical or undefined within its uncertainty. "
            "Check the row, give an exact standard an uncertainty of 0, or choose another model."
        )
    free = solver.free_space(model, {})[1]
    for left in range(300, -1, -1):
        design = model.gradient(best.adjusted, best.beta, points.z) / best.sd[:, None]
        u, root = solver.decompose(design @ free, model, free)
        root, step = free @ root, u.T @ best.distance
        step += solver.within_bounds(model, best.beta + root @ step, root)
        size, unit = np.linalg.norm(step), max(1.0, np.sqrt(best.chi_squared))
        noise = _ROUNDING * float(np.linalg.norm(points.y / best.sd))
        if size <= _AIM * unit + noise:
            return best, root
        if not left:
            break
        for length in 0.5 ** np.arange(30):
            beta = best.beta + length * (root @ step)
            trial = _project(points, model, u_x, u_y, beta, best.adjusted)
            if trial.chi_squared <= best.chi_squared + unit * (noise + _ROUNDING * unit):
                break
        else:
            break
        best = trial
    if size <= _ENOUGH * unit:
        return best, root
    raise FitError(
        f"The fit of {model.spec!r} did not converge: the uncertainties are too large for the "
        "campaign to fix this curve. Choose a simpler model, or calibrate over a wider range."
    )


@np.errstate(all="ignore")  # what is not finite is retried nearer, or reported by the caller
def _project(
    points: Points, model: Model, u_x: Array, u_y: Array, beta: Array, adjusted: Array
) -> Projection:
    """Move each ξ to the nearest place on the curve's tangent, until it stays."""
    x, y, z = points.x, points.y, points.z
    last, damping = np.zeros(len(x)), np.ones(len(x))
    for _ in range(100):
        # An exact x stays where it is, even where the curve is vertical.
        slope = np.where(u_x > 0, model.slope(adjusted, beta, z), 0.0)
        sd = np.hypot(u_y, slope * u_x)
        residual = y - model.value(adjusted, beta, z) - slope * (x - adjusted)
        pull = slope * (u_x / sd) ** 2
        step = x - adjusted + pull * residual
        if model.straight:
            return Projection(beta, adjusted + step, sd, residual / sd)
        excess = np.abs(step) - _ROUNDING * (np.abs(x) + np.abs(pull * y))
        if (excess <= _AIM * u_x).all():
            break
        # Go half way back from outside the model's domain, and shorten steps that overshoot.
        outside = ~np.isfinite(step)
        damping[(step * last < 0) & (damping * np.abs(step) > np.abs(last) / 2)] /= 2
        last = np.where(outside, last / 2, damping * step)
        adjusted = adjusted + np.where(outside, -last, last)
    distance = np.where(excess <= _ENOUGH * u_x, residual / sd, np.nan)
    return Projection(beta, adjusted, sd, distance)
