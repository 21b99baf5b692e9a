"""Wald's line, through the centroids of the lower and the upper half (Hemelrijk, §5)."""

from collections.abc import Sequence

import numpy as np

from trueup.methods.fit import Fit
from trueup.methods.lines.grouping import Contrast, midranks
from trueup.methods.lines.line import axis_names, check_options, require_line
from trueup.methods.points import Points
from trueup.models.model import Model


def fit(
    points: Points,
    model: Model,
    *,
    ratio: float | None = None,
    level: float = 0.95,
    test_line: Sequence[float] | None = None,
) -> Fit:
    """Fit the line. Points tied in x stay together; those at the very middle join neither half.

    ratio: the error variance of the reading over the reference's. It splits the scatter and does
        not move the line.
    level: of the intervals on the slope and the intercept.
    test_line: the intercept and slope of a line to test; by default y = x.
    """
    tested = check_options(ratio, level, test_line)
    warnings = require_line(points, model, "wald", least=4)
    side = midranks(points.x) - (len(points) + 1) / 2
    halves = Contrast.between(points, side < 0, side > 0, used=side != 0)
    details = {
        "groups": [int(np.sum(side < 0)), int(np.sum(side > 0))],
        "slope_interval": halves.slope_interval(level),
        "error_variances": _error_variances(points.take(halves.used), halves.line()[1]),
    }
    return halves.fit(model, ratio, level, tested, details, warnings)


def _error_variances(points: Points, slope: float) -> dict[str, float]:
    """Equations 23 and 24. They are so noisy that one is often negative, so are only reported."""
    if slope == 0:  # a flat line, which is refused further on
        return {}
    # Written on the residuals, as Sxx − Sxy / b and Syy − b Sxy lose digits on a precise line.
    r = points.y - slope * points.x
    on_x, on_y = (float(np.cov(r, values)[0, 1]) for values in (points.x, points.y))
    return dict(zip(axis_names(points), (-on_x / slope, on_y), strict=True))
