"""The joint confidence region of a line's intercept and slope, from their covariance.

The region is an ellipse, and a given line is rejected just when it lies outside. At the pivot the
line's height is uncorrelated with its slope, so there the ellipse stands upright.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import special

from trueup.errors import InputError
from trueup.methods.fit import Fit
from trueup.methods.lines.line import LineDetails, check_options, student_interval
from trueup.methods.points import Points
from trueup.models.model import Array


def line_details(
    x: Array,
    centre: float,
    line: Array,
    root: Array,
    dof: float,
    level: float,
    tested: tuple[float, float],
    hotelling: bool = False,
) -> LineDetails:
    """Student's intervals, the joint region, and the F test of the line `tested`.

    line, root: the height at `centre` and the slope, and R for which R R' is their covariance.
    hotelling: the whole covariance was estimated on `dof` degrees of freedom, not just its scale.
    """
    slope, slope_sd = float(line[1]), float(np.linalg.norm(root[1]))
    move = -float(root[0] @ root[1]) / slope_sd**2 if slope_sd else 0.0
    pivot, height = centre + move, float(line[0]) + slope * move
    height_sd = float(np.linalg.norm(root[0] + move * root[1]))
    intercept, intercept_sd = height - slope * pivot, float(np.hypot(height_sd, pivot * slope_sd))

    # The line is uncertain by its rounding error at least, so even an exact one can be tested.
    reach = float(np.abs(x - pivot).max())
    grain = 1e-13 * (abs(height) + abs(slope) * (abs(pivot) + reach)) or np.finfo(float).tiny
    sds = np.hypot([height_sd, slope_sd], [grain, grain / reach])
    a, b = tested
    with np.errstate(over="ignore"):
        distance = float(np.sum((np.array([height - a - b * pivot, slope - b]) / sds) ** 2))
    # With two parameters the tail of F is a power, (1 + d²/ν)^(−ν/2), and that of χ² its limit.
    nu = min(dof, 1e15)
    power = (nu - hotelling) / 2
    p = float(np.exp(-power * np.log1p(distance / nu)))
    radius = float(np.sqrt(nu * special.expm1(-np.log1p(-level) / power)))
    return {
        "level": level,
        "slope_interval": student_interval(slope, slope_sd, dof, level),
        "intercept_interval": student_interval(intercept, intercept_sd, dof, level),
        "line_test": {"intercept": a, "slope": b, "p_value": p, "rejected": p < 1 - level},
        "joint_region": {
            "level": level,
            "slopes": [slope - radius * slope_sd, slope + radius * slope_sd],
            "intercepts": [intercept - radius * intercept_sd, intercept + radius * intercept_sd],
            "pivot": pivot,
            "heights": [height - radius * height_sd, height + radius * height_sd],
        },
    }


def with_line_details(
    points: Points, fit: Fit, level: float, test_line: Sequence[float] | None
) -> Fit:
    """Add `line_details` to the fit of a method that takes any model, if it is a free line."""
    tested, model = check_options(None, level, test_line), fit.model
    obstacle = None
    if not model.straight or len(model.names) != 2 or model.covariates:
        obstacle = f"the model is {model.spec!r}. Use the model 'line'"
    elif steered := [*model.fixed, *fit.held, *model.bounds]:
        obstacle = f"{steered[0]} is held or bounded. Fit without fixed, bounds and eliminate"
    if obstacle and (test_line is not None or level != 0.95):
        raise InputError(
            "test_line and level are for a straight line with a free intercept and slope, and "
            f"{obstacle}, or leave those two options out."
        )
    if obstacle:
        return fit
    x = np.array([points.x.min(), points.x.max()])
    at = x.mean(keepdims=True)
    line = np.r_[model.value(at, fit.beta, {}), model.slope(at, fit.beta, {})]
    root = np.vstack([fit.loadings(at, {}), model.slope_gradient(at, fit.beta, {}) @ fit.root])
    sandwich = "autocorrelated" in fit.details
    found = line_details(x, float(at[0]), line, root, fit.root_dof, level, tested, sandwich)
    return replace(fit, details={**fit.details, **found})
