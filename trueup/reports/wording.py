"""Diagnostics and gates in plain words."""

from collections.abc import Mapping
from typing import Any

from trueup.diagnostics.agreement import error_before

_CHECKS = {
    "lack_of_fit": "A shape that the model cannot take",
    "outliers": "Points too far from the curve",
    "leverage": "One point that decides the curve",
    "unequal_scatter": "Scatter that changes across the range",
    "autocorrelation": "Residuals that follow each other",
    "series_effects": "Shifts between series or days",
    "hysteresis": "A gap between sweeps up and down",
    "monotonic": "A turn inside the range",
    "cross_validation": "Poor prediction of points left out",
}
_GATES = {
    "min_points": ("Number of points", "at least"),
    "covers": ("Range of the reference", "covers"),
    "max_error": ("RMS error after correction", "at most"),
    "slope": ("Slope of raw reading on reference", "within"),
    "intercept": ("Intercept of raw reading on reference", "within"),
    "min_r_squared": ("R² of raw reading on reference", "at least"),
    "max_rmse": ("RMS error before correction", "at most"),
    "max_jump": ("Change from the last calibration", "at most"),
    "max_jump_uncertainties": ("That change, in standard uncertainties", "at most"),
}
_FIGURES = {
    ("agreement", "corrected_rmse"): "RMS error after correction",
    ("cross_validation", "rmse"): "RMS error of points left out",
    ("detection_limit", "detection_limit"): "Detection limit",
    ("detection_limit", "quantification_limit"): "Quantification limit",
}


def with_unit(name: str, unit: str | None) -> str:
    """A heading, such as "Reading (mV)"."""
    return f"{name} ({unit})" if unit else name


def amount(number: str, unit: str | None) -> str:
    """A figure, such as "0.25 mV"."""
    return f"{number} {unit}" if unit else number


def checks(diagnostics: Mapping[str, Any]) -> list[list[str]]:
    """For each check: what it looks for, its outcome, and the evidence."""
    rows = []
    for name, claim in _CHECKS.items():
        if not (found := diagnostics.get(name)):
            continue
        if "skipped" in found:
            rows.append([claim, "– Not checked", str(found["skipped"])])
            continue
        evidence = ""
        if isinstance(p := found.get("p_value"), float):
            evidence = "p < 0.0001" if p < 1e-4 else f"p = {p:.2g}"
        elif isinstance(share := found.get("coverage"), float):
            evidence = f"{share:.0%} inside their 95% interval"
        rows.append([claim, "⚠ Warning" if found.get("warned") else "✓ No warning", evidence])
    return rows


def performance(
    diagnostics: Mapping[str, Any], unit: str | None = None, reference_unit: str | None = None
) -> dict[str, str]:
    """The errors and limits that the diagnostics measured."""
    found = {"RMS error before correction": error_before(diagnostics, unit, reference_unit)}
    found |= {name: (diagnostics.get(a) or {}).get(b) for (a, b), name in _FIGURES.items()}
    return {
        name: amount(f"{value:.3g}", reference_unit)
        for name, value in found.items()
        if isinstance(value, float)
    }


def gate(result: Mapping[str, Any]) -> list[str]:
    """What a gate asks, its outcome, the value found and the limit."""
    name, rule = _GATES.get(result["gate"], (result["gate"], ""))
    outcome = "✓ Passed" if result["passed"] else "✗ Failed"
    return [name, outcome, _number(result["value"]), f"{rule} {_number(result['limit'])}"]


def _number(value: Any) -> str:
    if isinstance(value, list):
        return " to ".join(map(_number, value))
    return f"{value:.6g}" if isinstance(value, int | float) else "cannot be told"
