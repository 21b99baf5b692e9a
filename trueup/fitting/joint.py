"""From a campaign with several references and readings in a row to its group of calibrations."""

import hashlib
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from trueup.correction.joint import CalibrationGroup, JointCalibration
from trueup.diagnostics.multivariate import diagnose_several
from trueup.errors import InputError
from trueup.methods.autocorrelation import correlation_time
from trueup.methods.multivariate import Side, estimate
from trueup.schemas.several import named


def fit_group(rows: pd.DataFrame, options: Mapping[str, Any], **channel: Any) -> JointCalibration:
    """Fit one instrument's checked rows. `channel` has its `instrument_id` and units."""
    names = [n for role in ("reference", "reading") for n in named(role, rows.columns)]
    names += [f"u_{name}" for name in names if f"u_{name}" in rows]
    # Sorted by content, so that no result depends on the order of rows.
    rows = rows.sort_values([*names, *(n for n in ("series", "timestamp") if n in rows)])
    references, readings = (_side(rows, role, options) for role in ("reference", "reading"))
    series = None
    if "series" in rows:
        series = rows["series"].astype("string").fillna("").to_numpy(str)
    joint, details, warnings = estimate(references, readings, series)

    ranges = {
        name: (float(values.min()), float(values.max()))
        for name, values in zip(readings.columns, readings.values.T, strict=True)
    }
    time = None
    if "timestamp" in rows and rows["timestamp"].notna().any():
        time = (rows["timestamp"] - pd.Timestamp(0, tz="UTC")).dt.total_seconds().to_numpy(float)
    residuals = references.values - joint.x_mean - (readings.values - joint.y_mean) @ joint.B.T
    times = [correlation_time(time, column) for column in residuals.T]
    row = rows["input_row"].to_numpy(np.int64)
    checks, findings = diagnose_several(joint, references, readings, row, time, series)
    return CalibrationGroup.of(
        joint,
        details | {"diagnostics": checks},
        (*warnings, *findings),
        method="multivariate",
        direction="inverse",
        ranges={"x": ranges[readings.columns[0]], **ranges},
        n_points=len(rows),
        points_sha256=hashlib.sha256(rows[names].to_numpy(float).tobytes()).hexdigest(),
        quantity=",".join(joint.outputs),
        correlation_time=max(filter(None, times), default=None),
        **channel,
    )


def _side(rows: pd.DataFrame, role: str, options: Mapping[str, Any]) -> Side:
    columns = named(role, rows.columns)
    stated = [f"u_{name}" for name in columns]
    given = [name in rows and bool(rows[name].notna().any()) for name in stated]
    if any(given) and not all(given):
        raise InputError(
            f"Column {stated[given.index(False)]!r} is missing or empty, unlike "
            f"{stated[given.index(True)]!r}. Give the uncertainty of every {role} or of none."
        )
    u = np.array(rows[stated].to_numpy(float), order="C") if all(given) else None
    values = np.array(rows[columns].to_numpy(float), order="C")
    return Side(role, tuple(columns), values, u, options.get(f"cov_{role}"))
