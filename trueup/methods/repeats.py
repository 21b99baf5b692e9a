"""Points that are means of several readings, for a calibration that corrects single ones."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from trueup.methods import METHODS
from trueup.methods.fit import Fit
from trueup.methods.points import Points
from trueup.models.model import Model


def counting_repeats(estimate: Callable[..., Fit], method: str) -> Callable[..., Fit]:
    """The estimator, made to return the scatter of one reading where the points are means.

    A method that weighs its points does that itself. Scatter that cannot be told from the
    reading's is taken to have been averaged like it, which errs wide for a single reading.
    """

    def fit(points: Points, model: Model, **options: Any) -> Fit:
        if (n := points.n_readings) is None:
            return estimate(points, model, **options)
        # Points that count alike have the mean variance of a mean of so many readings.
        typical = float(1 / np.mean(1 / n))
        if not METHODS[method].weights:
            result = estimate(replace(points, n_readings=None), model, **options)
            scatter = replace(
                result.scatter.scaled(typical), unexplained=result.scatter.unexplained
            )
            uneven = (
                f"Method {method!r} does not weigh the points by n_readings, which differs between "
                f"them. Each is taken as a mean of {typical:.3g} readings. To weigh them, use the "
                "method 'least-squares' or 'york'.",
            )
            return replace(
                result, scatter=scatter, warnings=result.warnings + uneven * bool(np.ptp(n))
            )
        result = estimate(points, model, **options)
        if not (scatter := result.scatter).lumped:
            return result
        if scatter.unexplained:  # what u_reference left of the residuals, the same for each point
            sd = float(np.sqrt(scatter.unexplained * typical))
            scatter = replace(scatter, sds=(sd,), unexplained=0.0, repeats=typical)
        return replace(result, scatter=replace(scatter, repeats=scatter.repeats or float(n.mean())))

    return fit
