"""The checks of a fit of several quantities at once: each quantity's residuals on their own."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray

from trueup.diagnostics.agreement import Agreement, raw_agreement
from trueup.diagnostics.cross_validation import cross_validation
from trueup.diagnostics.defects import ALPHA, Check, examine
from trueup.diagnostics.leverage import leverage
from trueup.diagnostics.residuals import Residuals, in_order
from trueup.methods.joint import Joint
from trueup.methods.multivariate import Side
from trueup.methods.points import Points
from trueup.models.model import Array

#: What to do about each defect. The options for one quantity do not exist for several.
_REMEDIES = {
    "lack_of_fit": "does not follow the readings linearly. Narrow the range, or fit it on its own",
    "outliers": "has outliers, which were kept. Check them, and remove a mistake from the file",
    "unequal_scatter": "scatters unequally over its range. Narrow the range, or fit it on its own",
    "autocorrelation": "has correlated successive residuals, so its standard errors are too "
    "small. Average the rows over longer periods, and look for drift",
    "series_effects": "has an error for each series or day, so its intervals are too narrow. Fit "
    "it on its own with --method series",
    "hysteresis": "differs between rising and falling. Let each level settle for longer",
}


def diagnose_several(
    joint: Joint,
    references: Side,
    readings: Side,
    row: NDArray[np.int64],
    time: Array | None,
    series: NDArray[np.str_] | None,
) -> tuple[Mapping[str, object], tuple[str, ...]]:
    """`{"quantities": {name: checks}}` and the warnings. The quantities share one test level."""
    columns = dict(zip(readings.columns, readings.values.T, strict=True))
    fitted = joint.x_mean + (readings.values - joint.y_mean) @ joint.B.T
    skip = {}
    if series is not None and not (references.stated and readings.stated):
        skip = dict.fromkeys(("series_effects", "autocorrelation"), "the series are repeats")
    reports, warnings, ones = {}, [], np.ones(len(row))
    for name, x, y in zip(joint.outputs, fitted.T, references.values.T, strict=True):
        points = in_order(Points(x, y, row, columns, time=time, series=series, inverse=True))
        design = np.column_stack([ones, *(v - v.mean() for v in points.z.values())])
        residuals = Residuals(points, points.y - points.x, ones, design, ones, np.abs(points.x))
        own = columns.get(f"reading_{name}")
        raw = Agreement(n=len(y)) if own is None else raw_agreement(y, own)
        with np.errstate(all="ignore"):
            report = examine(residuals, skip, alpha=ALPHA / len(joint.outputs))[0]
            warnings += [_warning(name, n, check) for n, check in report.items() if check["warned"]]
            reports[name] = {
                **report,
                "leverage": leverage(residuals, intended=True)[0],
                "cross_validation": cross_validation(residuals),
                "monotonic": Check(warned=False, turns=[]),
                "detection_limit": Check(warned=False, skipped="it needs the classical direction"),
                "agreement": raw | {"corrected_rmse": float(np.sqrt(np.mean(residuals.e**2)))},
            }
    return {"quantities": reports}, tuple(warnings)


def _warning(quantity: str, defect: str, check: Check) -> str:
    rows = f"rows {','.join(map(str, check['rows']))}; " if check.get("rows") else ""
    return f"reference_{quantity} ({rows}p = {check['p_value']:.2g}) {_REMEDIES[defect]}."
