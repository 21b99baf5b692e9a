"""Estimate scatter that grows with the size of the reading."""

from collections.abc import Mapping

import numpy as np
from scipy import special

from trueup.errors import FitError
from trueup.methods.fit import squares
from trueup.methods.points import Points
from trueup.methods.scatter import Scatter
from trueup.methods.solver import Solution, solve
from trueup.models.model import Array, Model

KINDS = ("constant", "proportional", "both")
# Candidates for the scatter at the largest reading over that at the smallest.
_RATIOS = np.geomspace(1, 1000, 61)


def estimate_growth(
    points: Points, model: Model, held: Mapping[str, float], kind: str
) -> tuple[Solution, Array, Scatter]:
    """Reweight until the fit and its scatter agree.

    Returns the solution, each point's standard deviation up to the factor σ, and the scatter.
    Weights follow the fitted readings: the observed ones would favour points that fell low.
    """
    shape = np.ones(len(points))
    solution = solve(points, model, shape, held)
    if solution.dof < (1 if kind == "proportional" else 4):
        raise FitError(
            f"Too few points to estimate scatter {kind!r}. Add points, or state the scatter, as "
            "in --u-reading '0.1 + 2%'."
        )
    observed = np.abs(points.x if points.inverse else points.y)
    size, origin = observed, 0.0  # an unweighted fit is too rough at the low end to start from
    for _ in range(12):
        if kind == "proportional":
            _refuse_zero(points, np.minimum(size, observed))
            floor, gain = 0.0, 1 / size.max()
        else:
            origin = float(size.min())
            gain = (_ratio(points, model, solution, size - origin)[0] - 1) / (np.ptp(size) or 1.0)
            floor = 1.0
        previous, shape = shape, floor + gain * (size - origin)
        solution = solve(points, model, shape, held, solution.beta)
        if np.allclose(shape, previous, rtol=1e-3):
            break
        size = observed if points.inverse else np.abs(points.y - solution.residuals)
    sigma = float(np.sqrt(solution.chi_squared / solution.dof))
    # Two fitted numbers describe the scatter, so at any one level it rests on half the points.
    dof = solution.dof if kind == "proportional" else solution.dof / 2
    scatter = Scatter(
        (0.0,), (sigma * floor,), dof, True, relative=float(sigma * gain), origin=origin
    )
    return solution, shape, scatter


def growth_p_value(points: Points, model: Model) -> float:
    """The likelihood-ratio test of constant scatter against scatter that grows."""
    solution = solve(points, model, np.ones(len(points)), {})
    if solution.dof < 4 or np.abs(solution.residuals).max() <= 1e-12 * np.abs(points.y).max():
        return 1.0
    size = np.abs(points.x if points.inverse else points.y - solution.residuals)
    return float(special.chdtrc(1, _ratio(points, model, solution, size - size.min())[1]) / 2)


def _ratio(points: Points, model: Model, solution: Solution, rise: Array) -> tuple[float, float]:
    """The ratio with the highest restricted likelihood, and the deviance that it saves.

    The model is linearised at `solution`.
    """
    design = model.gradient(points.x, solution.beta, points.z) @ solution.root
    share = rise / (rise.max() or 1.0)

    def deviance(ratio: float) -> float:
        sd = 1 + (ratio - 1) * share
        j, e = design / sd[:, None], solution.residuals / sd
        normal, score = j.T @ j, j.T @ e
        rest = squares((e - j @ np.linalg.solve(normal, score))[None])[0]
        spread = 2 * np.sum(np.log(sd)) + np.linalg.slogdet(normal)[1]
        return float(solution.dof * np.log(max(rest, 1e-300)) + spread)

    coarse = 6 * int(np.argmin([deviance(ratio) for ratio in _RATIOS[::6]]))
    best = float(min(_RATIOS[max(coarse - 5, 0) : coarse + 6], key=deviance))
    return best, max(deviance(1.0) - deviance(best), 0.0)


def _refuse_zero(points: Points, size: Array) -> None:
    readings = points.x if points.inverse else points.y
    if size.min() <= 1e-9 * size.max() or readings.min() < 0 < readings.max():
        raise FitError(
            f"Row {points.row[size.argmin()]}: the readings reach zero, where proportional "
            "scatter would make a point exact. Use scatter 'both'."
        )
