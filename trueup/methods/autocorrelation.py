"""Autocorrelated residuals: their correlation time, and a covariance that allows for them."""

from dataclasses import replace

import numpy as np

from trueup.errors import FitError
from trueup.methods.fit import Fit, root_of, squares
from trueup.methods.points import Points
from trueup.models.model import Array

_MIN_PAIRS = 20
_MIN_POINTS = 20


def correlation_time(time: Array | None, residuals: Array) -> float | None:
    """τ in seconds, for a correlation of exp(−Δt/τ); None where none is evident.

    It comes from neighbours that are one usual step apart, so gaps in the record do no harm.
    """
    if time is None:
        return None
    known = np.isfinite(time)
    times, group = np.unique(time[known], return_inverse=True)
    if len(times) <= _MIN_PAIRS:
        return None
    e = np.bincount(group, residuals[known]) / np.bincount(group)
    e -= e.mean()
    gaps = np.diff(times)
    step = float(np.quantile(gaps, 0.5, method="lower"))
    near = np.abs(gaps - step) <= step / 2
    before, after = e[:-1][near], e[1:][near]
    size = np.sqrt(np.sum(before**2) * np.sum(after**2))
    if len(before) < _MIN_PAIRS or size == 0:
        return None
    rho = float(before @ after / size)
    if rho < 2.33 / np.sqrt(len(before)):  # one-sided, at 1%
        return None
    rho = min(rho + (1 + 3 * rho) / len(before), 1 - 1 / len(before))  # the estimate runs low
    return float(-gaps[near].mean() / np.log(rho))


def allow_for_autocorrelation(points: Points, fit: Fit, sd: Array) -> Fit:
    """`fit` with a covariance that allows for autocorrelated residuals.

    It is a sandwich whose filling is the equal-weighted cosine estimate: the scores, in order of
    time, are projected on the ν slowest cosines, which gives ν degrees of freedom. It assumes no
    law for the correlation, only that the campaign is much longer than the correlation time.

    sd: the standard deviations that `fit.root` rests on.
    """
    from scipy.fft import dct

    n, p = len(points), fit.root.shape[1]
    if n < max(_MIN_POINTS, 4 * p):
        raise FitError(
            f"Too few points to allow for autocorrelation: {n}, of {max(_MIN_POINTS, 4 * p)} "
            "needed. Add points, or leave the option out."
        )
    order = (
        np.argsort(points.row) if points.time is None else np.argsort(points.time, kind="stable")
    )
    residuals = points.y - fit.model.value(points.x, fit.beta, points.z)
    if not residuals.any():
        return fit
    e, u = (residuals / sd)[order], (fit.loadings(points.x, points.z) / sd[:, None])[order]
    rho = float(np.clip(e[1:] @ e[:-1] / (e @ e), 1e-6, 1 - 1 / n))
    # Only cosines much slower than the correlation see all of it.
    supported = min(0.4 * n ** (2 / 3), -0.15 * n * np.log(rho))
    dof = int(max(supported, p + 1, 4))
    projections = dct(u * e[:, None], axis=0, norm="ortho")[1 : dof + 1]
    # Even those see a little less than the whole; by how much follows from the first lag.
    seen = (1 - rho) ** 2 / (1 - 2 * rho * np.cos(np.pi * np.arange(1, dof + 1) / n) + rho**2)
    filling = projections.T @ projections * n / np.sum(seen)
    # The fit has absorbed the share tr(filling) of the residuals' variance, not p of it.
    absorbed = (e @ e + np.trace(filling)) / n / (e @ e / (n - p))
    filling *= max(absorbed, 1.0)

    scatter, warnings = fit.scatter, fit.warnings
    if np.isfinite(scatter.dof):
        independent = max(scatter.dof * (1 - rho**2) / (1 + rho**2), 2)
        scatter = replace(scatter.scaled(absorbed), dof=independent, pooled=False)
    if supported < max(dof, 10):
        warnings += (
            f"The campaign lasts only about {-n * np.log(rho):.0f} correlation times, so even "
            "the covariance that allows for autocorrelation may be too small. Run it for longer.",
        )
    root = fit.root @ root_of(filling)
    widening = np.sqrt(np.mean(squares(u @ root_of(filling))) / np.mean(squares(u)))
    details = {**fit.details, "autocorrelated": {"dof": dof, "widening": widening}}
    return replace(
        fit, root=root, root_dof=dof, scatter=scatter, details=details, warnings=warnings
    )
