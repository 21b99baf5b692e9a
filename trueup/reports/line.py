"""What a straight line's details say: in words, for the command and the report, and drawn."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from trueup.correction.calibration import Calibration
from trueup.diagnostics.agreement import like_units
from trueup.models.model import Array
from trueup.reports.notation import rounded

_SOURCES = {
    "given": "as given",
    "replicates": "from the replicates",
    "stated": "from the stated uncertainties",
}


def ratio(details: Mapping[str, Any]) -> str | None:
    """The reading's error variance over the reference's; None for a method that takes none."""
    if "ratio" not in details:
        return None
    if details["ratio"] is not None:
        return f"{details['ratio']:.4g}, {_SOURCES[details.get('ratio_source', 'given')]}"
    line = "taken as 1 for the line, and " if details.get("ratio_source") == "assumed" else ""
    return f"not given: {line}all scatter is charged to the reading"


def intervals(details: Mapping[str, Any]) -> dict[str, str]:
    """The intervals and the joint region, by label."""
    found = {}
    # A distribution-free method reaches only certain levels, and says which.
    for name, reached in (("slope", "slope_level"), ("intercept", "joint_level")):
        if ends := details.get(f"{name}_interval"):
            level = details.get(reached) or details["level"]
            found[f"{name.capitalize()}, {_percent(level)} interval"] = _span(ends)
    if region := details.get("joint_region"):
        found[f"Joint {_percent(region['level'])} region"] = (
            f"slopes {_span(region['slopes'])}, intercepts {_span(region['intercepts'])}"
        )
    return found


def test(cal: Calibration) -> dict[str, str]:
    """The test of a given line. Between unlike units, that of y = x is shown only if asked for."""
    details = cal.details
    if not (found := details.get("line_test")):
        return {}
    a, b = found["intercept"], found["slope"]
    gain = cal.diagnostics.get("agreement", {}).get("slope")
    alike = like_units(cal.unit, cal.reference_unit, gain)
    if (a, b) == (0, 1) and not (alike or details.get("line_asked")):
        return {}
    y, x = ("reference", "reading") if cal.direction == "inverse" else ("reading", "reference")
    right = x if (a, b) == (0, 1) else f"{a:.12g} {'-' if b < 0 else '+'} {abs(b):.12g}*{x}"
    p = found.get("p_value")
    level = details["joint_level"] if p is None else details["level"]
    rejected = found["rejected"] if "rejected" in found else p < 1 - level
    outcome = f"{'' if rejected else 'not '}rejected at the {_percent(1 - level)} level"
    if p is not None:
        outcome += " (p < 0.0001)" if p < 1e-4 else f" (p = {p:.2g})"
    if cal.fit.inherited or any(term.of_reference for term in cal.fit.terms):
        outcome += ", leaving out any error that the reference values share"
    return {f"Test of {y} = {right}": outcome}


def outlines(details: Mapping[str, Any]) -> list[Array]:
    """The joint region's parts, as rows of a slope with its lowest and highest intercept."""
    if not (region := details.get("joint_region")):
        return []
    if "pivot" not in region:
        return [np.array(part, float) for part in region["outlines"]]
    angle = np.linspace(0, np.pi, 91)
    slopes = np.mean(region["slopes"]) - np.ptp(region["slopes"]) / 2 * np.cos(angle)
    middle = np.mean(region["heights"]) - slopes * region["pivot"]
    half = np.ptp(region["heights"]) / 2 * np.sin(angle)
    return [np.column_stack([slopes, middle - half, middle + half])]


def _percent(share: Any) -> str:
    return f"{100 * share:.{3 if share < 0.999 else 6}g}%"


def _span(ends: list[Any]) -> str:
    low, high = map(float, ends)  # an open end is the text "inf"
    if not np.isfinite(high - low):
        return f"{low:.6g} to {high:.6g}"
    return " to ".join(rounded(end, (high - low) / 4) for end in (low, high))
