"""Intervals from inverting the prediction band, for where a symmetric one would mislead."""

import numpy as np
from numpy.typing import NDArray

from trueup.methods.fit import Fit, squares
from trueup.models.inversion import bisect
from trueup.models.model import Array, Covariates, take

#: Fieller's g = (t · u(slope) / slope)² above which the slope counts as poorly known.
MAX_G = 0.1
#: The relative change of slope across half the interval above which the curve counts as bent.
MAX_BEND = 0.3


def weak_slope(
    fit: Fit, x: Array, z: Covariates, slope: Array, t: Array, half_width: Array
) -> NDArray[np.bool_]:
    """The rows whose slope is too poorly known, or too changeable, for x ± half_width."""
    model = fit.model
    at = slice(1) if model.straight and not z else slice(None)  # one slope serves every row
    variance = squares((fit.root.T @ model.slope_gradient(x[at], fit.beta, z).T).T)
    sound = t**2 * variance <= MAX_G * slope**2
    if not model.straight:
        for end in (x - half_width, x + half_width):
            sound &= np.abs(model.slope(end, fit.beta, z) / slope - 1) <= MAX_BEND
    return ~sound


def invert_band(
    fit: Fit, x: Array, y: Array, z: Covariates, other: Array, t: Array, span: float
) -> tuple[Array, Array]:
    """The stretch around x whose prediction band holds y; an end is infinite if there is none.

    `other` is all of y's variance except the fitted curve's. For a line this is Fieller's interval.
    """

    def holds(at: Array, rows: NDArray[np.intp]) -> NDArray[np.bool_]:
        here = take(z, rows)
        gap = fit.model.value(at, fit.beta, here) - y[rows]
        variance = other[rows] + squares(fit.loadings(at, here))
        return np.isfinite(gap) & (gap**2 <= t[rows] ** 2 * variance)

    # Both ends are sought in one pass: first the lower ones, then the upper.
    origin, side = np.tile(np.arange(len(x)), 2), np.repeat([-1.0, 1.0], len(x))
    inside, outside, going = x[origin], side * np.inf, np.arange(len(origin))
    for distance in np.geomspace(1e-4, 1e6, 81):
        trial = x[origin[going]] + side[going] * span * distance
        good = holds(trial, origin[going])
        inside[going[good]], outside[going[~good]] = trial[good], trial[~good]
        going = going[good]
        if not len(going):
            break
    closed = np.flatnonzero(np.isfinite(outside))
    outside[closed] = bisect(lambda at: holds(at, origin[closed]), inside[closed], outside[closed])
    return outside[: len(x)], outside[len(x) :]
