"""Estimate scatter that grows with the size of the reading.

With s the size from 0 at the least reading to 1 at the greatest, and r the ratio of the scatter at
the two ends, the variance is σ² (1 + (r − 1) s)², as data sheets add the parts, or σ² (1 + (r² − 1)
s²), as independent errors add. Few points say little about r, and the restricted likelihood often
peaks where the scatter at the low end vanishes. So the variance and the parameters' covariance are
averaged over both laws and all r, weighted by that likelihood.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import special

from trueup.errors import FitError
from trueup.methods.fit import root_of
from trueup.methods.points import Points
from trueup.methods.scatter import Scatter
from trueup.methods.solver import Solution, solve
from trueup.models.model import Array, Model

KINDS = ("constant", "proportional", "both")
_RATIOS = np.geomspace(1, 1000, 61)
#: Each shape's variance as coefficients of 1, s and s², by law and ratio; and their change with r.
_SHAPES = np.array(
    [[(1, 2 * (r - 1), (r - 1) ** 2) for r in _RATIOS], [(1, 0, r**2 - 1) for r in _RATIOS]]
)
_CHANGES = np.array([[(0, r, r * (r - 1)) for r in _RATIOS], [(0, 0, r**2) for r in _RATIOS]])
#: Every so many ratios are tried first, and the others where the deviance is so near the least.
_COARSE, _NEAR = 6, 25.0
#: Constant scatter is common, so it counts as this many ratios. With 1, and 9 standards whose
#: scatter is constant, intervals near zero cover 91%.
_CONSTANT = 8
#: Numbers worked on at once, which bounds the memory.
_BLOCK = 1_000_000


class Shapes(NamedTuple):
    """The fit under each of several shapes, in the basis of an earlier solution's `root`."""

    #: σ² times the shape's coefficients.
    variance: Array
    #: The parameters' distance from the earlier solution's, and their covariance.
    shift: Array
    covariance: Array
    #: −2 log of the restricted likelihood.
    deviance: Array
    #: Jeffreys' prior from that likelihood, which gives no weight to ratios that the campaign's
    #: levels cannot tell apart. With equal weights, the many that leave no scatter would prevail.
    prior: Array

    def weights(self) -> Array:
        weights = np.exp((self.deviance.min() - self.deviance) / 2) * self.prior
        return np.asarray(weights / weights.sum())


def estimate_growth(
    points: Points, model: Model, held: Mapping[str, float], kind: str
) -> tuple[Solution, Array, Scatter]:
    """Reweight until the fit and its scatter agree.

    Returns the solution, each point's standard deviation up to a factor σ, and the scatter. With
    σ² = χ² / dof, σ times the solution's `root` is the root of the parameters' covariance.
    Weights follow the fitted readings: the observed ones would favour points that fell low.
    """
    base = shape = points.relative_sd()
    solution = solve(points, model, shape, held)
    if solution.dof < (1 if kind == "proportional" else 4):
        raise FitError(
            f"Too few points to estimate scatter {kind!r}. Add points, or state the scatter, as "
            "in --u-reading '0.1 + 2%'."
        )
    observed = np.abs(points.x if points.inverse else points.y)
    size = observed  # an unweighted fit is too rough at the low end to start from
    for turn in range(12):
        if turn and not points.inverse:
            size = np.abs(points.y - solution.residuals)
        previous = shape
        if kind == "proportional":
            refuse_zero(points, np.minimum(size, observed))
            shape = 1 / size.max() * size * base
        else:
            scatter = _averaged(_shapes(points, model, solution, size), size, solution.dof)
            shape = np.sqrt(scatter.variance(points.x, size)) / scatter.sds[0] * base
        solution = solve(points, model, shape, held, solution.beta)
        if np.allclose(shape, previous, rtol=1e-3):
            break
    sigma = float(np.sqrt(solution.chi_squared / solution.dof))
    if kind == "proportional":
        gain = float(sigma * (1 / size.max()))
        return solution, shape, Scatter((0.0,), (0.0,), solution.dof, True, relative=gain)
    shapes = _shapes(points, model, solution, size)
    spread = shapes.covariance + shapes.shift[:, :, None] * shapes.shift[:, None, :]
    root = solution.root @ root_of(np.tensordot(shapes.weights(), spread, 1)) / (sigma or 1.0)
    return replace(solution, root=root), shape, _averaged(shapes, size, solution.dof)


def growth_details(scatter: Scatter) -> dict[str, float]:
    """An estimated scatter as a constant part and a share of the reading."""
    return {
        "constant": scatter.sds[0] - scatter.relative * scatter.origin,
        "relative": float(np.hypot(scatter.relative, scatter.quadrature or 0.0)),
    }


def growth_p_value(points: Points, model: Model) -> float:
    """The likelihood-ratio test of constant scatter against scatter that grows."""
    solution = solve(points, model, points.relative_sd(), {})
    if solution.dof < 4 or np.abs(solution.residuals).max() <= 1e-12 * np.abs(points.y).max():
        return 1.0
    size = np.abs(points.x if points.inverse else points.y - solution.residuals)
    deviance = _shapes(points, model, solution, size, laws=1).deviance
    return float(special.chdtrc(1, deviance[0] - deviance.min()) / 2)


def _averaged(shapes: Shapes, size: Array, dof: float) -> Scatter:
    """The mean of the shapes' variances, a + b s + c s², as a `Scatter` has it."""
    (a, b, c), span = shapes.weights() @ shapes.variance, float(np.ptp(size)) or 1.0
    gain = b / 2 / np.sqrt(a)
    return Scatter(
        (0.0,),
        (float(np.sqrt(a)),),
        # The scatter at one level rests on a part of the points. Simulation sets how large a part.
        max(dof / 2, dof - 4),
        pooled=True,
        relative=float(gain / span),
        origin=float(size.min()),
        quadrature=float(np.sqrt(max(c - gain**2, 0.0)) / span),
    )


def _shapes(points: Points, model: Model, solution: Solution, size: Array, laws: int = 2) -> Shapes:
    """The fits of the model, linearised at `solution`, under the shapes that are at all likely.

    Constant scatter is always the first.
    """
    base, dof = points.relative_sd(), solution.dof
    j = model.gradient(points.x, solution.beta, points.z) @ solution.root / base[:, None]
    e, s = solution.residuals / base, (size - size.min()) / (np.ptp(size) or 1.0)
    powers = s ** np.arange(3)[:, None]
    least = (1e-16 * np.abs(points.y).max()) ** 2 or 1e-100  # rounding leaves as much

    def fits(shapes: Array, changes: Array) -> Shapes:
        w = 1 / (shapes @ powers)
        weighted = j.T * w[:, None, :]
        normal = weighted @ j
        inverse = np.linalg.inv(normal)
        shift = np.einsum("kij,kj->ki", inverse, weighted @ e)
        unit = np.maximum(np.sum(w * (e - shift @ j.T) ** 2, axis=1) / dof, least)
        deviance = dof * np.log(unit) - np.log(w).sum(axis=1) + np.linalg.slogdet(normal)[1]
        # The information on r, with G the change of each point's log variance and M = I − H, is
        # tr (GM)² − (tr GM)² / dof.
        g = changes @ powers * w
        free = 1 - np.sum(inverse @ weighted * j.T, axis=1)
        inner = inverse @ (weighted * g[:, None, :] @ j)
        square = np.sum(g**2 * (2 * free - 1), axis=1) + np.einsum("kij,kji->k", inner, inner)
        prior = np.sqrt(np.maximum(square - np.sum(g * free, axis=1) ** 2 / dof, 1e-12))
        prior[shapes[:, 2] == 0] *= _CONSTANT
        return Shapes(unit[:, None] * shapes, shift, unit[:, None, None] * inverse, deviance, prior)

    def under(chosen: NDArray[np.bool_]) -> Shapes:
        shapes, changes = _SHAPES[:laws][chosen], _CHANGES[:laws][chosen]
        step = max(_BLOCK // max(j.size, 1), 1)
        blocks = (fits(shapes[k:][:step], changes[k:][:step]) for k in range(0, len(shapes), step))
        return Shapes(*map(np.concatenate, zip(*blocks, strict=True)))

    index = np.arange(len(_RATIOS))
    coarse = under(np.tile(index % _COARSE == 0, (laws, 1))).deviance.reshape(laws, -1)
    likely = coarse <= coarse.min(axis=1, keepdims=True) + _NEAR
    near = likely[:, index // _COARSE] | likely[:, -(-index // _COARSE)]
    return under(near | (index == 0))


def refuse_zero(points: Points, size: Array) -> None:
    readings = points.x if points.inverse else points.y
    if size.min() <= 1e-9 * size.max() or readings.min() < 0 < readings.max():
        raise FitError(
            f"Row {points.row[size.argmin()]}: the readings reach zero, where proportional "
            "scatter would make a point exact. Use scatter 'both'."
        )
