"""Theil's line: the median of the slopes between pairs of points (Hemelrijk, §9)."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from trueup.methods.fit import Fit
from trueup.methods.lines import median_line
from trueup.methods.lines.line import ascending, check_options, order_warning, require_line
from trueup.methods.lines.median_line import Slope, kendall_p, kendall_sd, plus, ranks, sign_p
from trueup.methods.lines.pair_slopes import Index, PairSlopes, pairs_apart
from trueup.methods.points import Points
from trueup.models.model import Array, Model


def fit(
    points: Points,
    model: Model,
    *,
    ratio: float | None = None,
    incomplete: bool = False,
    level: float = 0.95,
    test_line: Sequence[float] | None = None,
) -> Fit:
    """Fit a line that outliers do not move. Pairs that share their x are left out.

    ratio: the error variance of the reading over the reference's; it only splits the scatter.
    incomplete: pair the i-th point of the lower half with the i-th of the upper half, instead of
        every point with every other. The errors then need only be symmetric, not all alike.
    level: of the intervals for the slope and the intercept.
    test_line: the intercept and slope to test; by default y = x.
    """
    given = check_options(ratio, level, test_line)
    notes = require_line(points, model, "theil")
    x, y = points.x, points.y
    residuals = plus(y, -given[0] - given[1] * x)
    if incomplete:
        i, j = _across_halves(x, y)
        estimate, pairs = partial(_incomplete, points, i, j), len(x)
        slope_p = sign_p(residuals[j] - residuals[i])
    else:
        estimate, pairs = partial(_complete, points), len(x) * (len(x) - 1) // 2
        slope_p = kendall_p(x, residuals)

    def resample(samples: Array) -> Array:
        left, right = (i, j) if incomplete else np.nonzero(x[:, None] < x)
        slopes = (samples[:, right] - samples[:, left]) / (x[right] - x[left])
        return median_line.middle(slopes, len(left))

    slope = estimate(y, level)
    b = slope.value
    covariance, doubts = median_line.covariance(points, slope, level, estimate, resample, pairs)
    details = {
        "incomplete": bool(incomplete),
        "pairs": slope.count,
        "level": level,
        "slope_interval": [slope.low, slope.high],
        **median_line.intercept_limits(points, slope, level),
        "line_test": median_line.line_test(given, residuals, slope_p, level),
    }
    notes += doubts + order_warning(points, b, float(np.sqrt(covariance[1, 1])), ratio)
    return median_line.median_fit(points, model, b, covariance, ratio, details, notes)


def _complete(points: Points, y: Array, level: float) -> Slope:
    """All pairs, with Kendall's limits in the normal approximation."""
    count = pairs_apart(points.x)
    r = median_line.kendall_rank(count, kendall_sd(points.x), level)
    low, *middle, high = PairSlopes(points.x, y).at(ranks(count, r, points, level)).tolist()
    return Slope(sum(middle) / 2, low, high, level, count)


def _incomplete(points: Points, i: Index, j: Index, y: Array, level: float) -> Slope:
    """Pairs that share no point, so that the sign test gives exact limits."""
    slopes = np.sort((y[j] - y[i]) / (points.x[j] - points.x[i]))
    r, reached = median_line.sign_rank(len(slopes), level)
    low, *middle, high = slopes[ranks(len(slopes), r, points, level)].tolist()
    return Slope(sum(middle) / 2, low, high, reached, len(slopes))


def _across_halves(x: Array, y: Array) -> tuple[Index, Index]:
    """The i-th point of each half; with an odd number the middle one is left out."""
    order, m = ascending(x, y), len(x) // 2
    i, j = order[:m], order[-m:]
    return i[x[i] < x[j]], j[x[i] < x[j]]
