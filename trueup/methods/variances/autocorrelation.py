"""How long a campaign's residuals remember each other."""

import numpy as np

from trueup.models.model import Array

_MIN_PAIRS = 20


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
