"""A toy method, to show that a new one is one file: least squares without its worst points."""

import numpy as np

from trueup.methods.lines.line import check_options, line_fit, require_line


def fit(points, model, *, ratio=None, trim=0.0):
    check_options(ratio)
    warnings = require_line(points, model, "trimmed", least=6)
    misses = np.abs(points.y - np.polyval(np.polyfit(points.x, points.y, 1), points.x))
    kept = points.take(misses <= np.quantile(misses, 1 - trim))
    (slope, intercept), covariance = np.polyfit(kept.x, kept.y, 1, cov=True)
    details = {"kept": len(kept)}
    return line_fit(
        kept, model, intercept, slope, covariance[::-1, ::-1], ratio, details, warnings=warnings
    )
