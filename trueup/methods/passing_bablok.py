"""Passing and Bablok's line: a median of pair slopes that treats both axes alike."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from trueup.errors import FitError
from trueup.methods.fit import Fit
from trueup.methods.lines import line, median_line
from trueup.methods.lines.line import axis_names
from trueup.methods.lines.median_line import Slope, kendall_p, kendall_score, kendall_sd, plus
from trueup.methods.lines.pair_slopes import PairSlopes, pairs_apart
from trueup.methods.points import Points
from trueup.models.model import Array, Model


def fit(
    points: Points,
    model: Model,
    *,
    ratio: float | None = None,
    equivariant: bool = False,
    level: float = 0.95,
    test_line: Sequence[float] | None = None,
) -> Fit:
    """Fit a line that outliers do not move. A falling line is fitted as its mirror image.

    ratio: the error variance of the reading over the reference's; it only splits the scatter.
    equivariant: take the median of the absolute slopes, which suits any units. The classical
        form, a median shifted by the number of slopes below −1, is for a slope near 1.
    level: of the intervals for the slope and the intercept.
    test_line: the intercept and slope to test; by default y = x.
    """
    given = line.check_options(ratio, level, test_line)
    notes = line.require_line(points, model, "passing-bablok")
    x, y, n = points.x, points.y, len(points)
    sign = -1 if kendall_score(x, y) < 0 else 1
    estimate = partial(_estimate, points, sign, equivariant)
    resample = partial(_resample, x, sign, equivariant)
    slope = estimate(y, level)
    if kendall_p(x, y) > 0.05:
        # Even pure noise has absolute slopes with a well-determined median.
        raise FitError(
            "The line is flat: by Kendall's test the reading does not follow the reference, so it "
            "cannot correct anything. Check the instrument and the columns, or add points over a "
            "wider range."
        )
    b, pairs = slope.value, n * (n - 1) // 2
    covariance, doubts = median_line.covariance(points, slope, level, estimate, resample, pairs)
    notes += doubts + _ratio_warning(points, abs(b), covariance[1, 1], ratio, equivariant)

    # A pair tied in x counts as steep and one tied in y as flat; an excess of either is a bias.
    shift = (pairs_apart(y) - pairs_apart(x)) / _score_sd(n)
    covariance[1, 1] *= 1 + shift**2
    if abs(shift) > 0.5:
        notes += (
            f"Many points share their {axis_names(points)[int(shift < 0)]}, which makes this "
            f"method's slope too {'steep' if shift > 0 else 'flat'} by about {abs(shift):.2g} "
            "standard errors. The covariance allows for it, the slope interval does not. For "
            "repeated standards use the method 'theil' or 'deming'.",
        )

    residuals = plus(y, -given[0] - given[1] * x)
    along = plus(y, (given[1] if equivariant else sign) * x)
    details = {
        "equivariant": bool(equivariant),
        "pairs": slope.count,
        "level": level,
        "slope_interval": [slope.low, slope.high],
        "intercept_interval": _intercept_interval(points, slope, level),
        "line_test": median_line.line_test(given, residuals, kendall_p(along, residuals), level),
    }
    return median_line.median_fit(points, model, b, covariance, ratio, details, notes)


def _score_sd(n: int) -> float:
    """Passing and Bablok make no allowance for ties."""
    return kendall_sd(np.arange(float(n)))


def _estimate(points: Points, sign: int, equivariant: bool, y: Array, level: float) -> Slope:
    x, y = points.x, sign * y
    if equivariant:
        slopes, count = PairSlopes(x, y, absolute=True), pairs_apart(x + 1j * y)
    else:
        # The shifted order runs from −1 up through the vertical and on to −1 from below. That is
        # the plain order of the slopes against x + y, where those of exactly −1 drop out.
        # Either y or −x will do as the height; the smaller keeps more digits.
        slopes = PairSlopes(plus(y, x), y if np.ptp(y) < np.ptp(x) else -x)
        count = slopes.count
    r = median_line.kendall_rank(count, _score_sd(len(x)), level)
    ranks = median_line.ranks(count, r, points, level)
    values = np.full(4, np.inf)
    if ranks[-1] < slopes.count:
        i, j = slopes.pairs(ranks)
        np.divide(y[j] - y[i], x[j] - x[i], out=values, where=x[i] != x[j])
    low, first, second, high = (np.abs(values) if equivariant else values).tolist()
    if not -1 < high < np.inf:
        raise FitError(
            "The slope has no upper limit: too many pairs of points are vertical, because they "
            f"share their {axis_names(points)[0]} or the scatter is as wide as the range. Use the "
            "method 'theil' or 'deming', or calibrate at more levels."
        )
    # The geometric mean gives the same line when the axes change places.
    value = float(np.sqrt(first * second)) if equivariant else (first + second) / 2
    low, high = sorted([sign * low, sign * high])
    return Slope(sign * value, low, high, level, count)


def _resample(x: Array, sign: int, equivariant: bool, samples: Array) -> Array:
    """The slope of each row of `samples`, from all of its pairs."""
    i, j = np.nonzero(x[:, None] < x)
    slopes = (samples[:, j] - samples[:, i]) / (sign * (x[j] - x[i]))
    slopes = np.abs(slopes) if equivariant else np.where(slopes < -1, np.inf, slopes)
    # Vertical pairs come last. Half of all pairs may be among them only in a refused campaign.
    return sign * median_line.middle(slopes, min(len(x) * (len(x) - 1) // 2, 2 * len(i) - 1))


def _intercept_interval(points: Points, slope: Slope, level: float) -> list[float] | None:
    """The intercepts at the slope's limits. With x on both sides of zero that would shrink to
    nothing, so the sign test's limits are given instead."""
    if points.x.min() < 0 < points.x.max():
        return median_line.intercept_limits(points, slope, level)["intercept_interval"]
    return sorted(float(np.median(points.y - b * points.x)) for b in (slope.low, slope.high))


def _ratio_warning(
    points: Points, b: float, variance: float, ratio: float | None, equivariant: bool
) -> tuple[str, ...]:
    """The slope is unbiased where σy² = w b σx², with w = b if equivariant and else 1."""
    if b == 0:
        return ()
    w, s2 = b if equivariant else 1.0, line.residual_variance(points, 0.0, b)
    # With no ratio the worse extreme is assumed, so the threshold for a warning is twice as high.
    extremes = [(0.0, s2), (s2 / b**2, 0.0)]
    shares = extremes if ratio is None else [line.split(points, b, s2, ratio)]
    bias = max(abs(vy - w * b * vx) for vx, vy in shares) / ((w + b) * np.var(points.x, ddof=1))
    if bias <= max(np.sqrt(variance) * (1 if ratio is None else 0.5), 1e-12 * b):
        return ()
    return (
        "This method assumes that the reading and the reference are about equally precise. "
        f"{'If they are not,' if ratio is None else 'At this ratio'} the slope may be off by "
        f"{100 * bias / b:.2g}%. Use the method 'deming' with a ratio.",
    )
