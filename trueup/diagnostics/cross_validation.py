"""How well the calibration corrects points that it was not fitted on, without refitting.

With Q the orthonormal design and Q_b its rows in a fold, leaving the fold out changes its
residuals w_b to w_b + Q_b (I − Q_b'Q_b)⁻¹ Q_b'w_b. That is exact for weighted least squares on a
model linear in its parameters, and a first-order approximation for any other fit.
"""

from typing import TypedDict

import numpy as np
from scipy import special

from trueup.diagnostics.residuals import Labels, Residuals, labels, timed
from trueup.models.model import Array

LEVEL = 0.95
_BLOCKS, _FEWEST_FOR_BLOCKS = 10, 30


class CrossValidation(TypedDict, total=False):
    """`rmse` is in the reference's unit, and `response_rmse` in that of the model's response."""

    warned: bool
    skipped: str
    by: str
    folds: int
    n: int
    rmse: float
    response_rmse: float
    level: float
    coverage: float | None


def cross_validation(residuals: Residuals, stated: bool = False) -> CrossValidation:
    """The held-out error, and the share of held-out points inside their 95% interval.

    stated: `residuals.sd` is absolute, so the intervals do not rest on the remaining residuals.
    """
    points, n = residuals.points, len(residuals)
    if residuals.dof < 2:
        return {"warned": False, "skipped": "too few points beyond the model's parameters"}
    held = None
    if points.series is not None and (folds := labels(points.series)).max() > 0:
        by, held = "series", _leave_folds_out(residuals, folds)
    elif timed(points) and n >= _FEWEST_FOR_BLOCKS:
        folds = np.arange(n) * _BLOCKS // n
        by, held = "time block", _leave_folds_out(residuals, folds)
    if held is None:
        by, folds = "point", np.arange(n)
        free = np.where(residuals.leverage < 1 - 1e-8, 1 - residuals.leverage, np.nan)
        held = residuals.w / free, 1 / free, residuals.w**2 / free
    error, spread, lost = held
    known = np.isfinite(error)
    dof = residuals.dof - np.bincount(folds)
    if stated:
        limit = np.full(len(dof), special.ndtri((1 + LEVEL) / 2) ** 2)
    else:
        distinct, which = np.unique(dof, return_inverse=True)
        t = special.stdtrit(distinct, (1 + LEVEL) / 2)[which]
        limit = t**2 * np.maximum(residuals.rss - lost, 0) / dof
    bound = limit[folds] * spread
    judged = known & np.isfinite(bound) & (stated or not residuals.exact)
    response = (error * residuals.sd)[known]
    reference = response if points.inverse else response / residuals.slope[known]
    return {
        "warned": False,
        "by": by,
        "folds": len(dof),
        "n": int(known.sum()),
        "rmse": float(np.sqrt(np.mean(reference**2))),
        "response_rmse": float(np.sqrt(np.mean(response**2))),
        "level": LEVEL,
        "coverage": float(np.mean((error**2 <= bound)[judged])) if judged.any() else None,
    }


def poor_coverage(report: CrossValidation) -> list[str]:
    """A warning if far fewer held-out points are covered than chance explains."""
    coverage, n = report.get("coverage"), report.get("n", 0)
    if coverage is None or coverage >= 0.8 or n < _FEWEST_FOR_BLOCKS:
        return []
    # The level is strict because the misses within one fold are not independent.
    if special.bdtr(round(coverage * n), n, LEVEL) > 1e-6:
        return []
    return [
        f"Only {coverage:.0%} of points fall inside their 95% interval when their {report['by']} "
        "is left out of the fit. Try a simpler --model or --method series, or extend the campaign."
    ]


def _leave_folds_out(residuals: Residuals, folds: Labels) -> tuple[Array, Array, Array] | None:
    """Held-out residuals, their variance factors, and each fold's share of the sum of squares.

    None if the model cannot be fitted without one of the folds.
    """
    q, w = residuals.basis.T, residuals.w
    k, count = len(q), int(folds.max()) + 1
    rest, pull = np.empty((count, k, k)), np.empty((count, k))
    for i in range(k):
        pull[:, i] = np.bincount(folds, q[i] * w)
        for j in range(i + 1):
            rest[:, i, j] = rest[:, j, i] = (i == j) - np.bincount(folds, q[i] * q[j])
    if k and np.linalg.eigvalsh(rest).min() < 1e-8:
        return None
    inverse = np.linalg.inv(rest)
    shift = np.einsum("bij,bj->bi", inverse, pull)
    error, spread = w.copy(), np.ones(len(w))
    for i in range(k):
        error += q[i] * shift[folds, i]
        for j in range(i + 1):
            spread += (1 if i == j else 2) * q[i] * q[j] * inverse[folds, i, j]
    return error, spread, np.bincount(folds, w * error).astype(np.float64)
