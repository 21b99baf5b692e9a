"""Weighted least squares and the test of its χ², which several estimators share."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from trueup.errors import FitError
from trueup.methods.fit import Fit
from trueup.methods.nonlinear import Problem, descend, lowest
from trueup.methods.points import Points
from trueup.methods.scatter import Scatter
from trueup.models.model import Array, Model

# Past this condition number (of the scaled design) fewer than four digits are left.
_MAX_CONDITION = 1e12
UNUSED_WEIGHTS = "The weight column is not used, because uncertainties are stated. Drop one."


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
    """(β0, N) such that β0 + N θ keeps held and fixed parameters at their values for every θ."""
    p, held = len(model.names), {**model.fixed, **held}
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
            "levels, drop a term or hold a parameter (fixed). If one of these is meant to be a "
            "column, check its spelling; for powers of large numbers use poly:N."
        )
    return u, vt.T / s / norms[:, None]


def within_bounds(model: Model, beta: Array, root: Array) -> Array:
    """The shortest w for which `beta` + `root` w keeps to the model's bounds.

    With `beta` a free minimum and `root` its covariance's root, that is the bounded minimum.
    """
    if not model.bounds:
        return np.zeros(root.shape[1])
    low, high = _limits(model, {})
    matrix = model.reporting()
    values, moves = matrix @ beta, matrix @ root
    # Each bound as a row of G w ≥ h: a least-distance problem, whose dual is non-negative.
    g, h = np.vstack([moves, -moves]), np.concatenate([low - values, values - high])
    norms = np.linalg.norm(g, axis=1)
    real = np.isfinite(h) & (norms > 0) & np.tile([n not in model.fixed for n in model.names], 2)
    g, h = g[real] / norms[real, None], h[real] / norms[real]
    if not (h > 0).any():
        return np.zeros(root.shape[1])
    from scipy.optimize import nnls

    system = np.vstack([g.T, h / h.max()])
    active = nnls(system, np.eye(len(system))[-1])[0] > 0
    return np.linalg.lstsq(g[active], h[active])[0]


def solve(
    points: Points, model: Model, sd: Array, held: Mapping[str, float], start: Array | None = None
) -> Solution:
    """Weighted least squares, where `sd` is each y's standard deviation up to a common factor.

    held: parameters to hold, besides the model's `fixed` ones.
    start: an earlier solution's `beta`, which spares a nonlinear model its search.

    A parameter that ends on a bound keeps its share of the covariance: the data, not the bound,
    say how well it is known.
    """
    beta, free = free_space(model, held)
    if len(points) < free.shape[1]:
        raise FitError(
            f"Too few points: {model.spec!r} has {free.shape[1]} parameters and the campaign has "
            f"{len(points)}. Add points or choose a simpler model."
        )
    converged = True
    if not model.linear:
        problem = Problem(points, model, sd, *_limits(model, {**model.fixed, **held}))
        found = None if start is None else descend(problem, start)
        if found is None or not found.converged:
            found = lowest(problem)
        beta, converged = found.beta, found.converged
    gradient = model.gradient(points.x, beta, points.z)
    if not model.linear:  # a held parameter's derivative may be undefined, and is not needed
        gradient[:, ~free.any(axis=1)] = 0.0
    residuals = points.y - model.value(points.x, beta, points.z)
    undefined = ~np.isfinite(gradient).all(axis=1) | ~np.isfinite(residuals)
    if undefined.any():
        first = int(np.argmax(undefined))
        hint = "" if model.linear else ", or give starting values at which it is defined"
        raise FitError(
            f"{model.spec!r} is not defined at row {points.row[first]} (x = {points.x[first]:g}). "
            f"Remove that row or change the model{hint}."
        )
    design = gradient @ free / sd[:, None]
    if not converged:
        raise _no_convergence(model, beta, design, free)
    u, root = decompose(design, model, free)
    root = free @ root
    if model.linear:
        for _ in range(2):  # the second pass recovers the digits that the first lost to rounding
            beta = beta + root @ (u.T @ (residuals / sd))
            beta = beta + root @ within_bounds(model, beta, root)
            residuals = points.y - model.value(points.x, beta, points.z)
    return Solution(beta, root, residuals, float(np.sum((residuals / sd) ** 2)))


def _limits(model: Model, held: Mapping[str, float]) -> tuple[Array, Array]:
    """Each reported parameter's lowest and highest value."""
    ends = {**model.bounds, **{name: (value, value) for name, value in held.items()}}
    low, high = np.array([ends.get(name, (-np.inf, np.inf)) for name in model.names], float).T
    return low, high


def _no_convergence(model: Model, beta: Array, design: Array, free: Array) -> FitError:
    """Name the parameters along the flattest direction, which is where a descent wanders off."""
    with np.errstate(all="ignore"):
        unit = np.nan_to_num(design / np.linalg.norm(design, axis=0))
    share = np.abs(free @ np.linalg.svd(unit, full_matrices=False)[2][-1:].T).sum(axis=1)
    loose = [f"{n} = {b:.4g}" for n, b, w in zip(model.names, beta, share, strict=True) if w > 0.05]
    return FitError(
        f"The fit of {model.spec!r} did not converge: it was still moving at {', '.join(loose)}. "
        "The campaign may not show enough of the curve: widen its range, hold a parameter (fixed), "
        "give start or bounds, or choose a simpler model."
    )


def reference_errors_matter(points: Points, fit: Fit) -> bool:
    """Whether u_x, carried through the curve, is too large for x to be taken as exact."""
    if points.u_x is None:
        return False
    carried = fit.model.slope(points.x, fit.beta, points.z) * points.u_x
    # An estimated σ is one reading's, and a stated one a point's.
    repeats = points.repeats if points.u_y is None else 1.0
    return bool(np.sqrt(np.mean(repeats * carried**2)) > fit.sigma / 3)


def with_reference_scatter(points: Points, fit: Fit) -> Fit:
    """Note the stated u_reference along the range, which a new point has and a reading has not."""
    u_reference, _ = points.oriented(points.u_x, points.u_y)
    if u_reference is None:
        return fit
    knots = Scatter.through(points.x, u_reference)
    noted = {"levels": knots.levels, "sds": knots.sds}
    return replace(fit, details={**fit.details, "u_reference": noted})


def chi_squared_test(chi_squared: float, dof: float) -> tuple[dict[str, float], tuple[str, ...]]:
    """Details and warnings for a fit whose uncertainties were stated; none if it has no `dof`."""
    if dof <= 0:
        return {}, ()
    p = float(special.chdtrc(dof, chi_squared))
    details = {"chi_squared": chi_squared, "chi_squared_p": p}
    if p >= 0.01:
        return details, ()
    return details, (
        f"χ² is {chi_squared:.4g} on {dof:g} degrees of freedom: the residuals are "
        f"{np.sqrt(chi_squared / dof):.2g} times the stated uncertainties, so the intervals are "
        "too narrow. Check the model and the points, or state larger uncertainties.",
    )
