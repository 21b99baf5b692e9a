"""What Theil's and Passing and Bablok's methods share: a line from a median of pair slopes.

Its limits come from inverting Kendall's test and the sign test, which are at the end of this file.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from trueup.errors import FitError
from trueup.methods.fit import Fit
from trueup.methods.lines.line import (
    LineDetails,
    LineTest,
    axis_names,
    bootstrap,
    line_fit,
    residual_variance,
)
from trueup.methods.lines.pair_slopes import inversions, pairs_apart
from trueup.methods.points import Points
from trueup.models.model import Array, Model

#: Pair slopes that a bootstrap may compute; a campaign too large for that is treated analytically.
_RESAMPLED = 400_000
_FEWEST_DRAWS, _MOST_DRAWS = 200, 1000
_USUAL = 0.95


@dataclass(frozen=True)
class Slope:
    value: float
    low: float
    high: float
    #: The level that the limits reach, which whole ranks may put above the one asked for.
    level: float
    #: The number of pair slopes behind it.
    count: int


def median_fit(
    points: Points,
    model: Model,
    b: float,
    covariance: Array,
    ratio: float | None,
    details: Mapping[str, Any],
    notes: tuple[str, ...],
) -> Fit:
    """The `Fit` of the line of slope b that has as many points above it as below."""
    if details["intercept_interval"] is None:
        notes += (
            "There are too few points for an interval on the intercept at this level. Add points "
            "or lower the level.",
        )
    a, centre = float(np.median(points.y - b * points.x)), float(points.x.mean())
    return line_fit(points, model, a, b, covariance, ratio, details, warnings=notes, centre=centre)


def ranks(count: int, r: int, points: Points, level: float) -> list[int]:
    """The places, from 0, of the r-th of `count` slopes, the middle two, and the r-th last.

    With an odd count the middle one is given twice. r is below 1 where even the extreme slopes do
    not reach `level`, and the campaign is then refused.
    """
    if r < 1:
        raise FitError(
            f"Too few points for a {100 * level:.6g}% interval on the slope: {len(points)} points "
            f"at {len(np.unique(points.x))} values of the {axis_names(points)[0]} cannot reach "
            "that level by this method. Add points, lower the level, or use the method 'deming'."
        )
    return [r - 1, (count - 1) // 2, count // 2, count - r]


def middle(rows: Array, count: int) -> Array:
    """Each row's median, as if it were padded to `count` values with very large ones."""
    return np.sort(rows, axis=1)[:, [(count - 1) // 2, count // 2]].mean(axis=1)


def intercept_limits(points: Points, slope: Slope, level: float) -> LineDetails:
    """The sign test's limits for the intercept, over every slope within the slope's limits.

    Both intervals hold at once with probability `joint_level` or more (Hemelrijk, equation 42).
    """
    r, reached = sign_rank(len(points), level)
    if r < 1:
        return {"intercept_interval": None, "joint_level": None}
    heights = points.y - np.outer([slope.low, slope.high], points.x)
    low, high = np.sort(heights.min(axis=0))[r - 1], np.sort(heights.max(axis=0))[-r]
    return {"intercept_interval": [float(low), float(high)], "joint_level": slope.level * reached}


def line_test(
    line: tuple[float, float], residuals: Array, slope_p: float, level: float
) -> LineTest:
    """Join a test of the slope and the sign test on the residuals, by Bonferroni's rule."""
    p = min(1.0, 2 * min(slope_p, sign_p(residuals)))
    return {"intercept": line[0], "slope": line[1], "p_value": p, "rejected": p <= 1 - level}


def covariance(
    points: Points,
    slope: Slope,
    level: float,
    estimate: Callable[[Array, float], Slope],
    resample: Callable[[Array], Array],
    pairs: int,
) -> tuple[Array, tuple[str, ...]]:
    """The covariance of the line's height at the mean of x and its slope, with any warnings.

    estimate: the method, from y and a level, which gave `slope` at `level`.
    resample: its slopes alone, for y with a row for each draw, from `pairs` pairs a row.
    """
    x, y = points.x - points.x.mean(), points.y
    line = np.array([np.median(y - slope.value * x), slope.value])
    step = _rounding(points, slope.value)
    smooth, stuck = slope, np.zeros(2)
    if step:
        # On a grid a median sticks to a round value however many points there are. Spreading
        # each y over its step frees it, and the distance that it moves counts as error.
        y = y + step * np.random.default_rng(0).uniform(-0.5, 0.5, len(y))
        smooth = estimate(y, level)
        stuck = line - [np.median(y - smooth.value * x), smooth.value]

    if pairs * _FEWEST_DRAWS <= _RESAMPLED:

        def refit(samples: Array) -> tuple[Array, Array]:
            slopes = resample(samples)
            return np.median(samples - slopes[:, None] * x, axis=1), slopes

        draws = min(_RESAMPLED // (2 * pairs), _MOST_DRAWS)
        spread = Points(points.x, y, points.row)
        lines = bootstrap(spread, 0.0, smooth.value, refit, max(draws, _FEWEST_DRAWS))
        if not np.isfinite(lines).all():
            raise FitError("The slope is too poorly known to correct with. Add levels or points.")
        own = np.cov(lines.T)
    else:
        own = _from_limits(x, y, smooth if level == _USUAL else estimate(y, _USUAL))

    notes = _uneven_scatter(points, slope.value)
    if step and (slope.low == slope.high or np.any(stuck**2 > 4 * np.diag(own))):
        notes += (
            f"The {axis_names(points)[1]} is rounded to steps of about {step:.3g}, so the medians "
            "stick to round values and the slope and intercept intervals are too narrow. The "
            "covariance allows for it. Record more digits, or use the method 'deming'.",
        )
    return own + np.outer(stuck, stuck), notes


def _from_limits(x: Array, y: Array, slope: Slope) -> Array:
    """Variances from the widths of the rank intervals, which need no error law.

    The slope depends on the order of the errors and the height on their signs, so for errors
    that are alike along the line the two are uncorrelated.
    """
    r, reached = sign_rank(len(x), _USUAL)
    heights = np.sort(y - slope.value * x)
    widths = np.array([heights[-r] - heights[r - 1], slope.high - slope.low])
    return np.diag((widths / (2 * special.ndtri((1 + np.array([reached, slope.level])) / 2))) ** 2)


def _rounding(points: Points, slope: float) -> float:
    """The step to which y is rounded, or 0 if it is too fine to move a median."""
    values, sd = np.unique(points.y), np.sqrt(residual_variance(points, 0.0, slope))
    gap = float(np.diff(values).min())
    step = gap if len(values) < 0.9 * len(points) else 0.0
    for power in 10.0 ** (np.floor(np.log10(gap * 1.001)) - np.arange(4)):
        if np.abs(values / power - np.round(values / power)).max() < 1e-6:
            step = max(step, float(power))
            break
    # Rounding alone scatters by step / √12, so a wider gap is the spacing of the standards.
    step = min(step, float(np.sqrt(12) * sd))
    return step if step > max(sd / np.sqrt(len(points)), 1e-12 * np.abs(values).max()) else 0.0


def _uneven_scatter(points: Points, slope: float) -> tuple[str, ...]:
    residuals = points.y - slope * points.x
    sizes = np.abs(residuals - np.median(residuals))
    ends = [float(third.mean()) for third in np.array_split(sizes, 3)[::2]]
    if max(ends) <= max(1.5 * min(ends), 1e-12 * np.abs(points.y).max()):
        return ()
    if kendall_p(points.x, sizes) > 0.01:
        return ()
    return (
        "The scatter changes with the level, but this method gives every reading the same, so "
        "intervals are too narrow at one end. Use the method 'deming' with weighted, or 'york'.",
    )


def kendall_score(u: Array, v: Array) -> int:
    """Kendall's S: the pairs that rise less those that fall."""
    falling = inversions(np.argsort(v[np.lexsort((v, u))], kind="stable"))
    return pairs_apart(u) + pairs_apart(v) - pairs_apart(u + 1j * v) - 2 * falling


def kendall_sd(u: Array) -> float:
    """The standard deviation of S between u, which may have ties, and continuous noise."""
    sizes = np.append(len(u), np.unique(u, return_counts=True)[1]).astype(float)
    terms = sizes * (sizes - 1) * (2 * sizes + 5) / 18
    return float(np.sqrt(terms[0] - terms[1:].sum()))


def kendall_p(u: Array, v: Array) -> float:
    """The two-sided p-value of no trend in v along u. Ties in v make it err large."""
    excess = abs(kendall_score(u, v)) - 1
    return 2 * float(special.ndtr(-excess / kendall_sd(u))) if excess > 0 else 1.0


def kendall_rank(count: int, sd: float, level: float) -> int:
    """r for which the r-th of `count` slopes from each end bound the slope; below 1 if none do.

    This is the normal approximation. It errs wide at 95% and 99%; at 90% it can fall just short.
    """
    return round(float(count - special.ndtri((1 + level) / 2) * sd) / 2)


def sign_p(values: Array) -> float:
    """The two-sided p-value of a median of zero."""
    above, below = int(np.sum(values > 0)), int(np.sum(values < 0))
    if above == below:
        return 1.0
    return min(1.0, 2 * float(special.bdtr(min(above, below), above + below, 0.5)))


def sign_rank(m: int, level: float) -> tuple[int, float]:
    """r for which the r-th of m values from each end bound their median, and the level reached.

    The chance of a miss is 2^(1−m) Σ_{j<r} C(m, j). r is 0 if m is too small for the level.
    """
    misses = 2 * special.bdtr(np.arange(m // 2), m, 0.5)
    r = int(np.sum(misses <= 1 - level))
    return r, 1 - float(misses[r - 1]) if r else 1.0


def plus(y: Array, term: Array) -> Array:
    """y + term, with the ties and zeros restored that binary fractions lose (0.1 + 0.2 ≠ 0.3)."""
    values = np.append(0.0, y + term)
    grain = np.append(0.0, 2e-15 * (np.abs(y) + np.abs(term)))
    order = np.argsort(values)
    steps = np.diff(values[order]) > np.maximum(grain[order][1:], grain[order][:-1])
    first = np.append(True, steps)
    values[order] = values[order][first][np.cumsum(first) - 1]
    return np.where(values[1:] == values[0], 0.0, values[1:])
