"""Barnett's moment estimator, which needs no knowledge of the error variances."""

from dataclasses import replace

import numpy as np

from trueup.errors import FitError
from trueup.methods.comparison.estimate import Estimate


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
