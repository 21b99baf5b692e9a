"""Estimators for error variances that are φ times known ratios (the reference's ratio is 1).

Dividing each instrument by the root of its ratio gives the paper's case of equal variances.
"""

import numpy as np

from trueup.errors import FitError
from trueup.methods.comparison.estimate import Estimate, Moments
from trueup.models.model import Array

UNRELATED = (
    "The instruments do not follow the reference, so there is no line to estimate. Check that the "
    "columns are the right ones, or compare over a wider range."
)


def corrected_score(moments: Moments, ratios: Array) -> Estimate:
    """The solution of the paper's equations (6) to (8), with its sandwich covariance.

    With β = t Sxy they reduce to a quadratic in t. Its positive root is the one that the paper's
    iteration reaches from the naive fit; the other makes the true values' variance, 1/t, negative.
    """
    s, p = moments.scaled(np.sqrt(ratios)).s, moments.p
    a, b = s[0, 1:] @ s[0, 1:], p * s[0, 0] - np.trace(s[1:, 1:])
    if a == 0:
        raise FitError(UNRELATED)
    root = np.sqrt(b * b + 4 * a * p)
    v2 = (b + root) / (2 * p) if b > 0 else 2 * a / (root - b)  # the form that does not cancel
    beta, phi = s[0, 1:] / v2, s[0, 0] - v2
    bb = beta @ beta
    dof = (moments.n - 2) * (bb + p) ** 2 / (bb**2 + 2 * bb + p)
    return _estimate(moments, ratios, beta, sandwich(beta, phi, v2), phi, v2, dof)


def sandwich(beta: Array, phi: float, v2: float) -> Array:
    """n times the covariance of the corrected-score slopes, for equal error variances."""
    p = len(beta)
    r = (v2 + 2 * p * (p - 1) * phi / (beta @ beta + p) ** 2) / (v2 + phi)
    return phi * (v2 + phi) / v2**2 * (np.eye(p) + r * np.outer(beta, beta))


def maximum_likelihood(moments: Moments, ratios: Array) -> Estimate:
    """The first principal axis; φ is the mean variance along the others."""
    values, vectors = np.linalg.eigh(moments.scaled(np.sqrt(ratios)).s)
    axis, phi, p = vectors[:, -1], values[:-1].mean(), moments.p
    v2 = (values[-1] - phi) * axis[0] ** 2
    if v2 <= 0:
        raise FitError(UNRELATED)
    beta = axis[1:] / axis[0]
    spread = phi * (v2 + phi / (1 + beta @ beta)) / v2**2 * (np.eye(p) + np.outer(beta, beta))
    return _estimate(moments, ratios, beta, spread, phi, v2, p * (moments.n - 2))


def _estimate(
    moments: Moments, ratios: Array, beta: Array, spread: Array, phi: float, v2: float, dof: float
) -> Estimate:
    """Back in the instruments' own units."""
    unit, errors = np.sqrt(ratios[1:]), phi * ratios
    covariance = spread * np.outer(unit, unit) / (moments.n - 2)
    dofs, se = np.full(len(ratios), float(dof)), errors * np.sqrt(2 / dof)
    return Estimate(moments, beta * unit, covariance, errors, dofs, se, float(v2), float(dof))
