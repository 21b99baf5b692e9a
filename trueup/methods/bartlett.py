"""Bartlett's line: the slope of the outer thirds, through the centroid (Hemelrijk, §5.5)."""

from collections.abc import Sequence

import numpy as np

from trueup.methods.fit import Fit
from trueup.methods.lines.grouping import Contrast, midranks
from trueup.methods.lines.line import check_options, require_line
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
    """Fit the line. Points tied in x stay together, in the third that holds their mean rank.

    ratio: the error variance of the reading over the reference's. It splits the scatter and does
        not move the line.
    level: of the intervals on the slope and the intercept.
    test_line: the intercept and slope of a line to test; by default y = x.
    """
    tested = check_options(ratio, level, test_line)
    warnings = require_line(points, model, "bartlett", least=4)
    n, rank = len(points), midranks(points.x)
    k = round(n / 3)
    # However many points share an end, they are an outer group.
    low = (rank < k + 0.5) | (rank == rank.min())
    high = (rank > n - k + 0.5) | (rank == rank.max())
    thirds = Contrast.between(points, low, high, used=np.ones(n, bool))
    details = {
        "groups": [int(group.sum()) for group in (low, ~low & ~high, high)],
        "slope_interval": thirds.slope_interval(level),
    }
    return thirds.fit(model, ratio, level, tested, details, warnings)
