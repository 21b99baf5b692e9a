"""Housner and Brennan's line: b = Σ i (y − ȳ) / Σ i (x − x̄), i the rank in x (Hemelrijk, §6)."""

import numpy as np

from trueup.errors import InputError
from trueup.methods.lines.contrast import Contrast, contrast_method, midranks
from trueup.methods.lines.line import LineDetails, bootstrap, student_interval
from trueup.methods.points import Points
from trueup.models.model import Array

_MAX_LEVEL = 0.999
#: Below this many points the residuals are too few to resample, and the interval falls short.
_FEWEST = 6


def _ranks(points: Points, level: float) -> tuple[Contrast, LineDetails]:
    """Points tied in x share their mean rank."""
    if level > _MAX_LEVEL:
        raise InputError(
            f"Method 'housner-brennan' resamples, which cannot reach level {level:g}. Ask for at "
            f"most {_MAX_LEVEL}, or use the method 'bartlett'."
        )
    n = len(points)
    w, gap = midranks(points.x) - (n + 1) / 2, float(np.diff(np.unique(points.x)).min())
    ranks = Contrast(points, w, np.ones(n, bool), np.column_stack([np.ones(n), w]), gap)
    return ranks, {"slope_interval": _slope_interval(ranks, level)}


def _slope_interval(ranks: Contrast, level: float) -> list[float]:
    """The symmetric bootstrap-t interval, or Student's where that is wider.

    A few residuals cannot show the tails of their own law, so resampling may only widen it.
    """
    points, (intercept, slope), sd = ranks.points, ranks.line(), ranks.slope_sd()
    x, gain = points.x - points.x.mean(), ranks.w / ranks.run
    fitted = intercept + slope * points.x

    def studentised(y: Array) -> tuple[Array]:
        errors = y - fitted
        miss = errors @ gain
        spread = np.std(errors - np.outer(miss, x), axis=1, ddof=2) * np.linalg.norm(gain)
        return (np.divide(np.abs(miss), spread, out=np.zeros(len(y)), where=spread > 1e-6 * sd),)

    draws = max(1000, round(20 / (1 - level)))
    t = float(np.quantile(bootstrap(points, intercept, slope, studentised, draws), level))
    low, high = student_interval(slope, sd, len(points) - 2, level)
    return [min(low, slope - t * sd), max(high, slope + t * sd)]


fit = contrast_method("housner-brennan", _ranks, least=_FEWEST)
