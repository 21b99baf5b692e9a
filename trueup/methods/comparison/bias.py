"""Tests of "no bias" (α = 0, β = 1) and of the model itself."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from trueup.methods.comparison import free_variances, known_ratios
from trueup.methods.comparison.estimate import Estimate, Moments
from trueup.models.model import Array


class Outcome(NamedTuple):
    """A test's result."""

    statistic: float
    dof: int
    p_value: float


def _chi2(statistic: float, dof: int) -> Outcome:
    return Outcome(float(statistic), dof, float(special.chdtrc(dof, max(statistic, 0.0))))


def _distance(vector: Array, covariance: Array) -> float:
    return float(vector @ np.linalg.solve(covariance, vector))


def null_variance(moments: Moments, ratios: Array, with_means: bool = False) -> float:
    """φ under "no bias". The paper leaves out the squared differences of the means."""
    s, d = moments.s, moments.mean[1:] - moments.mean[0]
    differences = np.diag(s)[1:] + s[0, 0] - 2 * s[0, 1:] + with_means * d**2
    return float(np.sum(differences / ratios[1:]) / np.sum(1 + 1 / ratios[1:]))


def with_known_ratios(
    moments: Moments, ratios: Array, with_means: bool = False
) -> tuple[Outcome, Outcome]:
    """The paper's Wald and score tests, its equations (11) and (13)."""
    fit, unit = known_ratios.corrected_score(moments, ratios), np.sqrt(ratios[1:])
    n, p, sxx, null = moments.n, moments.p, moments.s[0, 0], 1 / unit
    phi = null_variance(moments, ratios, with_means)
    if sxx - phi < fit.true_variance / 2:
        # A gross bias, counted as error, leaves no variance for the true values, and the paper's
        # statistics then fall to zero or below. The unrestricted φ is as valid under "no bias".
        phi = fit.errors[0]
    v2 = sxx - phi
    d = (moments.mean[1:] - moments.mean[0]) / unit
    level = _distance(d, phi * (np.eye(p) + np.outer(null, null)))
    spread = known_ratios.sandwich(null, phi, v2)
    wald = level + _distance(fit.beta / unit - null, spread)
    score = level + _distance(moments.s[0, 1:] / unit / v2 - null, spread)
    return _chi2(n * wald, 2 * p), _chi2(n * score, 2 * p)


def with_free_variances(fit: Estimate, instruments: Sequence[int]) -> tuple[Outcome, Outcome]:
    """Wald's and Rao's tests from the likelihood."""
    dof = 2 * len(instruments)
    score = free_variances.score_statistic(fit.moments, instruments)
    return _chi2(_at_estimate(fit, instruments), dof), _chi2(score, dof)


def f_test(fit: Estimate, instruments: Sequence[int]) -> Outcome:
    """Wald's test with the estimate's own covariance, allowing for the few points behind it."""
    dof = 2 * len(instruments)
    statistic = _at_estimate(fit, instruments) / dof
    return Outcome(statistic, dof, float(special.fdtrc(dof, fit.dof, statistic)))


def _at_estimate(fit: Estimate, instruments: Sequence[int]) -> float:
    k, block = list(instruments), np.ix_(instruments, instruments)
    d = fit.moments.mean[1:] - fit.moments.mean[0]
    level = _distance(d[k], fit.level_covariance[block])
    return level + _distance(fit.beta[k] - 1, fit.beta_covariance[block])


def model_test(likelihood: Estimate, free: bool) -> Outcome | None:
    """The likelihood ratio against any covariance at all; None if the model can fit any."""
    moments, m = likelihood.moments, likelihood.moments.p + 1
    dof = m * (m + 1) // 2 - (2 * m if free else m + 1)
    if dof == 0:
        return None
    quotient = np.linalg.solve(likelihood.implied(), moments.s)
    return _chi2(moments.n * (np.trace(quotient) - np.linalg.slogdet(quotient)[1] - m), dof)
