"""Gates: the limits that a calibration must meet to be published."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal, TypedDict

from pydantic import AfterValidator, BaseModel, ConfigDict, Field

from trueup.correction.calibration import Calibration
from trueup.correction.standard import period_of_use
from trueup.correction.units import agree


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
_IN_REFERENCE_UNIT = ("covers", "max_error", "max_rmse", "max_jump")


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
    valid_standard: bool | None = None


class GateResult(TypedDict):
    """What one gate made of a calibration."""

    gate: str
    limit: float | list[float]
    value: float | list[float] | None
    passed: bool


def judge(
    calibration: Calibration, as_found: Mapping[str, Any], gates: Mapping[str, Any]
) -> list[GateResult]:
    """Each gate's `limit`, the `value` found, and whether it `passed`.

    A gate fails if its value cannot be told. A channel's first calibration has no jump to judge.
    """
    limits = {**PRESETS[gates.get("preset", "none")], **gates}
    limits.pop("preset", None)
    if not limits:
        return []
    checks = calibration.diagnostics
    agreement = checks.get("quantities", {}).get(calibration.quantity, checks).get("agreement", {})
    results: list[GateResult] = []
    for name, limit in limits.items():
        if limit is False or (name in _JUMP and not as_found):
            continue
        if name in _JUMP:
            value = as_found.get(_JUMP[name])
        elif name == "valid_standard":
            traced = calibration.standards or calibration.reference_channel
            value = bool(traced) and not lapses(calibration)
        elif _across_units(name, calibration):
            value = None
        elif name in _AGREEMENT:
            value = agreement.get(_AGREEMENT[name])
        else:
            value = calibration.n_points if name == "min_points" else _reference_range(calibration)
        passed = isinstance(value, int | float | list) and _meets(name, value, limit)
        results.append({"gate": name, "limit": limit, "value": value, "passed": passed})
    return results


def failures(results: list[GateResult], calibration: Calibration | None = None) -> list[str]:
    """The gates that said no, in words, and in the units of the `calibration` that they judged."""
    return [f"{r['gate']}: {_cause(r, calibration)}" for r in results if not r["passed"]]


def lapses(calibration: Calibration) -> list[str]:
    """In words, each of its standards that was not valid throughout the campaign."""
    period = period_of_use(calibration.period, calibration.valid_from)
    return list(filter(None, (each.lapse(period) for each in calibration.standards or ())))


def _cause(result: GateResult, calibration: Calibration | None) -> str:
    if result["gate"] == "valid_standard":
        lapsed = calibration and "; ".join(lapses(calibration))
        return lapsed or "it was made against no valid standard (give --standard)"
    if calibration and _across_units(result["gate"], calibration):
        return (
            f"readings in {calibration.unit} cannot be compared with a reference in "
            f"{calibration.reference_unit} (convert the campaign to one unit, or use max_error)"
        )
    has_unit = result["gate"] in _IN_REFERENCE_UNIT
    unit = calibration.reference_unit if calibration and has_unit else None
    return f"found {_show(result['value'], unit)}, limit {_show(result['limit'], unit)}"


def _across_units(name: str, calibration: Calibration) -> bool:
    """Whether the gate would take a number in one unit from a number in another."""
    return name == "max_rmse" and not agree(calibration.unit, calibration.reference_unit)


def _meets(name: str, value: Any, limit: Any) -> bool:
    if name == "valid_standard":
        return bool(value)
    if name == "covers":
        return bool(value[0] <= limit[0] and limit[1] <= value[1])
    if isinstance(limit, list):
        return bool(limit[0] <= value <= limit[1])
    return bool(value >= limit if name.startswith("min_") else value <= limit)


def _reference_range(calibration: Calibration) -> list[float]:
    if calibration.direction == "classical":
        return list(calibration.range)
    values = calibration.transform.estimate(calibration.transform.across())[0]
    return [float(values.min()), float(values.max())]


def _show(value: Any, unit: str | None = None) -> str:
    if isinstance(value, list):
        return f"{_show(value[0])} to {_show(value[1], unit)}"
    if not isinstance(value, int | float):
        return "nothing to judge by"
    return f"{value:.6g} {unit}" if unit else f"{value:.6g}"
