"""Lines and curves through points with stated uncertainties on both axes.

For a line this is York's fit; in general it is that of ISO/TS 28037 and ISO 6143. The
uncertainties are absolute: the residuals test them and do not rescale the covariance.
"""

import numpy as np

from trueup.errors import InputError
from trueup.methods.fit import Fit
from trueup.methods.points import Points
from trueup.methods.solvers.distance import minimise
from trueup.methods.solvers.solving import solve
from trueup.methods.variances.consistency import chi_squared_test
from trueup.methods.variances.scatter import Scatter
from trueup.models.model import Array, Model
from trueup.models.polynomial import Polynomial

_SCAN_ANGLES, _SCAN_POINTS = 90, 2000


def fit(points: Points, model: Model) -> Fit:
    """Fit `model` to `points`, which need u_reading; u_reference may be zero."""
    u_reading, u_reference = (
        (points.u_x, points.u_y) if points.inverse else (points.u_y, points.u_x)
    )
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
        notes.append("The weight column is not used, because uncertainties are stated. Drop one.")
    u_x, u_y = (u_reading, u_reference) if points.inverse else (u_reference, u_reading)

    nearest, root = minimise(points, model, u_x, u_y, _start(points, model, u_x, u_y))
    dof = len(points) - root.shape[1]
    tested, warnings = chi_squared_test(nearest.chi_squared, dof)
    # ISO 6143 judges a fit by the largest adjustment on either axis, in standard uncertainties.
    share = (u_y / nearest.sd) ** 2
    deviations = np.abs(nearest.distance) * np.sqrt(np.maximum(share, 1 - share))
    return Fit(
        model=model,
        beta=nearest.beta,
        root=root,
        root_dof=np.inf,
        scatter=Scatter.through(points.x, u_reading),
        sigma=float(np.sqrt(np.mean(nearest.sd**2))),
        dof=dof,
        held=dict(model.fixed),
        details=tested | {"max_weighted_deviation": float(deviations.max())},
        warnings=(*warnings, *notes),
    )


def _start(points: Points, model: Model, u_x: Array, u_y: Array) -> Array:
    """Least squares, weighted by the uncertainties as a typical slope carries them."""
    span = np.ptp(points.x)
    typical = (np.ptp(points.y) / span if span else 0.0) or 1.0
    beta = solve(points, model, np.hypot(u_y, typical * u_x), {}).beta
    if (
        model.fixed
        or model.bounds
        or not (isinstance(model, Polynomial) and model.straight and np.ptp(points.y))
    ):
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
