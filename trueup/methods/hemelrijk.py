"""Hemelrijk's line through two far points, with regions that hold for any error law (§8).

At the true slope β the values y − β x are exchangeable, so the anchors' ranks among them are drawn
at random. A slope is rejected when those ranks lie too far apart, which is the paper's strip
holding too many points. Where several points share an anchor's reference, none is picked: their
centroid and their mean rank stand in for the single point's.
"""

from collections.abc import Sequence
from functools import lru_cache
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray
from scipy import special

from trueup.errors import FitError, InputError
from trueup.methods.fit import Fit
from trueup.methods.lines import line
from trueup.methods.lines.contrast import Mask
from trueup.methods.points import Points
from trueup.models.model import Array, Model

#: The most pairs of an anchor point with a point that are formed.
_MAX_PAIRS = 4_000_000
_PERMUTATIONS = 20_000
#: Up to this many points, the joint region's outline has all its corners.
_MAX_OUTLINED = 100


def fit(
    points: Points,
    model: Model,
    *,
    anchors: Sequence[float] | None = None,
    ratio: float | None = None,
    level: float = 0.95,
    test_line: Sequence[float] | None = None,
) -> Fit:
    """Fit the line through the anchors.

    anchors: the reference values of two points, chosen before looking at the readings; by default
        the lowest and the highest.
    ratio: the error variance of the reading over the reference's. It splits the scatter and does
        not move the line.
    level: the least level of the slope's region. The intercept's interval and the test of a line
        hold at `joint_level`, which is kept at `level` where the number of points allows.
    test_line: the intercept and slope of a line to test; by default y = x.
    """
    a0, b0 = line.check_options(ratio, level, test_line)
    warnings = line.require_line(points, model, "hemelrijk")
    x, y, n = points.x, points.y, len(points)
    reference = y if points.inverse else x
    low, high = _anchors(reference, anchors)
    start, run = float(x[low].mean()), float(x[high].mean() - x[low].mean())
    if run == 0:
        raise FitError("The anchors have the same reading, so the line is flat. Choose others.")
    slope = float(y[high].mean() - y[low].mean()) / run
    intercept = float(y[low].mean()) - slope * start

    limit, p1 = _rank_limit(n, int(low.sum()), int(high.sum()), level)
    region = _slope_region(x, y, low, high, limit)
    hull = [region[0][0], region[-1][1]]
    # The intercept gets the risk that the slope leaves, and at least a tenth of the whole.
    k, p2 = _sign_limit(n, max(1 - level / (1 - p1), (1 - level) / 10))
    rounding = 1e-13 * (np.abs(y).max() + abs(b0) * np.abs(x).max())
    heights, slack = np.sort(y - b0 * x), rounding / abs(run)
    accepted = heights[k] - rounding <= a0 <= heights[-1 - k] + rounding and any(
        lo - slack <= b0 <= hi + slack for lo, hi in region
    )
    intercepts, joint_level = _intercept_interval(x, y, hull, k), (1 - p1) * (1 - p2)
    details = {
        "anchors": [float(reference[low][0]), float(reference[high][0])],
        "level": level,
        "slope_region": region,
        "slope_interval": hull,
        "slope_level": 1 - p1,
        "intercept_interval": intercepts,
        "joint_level": joint_level,
        "joint_region": line.JointRegion(
            level=joint_level,
            slopes=hull,
            intercepts=intercepts,
            outlines=[_outline(x, y, ends, k) for ends in region if np.isfinite(hull).all()],
        ),
        "line_test": {"intercept": a0, "slope": b0, "rejected": not accepted},
    }

    # Residuals about the anchors' line would count its error twice. Those of least squares are
    # independent of it, so that Student's t applies to corrected readings.
    moments = np.cov(x, y)
    variance = line.residual_variance(points, 0.0, moments[0, 1] / moments[0, 0])
    first, second = variance / low.sum(), variance / high.sum()
    covariance = np.array([[first, -first / run], [-first / run, (first + second) / run**2]])
    if not np.isfinite(hull).all():
        warnings += ("The slope's region is unbounded. Choose anchors nearer the ends.",)
    if anchors is None and ratio is not None and slope != 0:
        of_reference, _ = points.oriented(*line.split(points, slope, variance, ratio))
        warnings += _doubtful_ends(reference, of_reference)
    return line.line_fit(
        points, model, intercept, slope, covariance, ratio, details,
        warnings=warnings, centre=start, variance=variance,
    )  # fmt: skip


def _anchors(reference: Array, anchors: Sequence[float] | None) -> tuple[Mask, Mask]:
    """The points at the lower anchor and at the higher."""
    wanted = (reference.min(), reference.max()) if anchors is None else line.number_pair(anchors)
    if wanted is None:
        raise InputError(f"anchors are two reference values, such as (0, 100), not {anchors!r}.")
    found = []
    for value in sorted(wanted):
        nearest = reference[np.argmin(np.abs(reference - value))]
        if abs(nearest - value) > 1e-9 * np.ptp(reference):
            raise InputError(
                f"anchors: no point has the reference {value:.15g}; the nearest is "
                f"{nearest:.15g}. Give the reference values of two of the campaign's points."
            )
        found.append(reference == nearest)
    low, high = found
    if (low & high).any():
        raise InputError(f"anchors must be two different reference values, not {anchors!r}.")
    if (shared := int(np.sum(low | high))) * len(reference) > _MAX_PAIRS:
        raise FitError(
            f"Too many points for method 'hemelrijk': {shared} at the anchors times "
            f"{len(reference)} in all is over {_MAX_PAIRS:,}. Use 'wald' or 'bartlett'."
        )
    return low, high


def _rank_limit(n: int, low: int, high: int, level: float) -> tuple[float, float]:
    """The least distance between the anchors' ranks that rejects a slope, and its chance p1."""
    distances, chances = _rank_law(n, low, high)
    rare = np.flatnonzero(chances <= 1 - level + 1e-12)
    if not len(rare):
        raise FitError(
            f"Too few points for level {level:g}: with these {n} the region of method 'hemelrijk' "
            f"reaches at most {1 - chances[-1]:.4g}. Add points, or lower the level."
        )
    return float(distances[rare[0]]), float(chances[rare[0]])


@lru_cache(maxsize=8)
def _rank_law(n: int, low: int, high: int) -> tuple[Array, Array]:
    """The distances between the mean ranks, times low · high, and the chance of each or more."""
    if low == high == 1:
        m = np.arange(n - 2.0, -1, -1)
        return n - 1 - m, (m + 1) * (m + 2) / (n * (n - 1))  # equation 35
    rng, weights = np.random.default_rng(0), np.repeat([-high, low], [low, high])
    drawn = [weights @ rng.choice(n, low + high, replace=False) for _ in range(_PERMUTATIONS)]
    distances, count = np.unique(np.abs(drawn), return_counts=True)
    return distances, (np.cumsum(count[::-1])[::-1] + 1) / (_PERMUTATIONS + 1)


def _slope_region(x: Array, y: Array, low: Mask, high: Mask, limit: float) -> list[list[float]]:
    """The closed intervals of slopes at which the anchors' ranks are less than `limit` apart.

    An anchor's rank changes only at the slope that joins it to another point, and then by one.
    """
    ends = low | high
    weight = np.where(high, low.sum(), -high.sum())[ends, None]
    dx, dy = x[ends, None] - x, y[ends, None] - y
    apart = dx != 0
    steepest = np.sum(weight * np.sign(np.where(apart, dx, dy))) / 2  # as the slope → −∞
    cuts, at = np.unique(dy[apart] / dx[apart], return_inverse=True)
    between = steepest - np.cumsum(np.r_[0, np.bincount(at, (weight * np.sign(dx))[apart])])

    # The slopes fall into open stretches and the cuts between them, where tied ranks are shared.
    distance = np.empty(2 * len(cuts) + 1)
    distance[::2], distance[1::2] = between, (between[:-1] + between[1:]) / 2
    kept = np.abs(distance) < limit
    kept[1::2] |= kept[:-1:2] | kept[2::2] | (between[:-1] * between[1:] < 0)
    edges = np.flatnonzero(np.diff(np.r_[False, kept, False]))
    bounds = np.r_[-np.inf, cuts, np.inf]
    return np.column_stack([bounds[(edges[::2] + 1) // 2], bounds[(edges[1::2] + 1) // 2]]).tolist()


def _sign_limit(n: int, risk: float) -> tuple[int, float]:
    """The most points k left out on each side within `risk`, or else none, with p2 (eq. 37)."""
    chances = 2 * special.bdtr(np.arange(max((n - 2) // 2, 1)), n, 0.5)
    k = max(int(np.sum(chances <= risk)) - 1, 0)
    return k, float(chances[k])


def _intercept_interval(x: Array, y: Array, slopes: list[float], k: int) -> list[float]:
    """Bounds on the intercepts of the joint region (§8.5); exact where x keeps one sign."""
    if not np.isfinite(slopes).all():
        return [-np.inf, np.inf]
    grid, lowest, highest = np.linspace(slopes[0], slopes[1], 17), np.inf, -np.inf
    for one, other in pairwise(grid):
        # Between two slopes each point's intercept stays between its values at them.
        left, right = y - one * x, y - other * x
        lowest = min(lowest, np.partition(np.minimum(left, right), k)[k])
        highest = max(highest, np.partition(np.maximum(left, right), -1 - k)[-1 - k])
    return [float(lowest), float(highest)]


def _outline(x: Array, y: Array, slopes: list[float], k: int) -> list[list[float]]:
    """One part of the joint region (§8.5), as rows of a slope and the ends of its intercepts.

    The ends leave k points outside on each side. They are straight in the slope except where the
    point that sets one changes, which is at a slope that joins two points.
    """
    low, high = slopes
    at, exact = np.linspace(low, high, 17), len(x) <= _MAX_OUTLINED
    if exact:
        dx, dy = x[:, None] - x, y[:, None] - y
        cuts = dy[dx > 0] / dx[dx > 0]
        at = np.r_[low, np.unique(cuts[(low < cuts) & (cuts < high)]), high]

    def bounding(slope: float) -> NDArray[np.intp]:
        return np.argpartition(y - slope * x, [k, -1 - k])[[k, -1 - k]]

    if exact:
        between = np.array([bounding(slope) for slope in (at[:-1] + at[1:]) / 2])
        at = at[np.r_[True, np.diff(x[between], axis=0).any(axis=1), True]]
    return [[slope, *(y - slope * x)[bounding(slope)].tolist()] for slope in at.tolist()]


def _doubtful_ends(reference: Array, error_variance: float) -> tuple[str, ...]:
    """Warn where the reference's errors may have decided which points are the outermost."""
    gaps = np.diff(np.unique(reference))
    if min(gaps[0], gaps[-1]) ** 2 >= error_variance:
        return ()
    return (
        "The reference's errors are large enough to change the order of the points at an end, so "
        "they may have chosen an anchor and the region may miss its level. Name the anchors in "
        "advance, or use the method 'deming'.",
    )
