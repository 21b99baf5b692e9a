"""Estimators that need no known error variances: maximum likelihood, and Barnett's moments.

Maximum likelihood is a one-factor analysis. The m columns have mean a + λ μ and covariance
v² λλ' + diag(ψ), with a = 0 and λ = 1 for the reference. The parameters θ are
(μ, a_1 … a_p, v², λ_1 … λ_p, ψ_0 … ψ_p). Each column is measured from the reference's mean, in
units of its own standard deviation.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from trueup.errors import FitError
from trueup.methods.comparison.estimate import Estimate, Moments
from trueup.models.model import Array

_STEPS = 500
Mask = NDArray[np.bool_]


def maximum_likelihood(moments: Moments) -> Estimate:
    """The estimate, with its covariance from the expected information."""
    model = _Factor(moments)
    theta = model.maximise(model.start(), np.ones(3 * model.m, bool))
    if theta is None:
        raise FitError(
            "The error variances could not be told apart: the fit did not converge. Check that "
            "every instrument follows the reference, add points, or state the ratios."
        )
    m, sd, n = model.m, model.sd, moments.n
    covariance = _inverse(model.derivatives(theta)[1]) / (n - 2)
    unit = sd[1:] / sd[0]
    errors = np.where(theta[2 * m :] > model.floor, theta[2 * m :], 0.0) * sd**2
    se = np.sqrt(np.diag(covariance)[2 * m :]) * sd**2
    slopes = slice(m + 1, 2 * m)
    return Estimate(
        moments,
        beta=theta[slopes] * unit,
        beta_covariance=covariance[slopes, slopes] * np.outer(unit, unit),
        errors=errors,
        errors_dof=2 * (errors / se) ** 2,
        errors_se=se,
        true_variance=float(theta[m] * sd[0] ** 2),
        dof=n - 2.0,
    )


def score_statistic(moments: Moments, instruments: Sequence[int]) -> float:
    """Rao's statistic for α = 0, β = 1 in these instruments; NaN if that fit does not converge."""
    model, k = _Factor(moments), np.asarray(instruments) + 1
    m, theta = model.m, model.start()
    theta[k], theta[m + k] = 0.0, model.sd[0] / model.sd[k]
    # Under the hypothesis, an instrument's whole difference from the reference is its error.
    theta[2 * m + k] += model.mean[k] ** 2 + (theta[m + k] - model.s[0, k]) ** 2
    free = np.ones(3 * m, bool)
    free[k] = free[m + k] = False
    fitted = model.maximise(theta, free)
    if fitted is None:
        return np.nan
    score, information = model.derivatives(fitted)
    keep = ~model.at_floor(fitted)
    return float(moments.n * score[keep] @ _inverse(information[np.ix_(keep, keep)]) @ score[keep])


class _Factor:
    def __init__(self, moments: Moments) -> None:
        self.m, self.sd = moments.p + 1, np.sqrt(np.diag(moments.s))
        self.mean = (moments.mean - moments.mean[0]) / self.sd
        self.s = moments.scaled(self.sd).s
        # What the other columns leave unexplained: no error variance can be larger.
        self.ceiling = 1 / np.diag(np.linalg.inv(self.s))
        self.floor = 1e-8 * self.ceiling

    def start(self) -> Array:
        values, vectors = np.linalg.eigh(self.s)
        axis, psi = vectors[:, -1], self.ceiling * (1 - 1 / self.m)
        v2 = (values[-1] - psi.mean()) * axis[0] ** 2
        return np.r_[self.mean, v2, axis[1:] / axis[0], psi]

    def at_floor(self, theta: Array) -> Mask:
        return np.r_[np.zeros(2 * self.m, bool), theta[2 * self.m :] <= self.floor]

    def maximise(self, theta: Array, free: Mask) -> Array | None:
        """Fisher scoring with step halving; a variance that reaches zero may stay there."""
        loss = self._loss(theta)
        for _ in range(_STEPS):
            try:
                step, gain = self._step(theta, free)
            except np.linalg.LinAlgError:
                return None
            if gain < 1e-14:
                return theta
            for halvings in range(30):
                trial = theta + step / 2**halvings
                trial[2 * self.m :] = np.maximum(trial[2 * self.m :], self.floor)
                if (lower := self._loss(trial)) < loss - 0.2 * gain / 2**halvings:
                    break
            else:
                # Rounding hides any further gain; this much is far below a standard error.
                return theta if gain < 1e-5 else None
            theta, loss = trial, lower
        return None

    def derivatives(self, theta: Array) -> tuple[Array, Array]:
        """The score and the expected information, for one item."""
        m, eye = self.m, np.eye(self.m)
        loading, miss, sigma = self._implied(theta)
        d_mean, d_sigma = np.zeros((3 * m, m)), np.zeros((3 * m, m, m))
        d_mean[0], d_mean[1:m], d_mean[m + 1 : 2 * m] = loading, eye[1:], theta[0] * eye[1:]
        half = theta[m] * eye[1:, :, None] * loading
        d_sigma[m], d_sigma[m + 1 : 2 * m] = np.outer(loading, loading), half + half.mT
        d_sigma[2 * m :] = eye[:, :, None] * eye
        # Whitening first keeps the digits when the errors are tiny beside the range.
        w = np.linalg.inv(np.linalg.cholesky(sigma))
        d_mean, flat = d_mean @ w.T, (w @ d_sigma @ w.T).reshape(3 * m, -1)
        excess = (w @ (self.s + np.outer(miss, miss) - sigma) @ w.T).ravel()
        return d_mean @ w @ miss + flat @ excess / 2, d_mean @ d_mean.T + flat @ flat.T / 2

    def _step(self, theta: Array, free: Mask) -> tuple[Array, float]:
        score, information = self.derivatives(theta)
        floored = self.at_floor(theta)
        moving = free & ~(floored & (score <= 0))
        while True:
            step = np.zeros(len(theta))
            step[moving] = _inverse(information[np.ix_(moving, moving)]) @ score[moving]
            if not (blocked := floored & (step < 0)).any():
                return step, float(step @ score)
            moving &= ~blocked

    def _implied(self, theta: Array) -> tuple[Array, Array, Array]:
        m = self.m
        loading = np.concatenate([[1.0], theta[m + 1 : 2 * m]])
        miss = self.mean - np.concatenate([[0.0], theta[1:m]]) - loading * theta[0]
        return loading, miss, theta[m] * np.outer(loading, loading) + np.diag(theta[2 * m :])

    def _loss(self, theta: Array) -> float:
        """Minus the log-likelihood of one item, up to a constant."""
        _, miss, sigma = self._implied(theta)
        sign, log_det = np.linalg.slogdet(sigma)
        if theta[self.m] <= 0 or sign <= 0:
            return np.inf
        return float(log_det + np.trace(np.linalg.solve(sigma, self.s + np.outer(miss, miss)))) / 2


def _inverse(information: Array) -> Array:
    scale = np.sqrt(np.outer(np.diag(information), np.diag(information)))
    return np.linalg.inv(information / scale) / scale


def method_of_moments(likelihood: Estimate) -> Estimate:
    """β_k = cov(y_k, t_k) / cov(x, t_k), where t_k is a weighted sum of the other instruments.

    Their errors are independent of both x's and y_k's, so they cancel from the ratio. The error
    variances stay those of `likelihood`. With one instrument there is no other, and the moment
    estimate is the maximum-likelihood one.
    """
    moments = likelihood.moments
    s, p = moments.s, moments.p
    if p == 1:
        return likelihood
    # The weights make the sum the same in any units.
    t = np.c_[np.zeros(p), (1 - np.eye(p)) * s[0, 1:] / np.diag(s)[1:]]
    with_x = t @ s[0]
    if not with_x.all():
        raise FitError("Only one instrument follows the reference. Compare that one alone.")
    beta = np.diag(t @ s[:, 1:]) / with_x
    e = np.c_[-beta, np.eye(p)]  # the residuals y_k − β_k x
    cross = e @ s @ t.T
    spread = ((e @ s @ e.T) * (t @ s @ t.T) + cross * cross.T) / np.outer(with_x, with_x)
    return replace(likelihood, beta=beta, beta_covariance=spread / (moments.n - 2))
