"""Levenberg–Marquardt with variable projection, for models not linear in their parameters.

Parameters that enter linearly are solved for exactly at every trial, so the search moves in the
others alone. That straightens the long curved valleys of exponentials and rational functions.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from trueup.methods.points import Points
from trueup.models.model import Array, Model

_ROUNDING = 8 * np.finfo(float).eps
# The share of the residuals that a further step could explain: the aim, and what is accepted if
# rounding prevails. The remaining error is that share of √n standard errors.
_AIM, _ENOUGH = 1e-9, 1e-6


@dataclass(frozen=True)
class Problem:
    """Minimise Σ ((y − f(x; β)) / sd)² between `low` and `high`, which are equal where held."""

    points: Points
    model: Model
    sd: Array
    low: Array
    high: Array

    @property
    def linear(self) -> NDArray[np.bool_]:
        """The parameters that are solved for, not searched for."""
        unbounded = np.isinf(self.low) & np.isinf(self.high)
        return unbounded & np.array([name in self.model.linear_in for name in self.model.names])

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


@dataclass(frozen=True)
class _Place:
    beta: Array
    residuals: Array
    design: Array
    #: An orthonormal basis of the linear parameters' columns.
    basis: Array
    chi_squared: float


@np.errstate(all="ignore")  # a trial that is not finite is rejected
def descend(problem: Problem, start: Array, steps: int = 400) -> Descent:
    """The nearest minimum downhill of `start`, or how far `steps` steps came."""
    linear, low, high = problem.linear, problem.low, problem.high
    here = _settle(problem, np.clip(start, low, high), linear)
    if here is None:
        return Descent(start, np.inf, False)
    noise = _ROUNDING * float(np.linalg.norm(problem.points.y / problem.sd))
    damping, scale, last = 1e-3, np.zeros(len(start)), np.inf
    for left in range(steps, -1, -1):
        design = here.design - here.basis @ (here.basis.T @ here.design)
        norms, pull = np.linalg.norm(design, axis=0), here.residuals @ design
        blocked = ((here.beta <= low) & (pull <= 0)) | ((here.beta >= high) & (pull >= 0))
        moving = ~linear & ~blocked & (norms > 1e-13 * np.linalg.norm(here.design, axis=0))
        if not moving.any():
            return Descent(here.beta, here.chi_squared, True)
        # A column that has just shrunk must not let its parameter fly off.
        scale = np.maximum(norms, scale / 2)
        u, s, vt = np.linalg.svd(design[:, moving] / scale[moving], full_matrices=False)
        along = np.where(s > 1e-13 * s[0], here.residuals @ u, 0.0)
        size, length = float(np.linalg.norm(along)), np.sqrt(here.chi_squared)
        enough = size <= _ENOUGH * length + 10 * noise
        if size <= _AIM * length + noise / 8 or (enough and size >= last) or not left:
            break
        last = size
        for attempt in range(12):
            beta = here.beta.copy()
            beta[moving] += (along * s / (s**2 + damping)) @ vt / scale[moving]
            trial = _settle(problem, np.clip(beta, low, high), linear)
            if trial and trial.chi_squared <= here.chi_squared + length * noise:
                break
            damping = max(damping, 1e-2 * s[-1] ** 2, 1e-30) * 4 * 2**attempt
        else:
            break
        promised = np.sum(along**2 * (1 - (damping / (s**2 + damping)) ** 2))
        if here.chi_squared - trial.chi_squared + length * noise > promised / 4:
            damping /= 5
        else:  # the step overshot, as it does where the residuals are large
            damping = max(damping, 0.1 * s[-1] ** 2) * 3
        here = trial
    return Descent(here.beta, here.chi_squared, bool(enough))


def _settle(problem: Problem, beta: Array, linear: NDArray[np.bool_]) -> _Place | None:
    """`beta` with its linear parameters at their best; None where the model is not finite."""
    basis = np.empty((len(problem.points), 0))
    if linear.any():
        beta = np.where(linear, 0.0, beta)
        design = problem.design(beta)[:, linear]
        norms = np.linalg.norm(design, axis=0)
        if not np.isfinite(norms).all():
            return None
        norms[norms == 0] = 1.0
        u, s, vt = np.linalg.svd(design / norms, full_matrices=False)
        kept = s > 1e-13 * s[0]
        basis = u[:, kept]
        for _ in range(2):  # the second pass recovers the digits that the first lost to rounding
            beta[linear] += (problem.residuals(beta) @ basis / s[kept]) @ vt[kept] / norms
    residuals, design = problem.residuals(beta), problem.design(beta)
    design[:, problem.low == problem.high] = 0.0
    chi_squared = float(residuals @ residuals)
    if not np.isfinite(chi_squared + np.sum(design**2)):
        return None
    return _Place(beta, residuals, design, basis, chi_squared)
