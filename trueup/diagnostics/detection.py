"""The least amounts that can be told from none, and measured (ISO 11843-2, DIN 32645)."""

from collections.abc import MutableMapping
from dataclasses import replace
from numbers import Real
from typing import Any, TypedDict

import numpy as np
from scipy import special

from trueup.correction.budget import budget, effective_dof
from trueup.correction.readings import Readings
from trueup.correction.units import has_arbitrary_zero
from trueup.errors import FitError, InputError
from trueup.methods.fit import Fit, squares
from trueup.methods.points import Points
from trueup.methods.scatter_growth import estimate_growth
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
    points: Points, fit: Fit, alpha: float = 0.05, beta: float = 0.05, unit: str | None = None
) -> DetectionLimit:
    """The limits for one reading, from every part of its budget but drift.

    alpha, beta: the chances of detecting what is absent, and of missing the detection limit.
    unit: the reference's.
    ISO's noncentrality δ is taken as t(1 − α) + t(1 − β), as in DIN 32645.
    """
    low, high = float(points.x.min()), float(points.x.max())
    if points.inverse:
        return {"warned": False, "skipped": "it needs the classical direction"}
    if has_arbitrary_zero(unit):
        return {"warned": False, "skipped": f"0 {unit} is not the absence of anything"}
    if not (high > 0 and -0.05 * high <= low <= high / 4):
        return {"warned": False, "skipped": "the references do not start near zero"}
    x = high * _GRID
    z = points.typical(len(x))
    f, slope = fit.model.value(x, fit.beta, z), fit.model.slope(x, fit.beta, z)
    if fit.scatter.relative and not fit.scatter.sds[0] and abs(f[0]) < abs(f[-1]):
        # A share of the reading says nothing of a blank, whose reading is an arbitrary offset.
        if (floored := _with_floor(points, fit)) is None:
            return {"warned": False, "skipped": "proportional scatter does not give a blank's"}
        fit = floored
    parts = budget(fit, x, slope, Readings(reading=f, z=z), inverse=False)
    variance = np.asarray(sum((part.variance for part in parts), np.zeros(len(x))))
    if not (np.isfinite(f[0]) and 0 < variance[0] < np.inf):
        return {"warned": False, "skipped": "the curve or its scatter is not defined at zero"}
    dof = np.minimum(effective_dof(parts), 1e9) + np.zeros(len(x))
    distinct, which = np.unique(dof.round(2), return_inverse=True)  # quantiles are slow
    t_beta, t_both = special.stdtrit(distinct, [[1 - beta], [1 - alpha / 2]])[:, which]
    signal, critical = np.abs(f - f[0]), special.stdtrit(dof[0], 1 - alpha) * np.sqrt(variance[0])
    # A sample is set against the curve's height at zero, so that is where the curve's error counts.
    curve = squares(fit.loadings(x, z))
    against_blank = np.sqrt(variance - curve + curve[0])
    return {
        "warned": False,
        "alpha": alpha,
        "beta": beta,
        "critical_reading": float(f[0] + np.sign(f[-1] - f[0]) * critical),
        "decision_limit": _first(x, signal - critical),
        "detection_limit": _first(x, signal - critical - t_beta * against_blank),
        "quantification_limit": _first(x, signal - 3 * t_both * np.sqrt(variance)),
    }


def chance(options: MutableMapping[str, Any], name: str) -> float:
    """Remove the option `alpha` or `beta` from `options`, and check it."""
    given = options.pop(name, 0.05)
    if not (isinstance(given, Real) and 0 < float(given) <= 0.5):
        raise InputError(f"{name} is {given!r}. Give a chance above 0 and up to 0.5, such as 0.01.")
    return float(given)


def _with_floor(points: Points, fit: Fit) -> Fit | None:
    """`fit` with the scatter and covariance of scatter "both", which estimates a constant part.

    None if the points are too few for that.
    """
    unstated = replace(points, u_x=None, u_y=None, weight=None)
    try:
        solution, _, scatter = estimate_growth(unstated, fit.model, fit.held, "both")
    except FitError:
        return None
    root = solution.root * np.sqrt(solution.chi_squared / solution.dof)
    return replace(fit, scatter=scatter, root=root, root_dof=solution.dof, sensitivity=None)


def _first(x: Array, excess: Array) -> float | None:
    """The least x at which `excess` reaches zero."""
    i = int(np.argmax(excess >= 0))
    return float(np.interp(0, excess[i - 1 : i + 1], x[i - 1 : i + 1])) if i else None
