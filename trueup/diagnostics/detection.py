"""The least amounts that can be told from none, and measured (ISO 11843-2, DIN 32645)."""

from typing import TypedDict

import numpy as np
from scipy import special

from trueup.correction.budget import budget, effective_dof, total
from trueup.correction.readings import Readings
from trueup.methods.fit import Fit
from trueup.methods.points import Points
from trueup.models.model import Array

#: Where the curve is searched, as shares of the highest reference.
_GRID = np.concatenate([[0.0], np.geomspace(1e-9, 1, 700)])


class DetectionLimit(TypedDict, total=False):
    """The limits are in the reference's unit, and None if they lie beyond the range."""

    warned: bool
    skipped: str
    alpha: float
    beta: float
    critical_reading: float
    decision_limit: float | None
    detection_limit: float | None
    quantification_limit: float | None


def detection_limit(
    points: Points, fit: Fit, alpha: float = 0.05, beta: float = 0.05
) -> DetectionLimit:
    """The limits for one reading.

    alpha, beta: the chances of detecting what is absent, and of missing the detection limit.
    ISO's noncentrality δ is taken as t(1 − α) + t(1 − β), as in DIN 32645.
    """
    low, high = float(points.x.min()), float(points.x.max())
    if points.inverse:
        return {"warned": False, "skipped": "it needs the classical direction"}
    if not (high > 0 and -0.05 * high <= low <= high / 4):
        return {"warned": False, "skipped": "the references do not start near zero"}
    x = high * _GRID
    z = points.typical(len(x))
    f, slope = fit.model.value(x, fit.beta, z), fit.model.slope(x, fit.beta, z)
    parts = budget(fit, x, slope, Readings(reading=f, z=z), inverse=False)
    random, systematic = (total(parts, random=each) + np.zeros(len(x)) for each in (True, False))
    blank = np.sqrt(random[0] + systematic[0])
    if not (np.isfinite(f[0]) and 0 < blank < np.inf):
        return {"warned": False, "skipped": "the curve or its scatter is not defined at zero"}
    dof = min(float(np.ravel(effective_dof(parts))[0]), 1e9)
    t_alpha, t_beta, t_both = special.stdtrit(dof, [1 - alpha, 1 - beta, 1 - alpha / 2])
    signal, critical = np.abs(f - f[0]), t_alpha * blank
    return {
        "warned": False,
        "alpha": alpha,
        "beta": beta,
        "critical_reading": float(f[0] + np.sign(f[-1] - f[0]) * critical),
        "decision_limit": _first(x, signal - critical),
        "detection_limit": _first(x, signal - critical - t_beta * np.sqrt(random + systematic[0])),
        "quantification_limit": _first(x, signal - 3 * t_both * np.sqrt(random + systematic)),
    }


def _first(x: Array, excess: Array) -> float | None:
    """The least x at which `excess` reaches zero."""
    i = int(np.argmax(excess >= 0))
    return float(np.interp(0, excess[i - 1 : i + 1], x[i - 1 : i + 1])) if i else None
