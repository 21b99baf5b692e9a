"""The lowest minimum of a fit that is not linear in its parameters.

`descend` goes from one start to the nearest minimum. `lowest` finds the starts, so that the user
need not give any: a named curve brings its own trial values, and a formula gets a seeded search
over the sizes that its parameters could have, given those of x, y and the covariates.
"""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from itertools import combinations_with_replacement

import numpy as np
from numpy.typing import NDArray

from trueup.methods.fit import squares
from trueup.methods.points import Points
from trueup.models.curves import guesses
from trueup.models.model import Array, Model, take

_ROUNDING = 8 * np.finfo(float).eps
# Shares of the residuals that a further step could explain. Below `_AIM` no descent is begun, and
# below `_ENOUGH` one has converged: the parameters are within that share of √n standard errors.
# Below `_NEAR`, Gauss–Newton steps may finish a descent, and they polish it down to `_EXACT`.
_EXACT, _AIM, _ENOUGH, _NEAR = 1e-10, 1e-7, 1e-6, 1e-2
_FINISHING, _POLISHING = 6, 20
# The search looks at no more points than this; the final descent uses them all.
_POINTS = 256
_TRIALS, _FAMILIES, _ROUNDS, _STAGES = 240, 4, 5, 10


@dataclass(frozen=True)
class Problem:
    """Minimise Σ ((y − f(x; β)) / sd)² between `low` and `high`, which are equal where held."""

    points: Points
    model: Model
    sd: Array
    low: Array
    high: Array

    @cached_property
    def linear(self) -> NDArray[np.bool_]:
        """The parameters that are solved for, not searched for."""
        unbounded = np.isinf(self.low) & np.isinf(self.high)
        return unbounded & np.array([name in self.model.linear_in for name in self.model.names])

    @cached_property
    def searched(self) -> NDArray[np.bool_]:
        """The parameters that are neither solved for nor held."""
        return ~self.linear & (self.low < self.high)

    def residuals(self, beta: Array) -> Array:
        return (self.points.y - self.model.value(self.points.x, beta, self.points.z)) / self.sd

    def design(self, beta: Array) -> Array:
        return self.model.gradient(self.points.x, beta, self.points.z) / self.sd[:, None]


@dataclass(frozen=True)
class Descent:
    beta: Array
    #: Infinite if the model is not defined at the start.
    chi_squared: float
    converged: bool


@np.errstate(all="ignore")  # a trial that is not finite is rejected
def descend(problem: Problem, start: Array, steps: int = 400, polish: bool = True) -> Descent:
    """The nearest minimum downhill of `start`, or the place reached after `steps` trials.

    SciPy moves the searched parameters, and the linear ones are solved for at every trial
    (variable projection). Without that it stalls in the long curved valley of a nearly straight
    exponential, or of a logistic whose standards stop short of its plateau.
    """
    from scipy.optimize import least_squares, lsq_linear  # slow to load, and a line needs neither

    asked, start, searched = start, np.clip(start, problem.low, problem.high), problem.searched
    # SciPy's tolerances suit numbers near 1, so each parameter is measured in its starting size.
    # One that a bound has cut to zero keeps the size that was asked for.
    unit = np.abs(np.select([start != 0, asked != 0], [start, asked], 1.0))[searched]
    low, high = problem.low[searched] / unit, problem.high[searched] / unit
    noise = _ROUNDING * float(np.linalg.norm(problem.points.y / problem.sd))

    @lru_cache(maxsize=2)
    def at(*values: float) -> tuple[Array, Array, Array]:
        beta = start.copy()
        beta[searched] = unit * values
        beta, residuals, jacobian = _project(problem, beta)
        return beta, residuals, jacobian * unit

    def remaining(values: Array) -> tuple[Array, float, float]:
        """The Gauss–Newton step within the bounds, what it explains, and the residuals' length."""
        _, residuals, jacobian = at(*values)
        length = float(np.linalg.norm(residuals)) or 1.0
        if not (norms := np.linalg.norm(jacobian, axis=0)).any():
            return np.zeros(len(values)), 0.0, length
        norms[norms == 0] = 1.0
        room = (low - values) * norms / length, (high - values) * norms / length
        step = lsq_linear(jacobian / norms, -residuals / length, room, "bvls").x * length / norms
        return step, float(np.linalg.norm(jacobian @ step)), length

    def polished(values: Array, step: Array, size: float, length: float) -> Array:
        """Take steps while they shrink: χ² alone places a minimum to only half the digits."""
        for _ in range(_POLISHING):
            trial, last = np.clip(values + step, low, high), size
            if size <= _EXACT * length + noise or not np.isfinite(at(*trial)[1]).all():
                break
            step, size, length = remaining(trial)
            if size >= last:
                break
            values = trial
        return values

    path = [start[searched] / unit]
    if not np.isfinite(at(*path[0])[1]).all():
        return Descent(start, np.inf, False)
    step, size, length = remaining(path[0])
    if size > _AIM * length + noise:
        with suppress(ValueError):  # SciPy's step is not finite, so the descent ends where it is
            least_squares(
                lambda values: at(*values)[1],
                path[0],
                lambda values: at(*values)[2],
                (low, high),
                ftol=1e-15,
                xtol=1e-15,
                gtol=None,
                x_scale="jac",
                max_nfev=steps,
                callback=lambda values: path.append(values),
            )
    # SciPy also stops where a parameter is running off to infinity, so convergence is tested here.
    # And where large terms cancel, rounding hides the last gains in χ² from it, but not the step.
    values = path[-1]
    for _ in range(_FINISHING):
        beta, residuals, _ = at(*values)
        if not np.isfinite(residuals).all():
            break
        step, size, length = remaining(values)
        if size <= _ENOUGH * length + 10 * noise:
            if polish:
                beta, residuals, _ = at(*polished(values, step, size, length))
            return Descent(beta, float(residuals @ residuals), True)
        if size > _NEAR * length:
            break
        values = np.clip(values + step, low, high)
    beta, residuals, _ = at(*path[-1])
    return Descent(beta, float(residuals @ residuals), False)


def _project(problem: Problem, beta: Array) -> tuple[Array, Array, Array]:
    """`beta` with its linear parameters at their best, the residuals, and their Jacobian.

    The Jacobian is by the searched parameters. The residuals are infinite where it is undefined.
    """
    linear, n = problem.linear, len(problem.points)
    basis, undefined = np.empty((n, 0)), (beta, np.full(n, np.inf), np.zeros((n, 1)))
    if linear.any():
        beta = np.where(linear, 0.0, beta)
        design = problem.design(beta)[:, linear]
        norms = np.linalg.norm(design, axis=0)
        if not np.isfinite(norms).all():
            return undefined
        norms[norms == 0] = 1.0
        u, s, vt = np.linalg.svd(design / norms, full_matrices=False)
        kept = s > 1e-13 * s[0]
        basis = u[:, kept]
        for _ in range(2):  # the second pass recovers the digits that the first lost to rounding
            beta[linear] += (problem.residuals(beta) @ basis / s[kept]) @ vt[kept] / norms
    residuals, design = problem.residuals(beta), problem.design(beta)[:, problem.searched]
    if not np.isfinite(residuals @ residuals + np.sum(design**2)):
        return undefined
    jacobian = basis @ (basis.T @ design) - design
    # A column that the linear parameters can stand in for is left with only rounding errors.
    jacobian[:, squares(jacobian.T) <= 1e-26 * squares(design.T)] = 0.0
    return beta, residuals, jacobian


@np.errstate(all="ignore")  # most trials are far off, and many overflow
def lowest(problem: Problem) -> Descent:
    """The best descent. The user's start wins unless another is better by more than the noise."""
    model, n = problem.model, len(problem.points)
    few = problem
    if n > _POINTS:
        rows = np.sort(np.random.default_rng(0).choice(n, _POINTS, replace=False))
        few = replace(problem, points=problem.points.take(rows), sd=problem.sd[rows])
    given = np.array([model.start.get(name, np.nan) for name in model.names])
    given = np.where(problem.low == problem.high, problem.low, given)
    searched = problem.searched
    if not searched.any():
        return descend(problem, np.nan_to_num(given))

    found, stages = [], _STAGES
    if np.isfinite(given[searched]).all():
        found.append(descend(problem, np.nan_to_num(given)))
        stages = 1 if found[0].converged else _STAGES
    elif np.isfinite(given[searched]).any():
        found.append(descend(problem, _explore(few, given, stages).beta))
    found.append(descend(problem, _explore(few, np.where(searched, np.nan, given), stages).beta))
    best = _choose(found, 1 / max(n - len(given), 1), problem)
    return replace(best, beta=_oriented(problem, best.beta, given)) if best.converged else best


def _oriented(problem: Problem, beta: Array, given: Array) -> Array:
    """The same curve, with the signs and the order of `given`; positive where that is NaN.

    A width may have either sign, and two decays may change places. Such minima are equally low,
    so rounding would otherwise decide which of them is reported.
    """
    residuals, sign = problem.residuals(beta), np.nan_to_num(given, nan=1.0)
    noise = _ROUNDING * np.linalg.norm(problem.points.y / problem.sd)
    same = _EXACT * np.linalg.norm(residuals) + 10 * noise
    for i, j in combinations_with_replacement(np.flatnonzero(problem.searched), 2):
        trial = beta.copy()
        trial[[i, j]] = -beta[i] if i == j else beta[[j, i]]
        wrong = beta[i] * sign[i] < 0 if i == j else (beta[i] - beta[j]) * (given[i] - given[j]) < 0
        if wrong:
            trial, moved, _ = _project(problem, np.clip(trial, problem.low, problem.high))
            if np.linalg.norm(moved - residuals) <= same:
                beta = trial
    return beta


def _choose(found: list[Descent], margin: float, problem: Problem) -> Descent:
    """The first that converged with χ² within `margin` of the least; failing that, the least."""
    best = min(found, key=lambda descent: descent.chi_squared)
    rounding = 1e-28 * np.sum((problem.points.y / problem.sd) ** 2)
    limit = best.chi_squared * (1 + margin) + rounding
    return next((d for d in found if d.converged and d.chi_squared <= limit), best)


def _explore(problem: Problem, given: Array, stages: int) -> Descent:
    """Descend from the most promising trials; `given` is NaN where a value is wanted."""
    points, model = problem.points, problem.model
    named = guesses(model.spec, points.x, points.y, points.inverse)
    found = []
    if named is not None:
        count = len(next(iter(named.values())))
        trials = np.array([named.get(name, np.ones(count)) for name in model.names]).T
        trials = np.clip(np.where(np.isnan(given), trials, given), problem.low, problem.high)
        # A curve has no trial values for its linear parameters, so bounded ones start as if free.
        freed = problem.searched & np.isnan(given) & np.isin(model.names, model.linear_in)
        low, high = np.where(freed, -np.inf, problem.low), np.where(freed, np.inf, problem.high)
        loose = replace(problem, low=low, high=high)
        for start in trials[np.argsort(_misfit(loose, trials))[:3]]:
            begin = _project(loose, start)[0] if freed.any() else start
            found.append(descend(problem, begin, 100, polish=False))
            if found[0].converged and not model.bounds:
                return found[0]
    else:
        rng, leader = np.random.default_rng(0), None
        for _ in range(stages):
            starts = _search(problem, given, leader, rng)
            found += [descend(problem, start, 25, polish=False) for start in starts]
            found.sort(key=lambda descent: descent.chi_squared)
            # Few parameters are settled once separate families agree; many take every stage.
            agreed = found[3].chi_squared <= found[0].chi_squared * (1 + 1e-6)
            if agreed and np.sum(~problem.linear) <= 3:
                break
            leader = found[0].beta
    return _choose(found, 1e-9, problem)


def _search(
    problem: Problem, given: Array, leader: Array | None, rng: np.random.Generator
) -> list[Array]:
    """The best trial of each of several families, which evolve apart so that they stay diverse.

    Half of the families begin from parts of `leader`, the best fit so far, if there is one.
    """
    wanted = np.isnan(given) & ~problem.linear
    trials = np.where(np.isnan(given), _draw(problem, rng), given)
    if leader is not None:
        kept = rng.random(trials.shape) < 0.6
        kept[kept[:, wanted].all(axis=1)] = kept[_TRIALS // 2 :] = False
        trials = np.where(kept, leader, trials)
    families = np.arange(_FAMILIES)
    for _ in range(min(_ROUNDS, 2 * int(wanted.sum()) - 1)):
        trials = np.clip(trials, problem.low, problem.high)
        misfit = _misfit(problem, trials).reshape(_FAMILIES, -1)
        best = trials.reshape(*misfit.shape, -1)[families, misfit.argmin(axis=1)]
        parents = np.repeat(best, misfit.shape[1], axis=0)
        nudged = parents * np.exp(rng.normal(0, 0.3, parents.shape))
        others = np.where(rng.random(parents.shape) < 0.6, _draw(problem, rng), nudged)
        changed = wanted & (rng.random(parents.shape) < 1.5 / wanted.sum())
        changed[:: misfit.shape[1]] = False
        trials = np.where(changed, others, parents)
    return list(best)


def _draw(problem: Problem, rng: np.random.Generator) -> Array:
    """Random parameters: pure numbers, places along x, and sizes made of the data's units."""
    points, shape = problem.points, (_TRIALS, len(problem.low))
    x, y = np.abs(points.x).max() or 1.0, np.abs(points.y).max() or 1.0
    span = np.ptp(points.x) or 1.0
    sizes = [1.0, 1.0, 1.0, x, span / 10, 1 / x, 1 / span, 1 / span, x**-2, x**-3, x**2, y, 1 / y]
    sizes += [y / x, x / y]
    for values in points.z.values():
        size = np.abs(values).max() or 1.0
        sizes += [size, 1 / size, 1 / size]
    trials = rng.choice(sizes, shape) * 10 ** rng.normal(0, 0.7, shape)
    trials *= rng.choice([1.0, 1.0, -1.0], shape)
    trials = np.where(rng.random(shape) < 0.2, rng.choice(points.x, shape), trials)
    low, high = problem.low, problem.high
    inside = np.where(np.isfinite(low), low + np.abs(trials), high - np.abs(trials))
    inside = np.where(np.isfinite(high - low), low + (high - low) * rng.random(shape), inside)
    return np.where((trials < low) | (trials > high), inside, trials)


def _misfit(problem: Problem, trials: Array) -> Array:
    """Each trial's χ² once its linear parameters are at their best; infinite where undefined."""
    points, linear, n = problem.points, problem.linear, len(problem.points)
    # A formula works row by row, so one call serves every trial at every point.
    rows = np.tile(np.arange(n), len(trials))
    beta = np.repeat(np.where(linear, 0.0, trials).T, n, axis=1)
    x, z = points.x[rows], take(points.z, rows)

    def curves() -> Array:
        return problem.model.value(x, beta, z).reshape(-1, n) / problem.sd

    base, basis = curves(), list[Array]()
    residuals = points.y / problem.sd - base
    for k in np.flatnonzero(linear):  # Gram–Schmidt, on all trials at once
        beta[k] = 1.0
        column = curves() - base
        beta[k] = 0.0
        whole = np.linalg.norm(column, axis=1, keepdims=True)
        for unit in basis:
            column -= unit * np.sum(unit * column, axis=1, keepdims=True)
        rest = np.linalg.norm(column, axis=1, keepdims=True)
        basis.append(column / np.where(rest > 1e-7 * whole, rest, np.inf))
        residuals -= basis[-1] * np.sum(basis[-1] * residuals, axis=1, keepdims=True)
    return np.nan_to_num(np.sum(residuals**2, axis=1), nan=np.inf, posinf=np.inf)
