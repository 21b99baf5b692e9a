"""Errors that leave no trace in the residuals, so that the results look better than they are."""

from collections.abc import Mapping
from dataclasses import replace
from typing import TypedDict

import numpy as np
from scipy import special

from trueup.diagnostics.residuals import Residuals
from trueup.methods.fit import Fit
from trueup.methods.points import Points
from trueup.models.model import Array

#: χ² is far too small below this chance, if the residuals are also below this share of what was
#: stated. Uncertainties that are merely cautious then draw no warning, however many the points.
_RARE, _SHARE = 0.01, 0.45
_SHARED = (
    "An error that the references share does not average out, and is missing from the results. "
    "Take the reference from the store with --reference-channel, or give the shared part with "
    "--standard or --u-common."
)


class StatedUncertainty(TypedDict):
    """`p_value` is the chance of so small a χ², and `ratio` the residuals over what was stated."""

    warned: bool
    p_value: float
    ratio: float


class DisplayStep(TypedDict):
    """`step` and the `scatter` of one reading are in the reading's unit."""

    warned: bool
    step: float
    scatter: float


def understated(
    residuals: Residuals, fit: Fit, shared: float
) -> tuple[dict[str, Mapping[str, object]], list[str]]:
    """The reports of those checks that apply to the campaign, and a warning for each cause.

    shared: the systematic variance of references that trueup corrected; else 0.
    """
    points, warnings = residuals.points, []
    counted = bool(fit.inherited) or any(t.name == "u_common" or t.source for t in fit.terms)
    resolved = any(term.name == "resolution" for term in fit.terms)
    step, stated = _display_step(points, fit), _stated_uncertainty(residuals)
    u_reference, _ = points.oriented(points.u_x, points.u_y)
    if u_reference is None and (step or resolved):
        stated = None  # a display may have rounded the readings onto the curve
    small = ""
    if stated and stated["warned"]:
        small = (
            f"χ² is far too small: the residuals are {stated['ratio']:.2g} times the stated "
            f"uncertainties (p = {stated['p_value']:.2g}). "
        )
    if shared > 0 and not counted:
        warnings.append(
            f"{small}The references are values that trueup corrected, with a systematic "
            f"uncertainty of about {np.sqrt(shared):.2g}. {_SHARED}"
        )
    elif small and u_reference is not None and not counted:
        warnings.append(f"{small}Most of u_reference may be common to all the points. {_SHARED}")
    elif small:
        warnings.append(
            f"{small}Check that each is a standard uncertainty, and of one point's own error. An "
            "error that all the points share belongs in --u-common or --standard alone."
        )
    if resolved:
        step = None
    elif step and step["warned"]:
        size = step["step"]
        warnings.append(
            f"The readings move in steps of {size:g} and repeat to the last digit, so their "
            f"scatter ({step['scatter']:.2g}) does not measure their rounding "
            f"({size / 12**0.5:.2g}), which no repeat averages out. Refit with --resolution "
            f"{size:g}, or with the display's step if that is another."
        )
    reports = {"stated_uncertainty": stated, "display_step": step}
    return {name: report for name, report in reports.items() if report}, warnings


def only_rounding(residuals: Residuals) -> bool:
    """Whether repeats are identical and on the curve to half a step: no pattern means anything."""
    points = residuals.points
    if not _identical(points):
        return False
    step = _step(np.unique(points.oriented(points.x, points.y)[1]))
    return bool(
        np.mean((residuals.e / (residuals.slope if points.inverse else 1)) ** 2) < step**2 / 4
    )


def _identical(points: Points) -> bool:
    """Whether references are repeated, and always with the same reading."""
    reference, reading = points.oriented(points.x, points.y)
    levels = len(np.unique(reference))
    return levels < len(points) - 1 and levels == len(np.unique(reference + 1j * reading))


def _stated_uncertainty(residuals: Residuals) -> StatedUncertainty | None:
    """Whether the residuals are far smaller than the uncertainties that the campaign states.

    It holds for every method, even one that ignores them. An axis that states none counts as
    exact, which can only make χ² larger.
    """
    points = residuals.points
    carried = 0.0 if points.u_x is None else np.nan_to_num(residuals.slope * points.u_x)
    sd = np.hypot(carried, np.zeros(len(points)) if points.u_y is None else points.u_y)
    if not sd.any():
        return None
    stated = replace(residuals, sd=sd).take(sd > 0)  # an exact point has nothing to be set against
    if stated.dof < 1:
        return None
    p, ratio = float(special.chdtr(stated.dof, stated.rss)), float(np.sqrt(stated.rss / stated.dof))
    return {"warned": p < _RARE and ratio < _SHARE, "p_value": p, "ratio": ratio}


def _display_step(points: Points, fit: Fit) -> DisplayStep | None:
    """Whether rounding is hidden from the scatter. None unless many readings repeat exactly."""
    _, reading = points.oriented(points.x, points.y)
    distinct = np.unique(reading)
    if len(points) - len(distinct) < max(2, len(points) / 4) or not (step := _step(distinct)):
        return None
    scatter = fit.scatter
    gain = fit.model.slope(points.x, fit.beta, points.z) ** 2 if points.inverse else 1.0
    own = scatter.variance(points.x, reading) / (gain if scatter.lumped else 1.0)
    sd = float(np.sqrt(np.median(own + scatter.unexplained / gain)))
    # Residuals may be as large as the rounding, but identical repeats count it as independent.
    estimated = points.oriented(points.u_x, points.u_y)[1] is None
    least = step / 2 if estimated and _identical(points) else 0.75 * step / 12**0.5
    return {"warned": sd < least, "step": step, "scatter": sd}


def _step(distinct: Array) -> float:
    """The step of the last digit, up to 1; 0 if the values have more digits than a display."""
    for digits in range(10):
        counts = distinct * 10**digits
        if np.abs(counts).max() > 1e9:
            break
        if np.abs(counts - counts.round()).max() < 1e-6:
            whole = counts.round().astype(np.int64)
            # Such as 0.5 or 0.0625. A few values could all be its multiples by chance.
            each, apart = (int(np.gcd.reduce([10**digits, *v])) for v in (whole, np.diff(whole)))
            clear = each == apart and len(whole) * np.log(each) > np.log(100)
            return float((each if clear else 1) / 10**digits)
    return 0.0
