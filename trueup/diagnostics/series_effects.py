"""Whether each series of the campaign, or each day of it, has a shift or tilt of its own."""

from dataclasses import replace

import numpy as np

from trueup.diagnostics.finding import Extension, Finding, strongest
from trueup.diagnostics.residuals import Residuals, labels, timed

_DAY = 86_400


def series_effects(residuals: Residuals) -> Finding | str:
    """F tests against a shift for each series, and against a shift and a tilt."""
    points = residuals.points
    if points.series is not None:
        by, groups = "series", labels(points.series)
    elif points.time is not None and timed(points) and np.ptp(points.time) > _DAY / 2:
        by, groups = "day", labels(points.time // _DAY)
    else:
        return "no series column, and no timestamps over several days"
    wider = [replace(residuals, groups=groups, tilts=tilts) for tilts in (False, True)]
    wider = [each for each in wider if 2 <= each.dof < residuals.dof]
    if not wider:
        return f"there is only one {by}, or too few points in each"
    tests = [Extension.of(residuals, each.rss, each.dof) for each in wider]
    best, p = strongest(tests)
    effect = tests[best].effect
    option = "--method series" if by == "series" else "--method series --series day"
    return Finding(
        p,
        {"by": by, "count": int(groups.max()) + 1, "effect_in_sd": effect},
        material=effect > 0.1,
        gain=max(test.gain for test in tests),
        advice=lambda: (
            f"Each {by} has an error of its own, about {effect:.2g} times the scatter within one "
            f"(p = {p:.2g}), so the intervals are too narrow for a new {by}. Refit with {option}."
        ),
        without=lambda: wider[best],
    )
