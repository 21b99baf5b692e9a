"""Minimise a weighted sum of squares: the step that the estimators have in common."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from trueup.errors import FitError
from trueup.methods.points import Points
from trueup.models.model import Array, Model

# Past this condition number (of the scaled design) fewer than four digits are left.
_MAX_CONDITION = 1e12


@dataclass(frozen=True)
class Solution:
    beta: Array
    #: R with R R' = (J' W J)⁻¹; it has one column for each free parameter.
    root: Array
    residuals: Array
    #: Σ (residual / sd)².
    chi_squared: float

    @property
    def dof(self) -> int:
        return len(self.residuals) - self.root.shape[1]


def free_space(model: Model, held: Mapping[str, float]) -> tuple[Array, Array]:
    """(β0, N) such that β0 + N θ keeps the held parameters at their values for every θ."""
    p = len(model.names)
    if not held:
        return np.zeros(p), np.eye(p)
    matrix, fixed = model.reporting(), [model.names.index(name) for name in held]
    values = np.array(list(held.values()), float)
    if np.array_equal(matrix, np.eye(p)):  # keep the parameters apart: their scales may differ
        return matrix[:, fixed] @ values, np.delete(matrix, fixed, axis=1)
    q, r = np.linalg.qr(matrix[fixed].T, mode="complete")
    k = len(fixed)
    return q[:, :k] @ np.linalg.solve(r[:k].T, values), q[:, k:]


def decompose(design: Array, model: Model, free: Array) -> tuple[Array, Array]:
    """(U, R) with `design` R = U orthonormal; refuses parameters that the data cannot separate."""
    norms = np.linalg.norm(design, axis=0)
    norms[norms == 0] = 1.0
    u, s, vt = np.linalg.svd(design / norms, full_matrices=False)
    if len(s) and not s[-1] * _MAX_CONDITION > s[0]:
        share = np.abs(free @ vt[-1])
        tangled = [name for name, w in zip(model.names, share, strict=True) if w > 0.05]
        raise FitError(
            f"The campaign cannot identify {', '.join(tangled)} in {model.spec!r}: it has too few "
            "distinct levels, a covariate does not vary, or two terms say the same thing. Add "
            "levels or drop a term; for powers of large numbers use poly:N, which centres them."
        )
    return u, vt.T / s / norms[:, None]


def solve(points: Points, model: Model, sd: Array, held: Mapping[str, float]) -> Solution:
    """Weighted least squares, where `sd` is each y's standard deviation up to a common factor."""
    beta, free = free_space(model, held)
    if len(points) < free.shape[1]:
        raise FitError(
            f"Too few points: {model.spec!r} has {free.shape[1]} parameters and the campaign has "
            f"{len(points)}. Add points or choose a simpler model."
        )
    gradient = model.gradient(points.x, beta, points.z)
    residuals = points.y - model.value(points.x, beta, points.z)
    undefined = ~np.isfinite(gradient).all(axis=1) | ~np.isfinite(residuals)
    if undefined.any():
        first = int(np.argmax(undefined))
        raise FitError(
            f"{model.spec!r} is not defined at row {points.row[first]} (x = {points.x[first]:g}). "
            "Remove that row or change the model."
        )
    u, root = decompose(gradient @ free / sd[:, None], model, free)
    root = free @ root
    for _ in range(2):  # the second pass recovers the digits that the first lost to rounding
        beta = beta + root @ (u.T @ (residuals / sd))
        residuals = points.y - model.value(points.x, beta, points.z)
    return Solution(beta, root, residuals, float(np.sum((residuals / sd) ** 2)))
