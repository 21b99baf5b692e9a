"""How the instrument agrees with the reference, before correction and after."""

from collections.abc import Mapping
from typing import Any, TypedDict

import numpy as np

from trueup.correction.units import agree
from trueup.diagnostics.cross_validation import CrossValidation
from trueup.diagnostics.residuals import Residuals
from trueup.methods.fit import Fit
from trueup.methods.points import Points
from trueup.models.inversion import Inverse
from trueup.models.model import Array

#: Where a unit is not stated, a gain further than this factor from 1 speaks for unlike units.
_LIKE_GAIN = 5.0


class Agreement(TypedDict, total=False):
    """The line and `rmse` are of the raw readings against the reference."""

    n: int
    slope: float | None
    intercept: float | None
    r_squared: float | None
    rmse: float
    corrected_rmse: float | None
    uncorrected: int


def agreement(points: Points, fit: Fit, residuals: Residuals) -> Agreement:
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
    return raw_agreement(*points.oriented(points.x, points.y)) | {
        "corrected_rmse": float(np.sqrt(np.mean(errors**2))) if len(errors) else None,
        "uncorrected": len(points) - len(errors),
    }


def like_units(unit: str | None, reference_unit: str | None, slope: float | None) -> bool:
    """Whether reading − reference means anything. `slope` is of reading on reference."""
    if unit and reference_unit:
        return agree(unit, reference_unit)
    return slope is None or 1 / _LIKE_GAIN <= slope <= _LIKE_GAIN


def error_before(
    checks: Mapping[str, Any], unit: str | None, reference_unit: str | None
) -> float | None:
    """The raw readings' root mean square error; None where their unit is not the reference's."""
    found = checks.get("agreement") or {}
    if found.get("rmse") is None or not like_units(unit, reference_unit, found.get("slope")):
        return None
    return float(found["rmse"])


def harm(held: CrossValidation, before: float | None, residuals: Residuals) -> list[str]:
    """A warning if points left out of the fit are further off corrected than raw."""
    if not before or not (after := held.get("rmse")):
        return []
    # Fitting costs a little even where there is nothing to correct, and more with few points.
    if not after > before * (1.02 + 2 * (len(residuals) - residuals.dof) / residuals.dof):
        return []
    return [
        f"The correction makes the error worse: rms {after:.3g} on points left out of the fit, "
        f"against {before:.3g} uncorrected. Try a simpler --model, such as offset, or for a "
        "co-location --direction inverse; or use the readings as they are."
    ]


def raw_agreement(reference: Array, reading: Array) -> Agreement:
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
