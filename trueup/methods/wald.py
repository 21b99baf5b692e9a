"""Wald's line, through the centroids of the lower and the upper half (Hemelrijk, §5)."""

import numpy as np

from trueup.methods.lines.contrast import Contrast, contrast_method, midranks
from trueup.methods.lines.line import LineDetails, axis_names
from trueup.methods.points import Points


def _halves(points: Points, level: float) -> tuple[Contrast, LineDetails]:
    """Points tied in x stay together; those at the very middle join neither half."""
    side = midranks(points.x) - (len(points) + 1) / 2
    halves = Contrast.between(points, side < 0, side > 0, used=side != 0)
    return halves, {
        "groups": [int(np.sum(side < 0)), int(np.sum(side > 0))],
        "slope_interval": halves.slope_interval(level),
        "error_variances": _error_variances(points.take(halves.used), halves.line()[1]),
    }


def _error_variances(points: Points, slope: float) -> dict[str, float]:
    """Equations 23 and 24. They are so noisy that one is often negative, so are only reported."""
    if slope == 0:  # a flat line, which is refused further on
        return {}
    # Written on the residuals, as Sxx − Sxy / b and Syy − b Sxy lose digits on a precise line.
    r = points.y - slope * points.x
    on_x, on_y = (float(np.cov(r, values)[0, 1]) for values in (points.x, points.y))
    return dict(zip(axis_names(points), (-on_x / slope, on_y), strict=True))


fit = contrast_method("wald", _halves, least=4)
