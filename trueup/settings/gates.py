"""Gates: the limits that a calibration must meet to be published."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, BaseModel, ConfigDict, Field

from trueup.correction.calibration import Calibration
from trueup.correction.drift import across


def _ascending(ends: list[float]) -> list[float]:
    if len(ends) != 2 or not ends[0] <= ends[1]:
        raise ValueError("write two numbers, as [low, high]")
    return ends


_Ends = Annotated[list[float], AfterValidator(_ascending)]
_Positive = Annotated[float, Field(gt=0)]

#: The US EPA's targets for air sensors, in µg/m³ and in ppb.
PRESETS: dict[str, dict[str, Any]] = {
    "epa-pm25": {"slope": [0.65, 1.35], "intercept": [-5, 5], "min_r_squared": 0.7, "max_rmse": 7},
    "epa-ozone": {"slope": [0.8, 1.2], "intercept": [-5, 5], "min_r_squared": 0.8, "max_rmse": 5},
    "none": {},
}
#: Each gate's key in the calibration's agreement with the reference, or in its "as found".
_AGREEMENT = {
    "max_error": "corrected_rmse",
    "slope": "slope",
    "intercept": "intercept",
    "min_r_squared": "r_squared",
    "max_rmse": "rmse",
}
_JUMP = {"max_jump": "max_difference", "max_jump_uncertainties": "in_uncertainties"}


class Gates(BaseModel):
    """A ``[channel.gates]`` table. A limit given here overrides the preset's."""

    model_config = ConfigDict(extra="forbid", frozen=True, strict=True)

    preset: Literal["epa-pm25", "epa-ozone", "none"] | None = None
    min_points: Annotated[int, Field(gt=0)] | None = None
    covers: _Ends | None = None
    max_error: _Positive | None = None
    slope: _Ends | None = None
    intercept: _Ends | None = None
    min_r_squared: Annotated[float, Field(ge=0, le=1)] | None = None
    max_rmse: _Positive | None = None
    max_jump: _Positive | None = None
    max_jump_uncertainties: _Positive | None = None


def judge(
    calibration: Calibration, as_found: Mapping[str, Any], gates: Mapping[str, Any]
) -> list[dict[str, Any]]:
    """Each gate's `limit`, the `value` found, and whether it `passed`.

    A gate fails if its value cannot be told. A channel's first calibration has no jump to judge.
    """
    limits = {**PRESETS[gates.get("preset", "none")], **gates}
    limits.pop("preset", None)
    if not limits:
        return []
    checks = calibration.diagnostics
    agreement = checks.get("quantities", {}).get(calibration.quantity, checks).get("agreement", {})
    results = []
    for name, limit in limits.items():
        if name in _JUMP and not as_found:
            continue
        if name in _JUMP:
            value = as_found.get(_JUMP[name])
        elif name in _AGREEMENT:
            value = agreement.get(_AGREEMENT[name])
        else:
            value = calibration.n_points if name == "min_points" else _reference_range(calibration)
        passed = isinstance(value, int | float | list) and _meets(name, value, limit)
        results.append({"gate": name, "limit": limit, "value": value, "passed": passed})
    return results


def failures(results: list[dict[str, Any]]) -> list[str]:
    """The gates that said no, in words."""
    return [
        f"{each['gate']}: found {_show(each['value'])}, limit {_show(each['limit'])}"
        for each in results
        if not each["passed"]
    ]


def _meets(name: str, value: Any, limit: Any) -> bool:
    if name == "covers":
        return bool(value[0] <= limit[0] and limit[1] <= value[1])
    if isinstance(limit, list):
        return bool(limit[0] <= value <= limit[1])
    return bool(value >= limit if name.startswith("min_") else value <= limit)


def _reference_range(calibration: Calibration) -> list[float]:
    if calibration.direction == "classical":
        return list(calibration.range)
    values = calibration.corrector.estimate(across(calibration))[0]
    return [float(values.min()), float(values.max())]


def _show(value: Any) -> str:
    if isinstance(value, list):
        return " to ".join(map(_show, value))
    return f"{value:.6g}" if isinstance(value, int | float) else "nothing to judge by"
