"""Bartlett's line: the slope of the outer thirds, through the centroid (Hemelrijk, §5.5)."""

import numpy as np

from trueup.methods.lines.contrast import Contrast, contrast_method, midranks
from trueup.methods.lines.line import LineDetails
from trueup.methods.points import Points


def _thirds(points: Points, level: float) -> tuple[Contrast, LineDetails]:
    """Points tied in x stay together, in the third that holds their mean rank."""
    n, rank = len(points), midranks(points.x)
    k = round(n / 3)
    # However many points share an end, they are an outer group.
    low = (rank < k + 0.5) | (rank == rank.min())
    high = (rank > n - k + 0.5) | (rank == rank.max())
    thirds = Contrast.between(points, low, high, used=np.ones(n, bool))
    return thirds, {
        "groups": [int(group.sum()) for group in (low, ~low & ~high, high)],
        "slope_interval": thirds.slope_interval(level),
    }


fit = contrast_method("bartlett", _thirds, least=4)
