"""From a campaign with several references and readings in a row to its group of calibrations."""

import hashlib
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from trueup.correction.calibration import Calibration
from trueup.correction.canonical import content_id
from trueup.correction.multivariate import Group
from trueup.correction.recipe import Recipe, rows_digest
from trueup.diagnostics.multivariate import diagnose_several
from trueup.errors import InputError
from trueup.fitting.specification import MODEL_OPTIONS
from trueup.fitting.stated import StatedErrors
from trueup.methods import estimator
from trueup.methods.autocorrelation import correlation_time
from trueup.methods.multivariate import Side, estimate
from trueup.schemas.columns import named


def fit_group(
    rows: pd.DataFrame, method: str, model: str, options: dict[str, Any], reference_unit: str | None
) -> Calibration:
    """Fit one instrument's checked rows."""
    if method not in ("multivariate", "auto"):
        raise InputError(
            f"Method {method!r} needs the columns 'reference' and 'reading'. For reference_<name> "
            "and reading_<name> columns use --method multivariate, or choose one of each with "
            "--reference COLUMN and --reading COLUMN."
        )
    unfit = [
        name for name in (*MODEL_OPTIONS, "u_reading", "resolution") if options.pop(name, None)
    ]
    errors = StatedErrors.take(options)
    if unfit or model not in ("line", "auto"):
        raise InputError(
            "Several readings are fitted as references = a + B·readings. Leave out the option "
            f"{unfit[0] if unfit else 'model'}."
        )
    estimator("multivariate", options)  # which refuses an option that the method does not have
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
    residuals = references.values - joint.values(readings.values)
    times = [correlation_time(time, column) for column in residuals.T]
    row = rows["input_row"].to_numpy(np.int64)
    checks, findings = diagnose_several(joint, references, readings, row, time, series)
    used = {name: rows[name].to_numpy(float) for name in names} | {"series": series, "time": time}
    # Stated covariances count as they were read, however written: in the order of the columns.
    matrices = {name: matrix for name, matrix in details.items() if name in options}
    order = [side.columns for side in (references, readings) if f"cov_{side.role}" in options]
    stated = errors.for_recipe()
    request = content_id([rows_digest(used), matrices, order, *(stated if any(stated) else ())])
    noted = {**details, "diagnostics": checks, **Recipe(request, request).as_details()}
    first = joint.outputs[0]
    fit = joint.fit(first, noted, (*warnings, *findings))
    calibration = Calibration(
        Group(fit, "inverse", {"x": ranges[readings.columns[0]], **ranges}, joint, first),
        method="multivariate",
        n_points=len(rows),
        points_sha256=hashlib.sha256(rows[names].to_numpy(float).tobytes()).hexdigest(),
        correlation_time=max(filter(None, times), default=None),
        quantity=",".join(joint.outputs),
        reference_unit=reference_unit,
    )
    return errors.added_to(calibration)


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
