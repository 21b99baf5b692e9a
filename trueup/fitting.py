"""From one channel's campaign table to its calibration."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from trueup.correction.calibration import DEFAULTS, Calibration
from trueup.errors import FitError, InputError
from trueup.methods import estimator
from trueup.methods.autocorrelation import correlation_time
from trueup.methods.points import Points
from trueup.methods.specifying import specify
from trueup.methods.usability import check_usable
from trueup.models.model import Array, Model
from trueup.schemas.campaign import check_campaign
from trueup.schemas.several import has_several

DIRECTIONS = ("classical", "inverse")
_NOT_COVARIATES = {
    *("reference", "reading", "u_reference", "u_reading", "weight", "series", "unit"),
    *("instrument_id", "quantity", "timestamp", "input_row"),
}


def fit(
    campaign: pd.DataFrame,
    method: str = "least-squares",
    model: str = "line",
    direction: str = "classical",
    *,
    valid_from: Any = None,
    valid_to: Any = None,
    timezone: str | None = None,
    **options: Any,
) -> Calibration:
    """Fit one channel's campaign, a table with `reference` and `reading` columns.

    With `method="multivariate"` the table may have `reference_<name>` and `reading_<name>`
    columns instead; the result is then a group, with one of its `members` for each reference.

    model: `line`, `offset`, `proportional`, `poly:N`, or a formula in x.
    direction: `classical` fits reading = f(reference); `inverse` fits reference = f(reading).
    valid_from: defaults to the campaign's last timestamp.
    timezone: the zone of timestamps that have no offset.
    options: `u_reading` (for rows that state none), `deviations` (fit k = y − x), and the
        method's own.

    Raises InputError for a fault in the table or the arguments, bad rows included, since there is
    no quarantine here to keep them; FitError if the result could not be trusted to correct.
    """
    if isinstance(campaign, dict):
        campaign = pd.DataFrame(campaign)
    if not isinstance(campaign, pd.DataFrame):
        raise InputError("The campaign must be a DataFrame; trueup.read_table reads a file.")
    checked = check_campaign(campaign, source="campaign", timezone=timezone)
    if len(checked.rejected):
        first = checked.rejected.slice(0, 1).to_pylist()[0]
        raise InputError(
            f"campaign, row {first['input_row']}: {first['cause']}. Correct or drop it "
            f"(bad rows: {len(checked.rejected)})."
        )
    calibration = fit_checked(checked.rows, method, model, direction, **options)
    start = calibration.valid_from if valid_from is None else valid_from
    return calibration.with_validity(start, valid_to)


def fit_checked(
    rows: pd.DataFrame,
    method: str = "least-squares",
    model: str = "line",
    direction: str = "classical",
    *,
    u_reading: float | None = None,
    deviations: bool = False,
    start: Any = None,
    bounds: Any = None,
    fixed: Any = None,
    **options: Any,
) -> Calibration:
    """`fit`, for rows that have passed the campaign schema."""
    if direction not in DIRECTIONS:
        raise InputError(f"The direction is 'classical' or 'inverse', not {direction!r}.")
    estimate = estimator(method, options)
    if rows.empty:
        raise FitError("Too few points: the campaign has no rows.")
    channel = {name: _only(rows, name) or default for name, default in DEFAULTS.items()}
    last = rows["timestamp"].max() if "timestamp" in rows else pd.NaT
    last = None if pd.isna(last) else last
    if has_several(rows.columns, "reference", "reading"):
        _check_several(method, model != "line" or deviations or u_reading is not None)
        from trueup.joint_fitting import fit_group

        own = {"instrument_id": channel["instrument_id"], "unit": _only(rows, "unit")}
        return fit_group(rows, options, **own).with_validity(last, None)
    points = _points(rows, direction == "inverse", u_reading)
    others = {
        name: "is not a covariate" if name in _NOT_COVARIATES else "does not hold numbers"
        for name in rows
        if name not in points.z
    }
    function = specify(
        model, points, others, deviations=deviations, start=start, bounds=bounds, fixed=fixed
    )
    points, left_out = _complete(points, function)

    result = estimate(points, function, **options)
    notes = check_usable(points, result)
    residuals = points.y - result.model.value(points.x, result.beta, points.z)
    return Calibration(
        fit=replace(result, warnings=(*left_out, *result.warnings, *notes)),
        method=method,
        direction=direction,
        ranges={
            n: (float(v.min()), float(v.max())) for n, v in {"x": points.x, **points.z}.items()
        },
        n_points=len(points),
        points_sha256=points.digest(),
        instrument_id=channel["instrument_id"],
        quantity=channel["quantity"],
        unit=_only(rows, "unit"),
        correlation_time=correlation_time(points.time, residuals),
    ).with_validity(last, None)


def _check_several(method: str, other_options: bool) -> None:
    if method != "multivariate":
        raise InputError(
            f"Method {method!r} needs the columns 'reference' and 'reading'. For reference_<name> "
            "and reading_<name> columns use --method multivariate, or choose one of each with "
            "--reference COLUMN and --reading COLUMN."
        )
    if other_options:
        raise InputError(
            "Several readings are fitted as references = a + B·readings. Leave out the options "
            "model, deviations and u_reading."
        )


def _only(rows: pd.DataFrame, name: str) -> str | None:
    """The one value that a column has throughout a channel's campaign."""
    values = (
        sorted({str(v).strip() for v in rows[name].dropna().unique()} - {""})
        if name in rows
        else []
    )
    if len(values) > 1:
        fix = "Convert to one unit" if name == "unit" else "Fit one channel at a time"
        raise InputError(f"Column {name!r} has several values ({', '.join(values[:5])}). {fix}.")
    return values[0] if values else None


def _points(rows: pd.DataFrame, inverse: bool, u_reading: float | None) -> Points:
    def column(name: str, default: float | None = None) -> Array | None:
        """An optional column, which must be given for all of the channel's rows or none."""
        values = rows[name].to_numpy(float) if name in rows else np.full(len(rows), np.nan)
        empty = np.isnan(values)
        if default is not None:
            return np.where(empty, default, values)
        if empty.any() and not empty.all():
            raise InputError(
                f"Row {rows['input_row'].iloc[np.argmax(empty)]}: column {name!r} is empty, but "
                "other rows of the channel have it. Give it for every row or for none."
            )
        return None if empty.all() or not values.any() else values

    if u_reading is not None and not 0 < u_reading < np.inf:
        raise InputError(f"u_reading must be a positive number, not {u_reading!r}.")
    axes = [
        (rows["reference"].to_numpy(float), column("u_reference")),
        (rows["reading"].to_numpy(float), column("u_reading", u_reading)),
    ]
    (x, u_x), (y, u_y) = axes[::-1] if inverse else axes
    time = series = None
    if "timestamp" in rows and rows["timestamp"].notna().any():
        time = (rows["timestamp"] - pd.Timestamp(0, tz="UTC")).dt.total_seconds().to_numpy(float)
    if "series" in rows and rows["series"].notna().any():
        series = rows["series"].astype("string").fillna("").to_numpy(str)
    numeric = [n for n in rows if n not in _NOT_COVARIATES and rows[n].dtype.kind in "fiub"]
    z = {name: rows[name].to_numpy(float) for name in numeric}
    row = rows["input_row"].to_numpy(np.int64)
    return Points(x, y, row, z, u_x, u_y, column("weight"), time, series, inverse)


def _complete(points: Points, model: Model) -> tuple[Points, tuple[str, ...]]:
    """The points that have every covariate the model uses, and a warning for any others."""
    points = replace(points, z={name: points.z[name] for name in model.covariates})
    whole = np.ones(len(points), bool)
    for name, values in points.z.items():
        whole &= np.isfinite(values)
        if not whole.any():
            raise FitError(f"Too few points: no row has {name!r} and the other covariates.")
    if whole.all():
        return points.sorted(), ()
    rows = ", ".join(map(str, points.row[~whole][:5]))
    return points.take(whole).sorted(), (
        f"{np.sum(~whole)} rows lack a covariate of the model and were left out (first: {rows}). "
        "Fill them in to use them.",
    )
