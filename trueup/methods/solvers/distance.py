"""Generalised distance regression: the curve nearest to points that are uncertain on both axes.

It minimises χ² = Σ ((x − ξ)/u_x)² + ((y − f(ξ))/u_y)² over β and the adjusted values ξ. For a given
β each ξ is a problem of its own, so a Gauss–Newton step in β costs time linear in the points. The
formulas never divide by u_x or u_y alone, so either may be zero.
"""

from dataclasses import dataclass

import numpy as np

from trueup.errors import FitError
from trueup.methods.points import Points
from trueup.methods.solvers.solving import decompose, free_space, within_bounds
from trueup.models.model import Array, Model

_ROUNDING = 8 * np.finfo(float).eps
# Steps are measured in standard uncertainties: the aim, and what is accepted if rounding prevails.
_AIM, _ENOUGH = 1e-10, 1e-4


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
    """The nearest curve, and R with R R' = (J'J)⁻¹ at the adjusted x (ISO/TS 28037's Σβ)."""
    best = _project(points, model, u_x, u_y, start, points.x)
    if (lost := ~np.isfinite(best.distance)).any():
        first = int(np.argmax(lost))
        raise FitError(
            f"Row {points.row[first]} (x = {points.x[first]:g}) has no nearest place on "
            f"{model.spec!r}: the curve is flat, vertical or undefined within its uncertainty. "
            "Check the row, give an exact standard an uncertainty of 0, or choose another model."
        )
    free = free_space(model, {})[1]
    for left in range(300, -1, -1):
        design = model.gradient(best.adjusted, best.beta, points.z) / best.sd[:, None]
        u, root = decompose(design @ free, model, free)
        root, step = free @ root, u.T @ best.distance
        step += within_bounds(model, best.beta + root @ step, root)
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
