"""How the instrument agrees with the reference, before correction and after."""

from typing import Any

import numpy as np

from trueup.diagnostics.residuals import Residuals
from trueup.methods.fit import Fit
from trueup.methods.points import Points
from trueup.models.inversion import Inverse
from trueup.models.model import Array


def agreement(points: Points, fit: Fit, residuals: Residuals) -> dict[str, Any]:
    """`raw_agreement`, and the corrected values' root mean square error.

    `uncorrected` counts the points that the curve cannot invert, which that error leaves out.
    """
    if points.inverse:
        errors = residuals.e
    elif fit.model.straight:
        errors = residuals.e / residuals.slope
    else:
        inverse = Inverse(fit.model, fit.beta, float(points.x.min()), float(points.x.max()))
        errors = inverse.solve(points.y, points.z)[0] - points.x
    errors = errors[np.isfinite(errors)]
    reference, reading = (points.y, points.x) if points.inverse else (points.x, points.y)
    return raw_agreement(reference, reading) | {
        "corrected_rmse": float(np.sqrt(np.mean(errors**2))) if len(errors) else None,
        "uncorrected": len(points) - len(errors),
    }


def raw_agreement(reference: Array, reading: Array) -> dict[str, Any]:
    """The ordinary least-squares line of reading on reference; `rmse` is of their difference."""
    dx, dy = reference - reference.mean(), reading - reading.mean()
    sxx, sxy, syy = float(dx @ dx), float(dx @ dy), float(dy @ dy)
    varies = np.ptp(reference) > 0 and sxx > 0
    return {
        "n": len(reading),
        "slope": sxy / sxx if varies else None,
        "intercept": float(reading.mean() - sxy / sxx * reference.mean()) if varies else None,
        "r_squared": min(sxy / sxx * sxy / syy, 1.0) if varies and syy > 0 else None,
        "rmse": float(np.sqrt(np.mean((reading - reference) ** 2))),
    }
