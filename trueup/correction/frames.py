"""A transform's arrays from, and back to, the DataFrames and plain numbers of Python callers."""

from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from trueup.correction.flags import flags, texts
from trueup.correction.readings import NUMBERS, Readings, Results
from trueup.correction.transform import Column, Transform
from trueup.errors import InputError
from trueup.models.model import Array

MAX_MATRIX_ROWS = 5000
#: The unit of a reference that was given as dates.
DAYS = "days since 1970"

_RULES = {
    "n_readings": ("a whole number of at least 1", lambda v: (v >= 1) & (v == np.floor(v))),
    "u_reading": ("positive", lambda v: v > 0),
    "u_reference": ("zero or positive", lambda v: v >= 0),
    "weight": ("positive", lambda v: v > 0),
}


def as_frame(values: Any, column: str) -> pd.DataFrame:
    """`values` as a table: itself if it is one, else a table of the one `column`."""
    if isinstance(values, pd.DataFrame):
        if values.columns.has_duplicates:
            twice = values.columns[values.columns.duplicated()][0]
            raise InputError(f"The table has two columns named {twice!r}. Rename or drop one.")
        return values
    if isinstance(values, pd.Series):
        return values.to_frame(column)
    if isinstance(values, dict):
        return pd.DataFrame(values)
    if np.ndim(values) > 1:
        raise InputError(f"Give a DataFrame, a number or a flat list of {column} values.")
    return pd.DataFrame({column: np.atleast_1d(values)})


def with_days(frame: pd.DataFrame) -> pd.DataFrame:
    """The table with a `reference` of dates as numbers, in `DAYS`. Any other is left as it is."""
    if list(frame.columns).count("reference") != 1 or frame["reference"].dtype.kind in "fiu":
        return frame
    text = frame["reference"].astype(str)
    dates = pd.to_datetime(text, format="ISO8601", utc=True, errors="coerce")
    if frame.empty or dates.isna().any() or not text.str.match(r"\d{4}-\d\d-\d\d").all():
        return frame
    days = (dates - pd.Timestamp(0, tz="UTC")) / pd.Timedelta(days=1)
    return frame.assign(reference=days.to_numpy(), reference_unit=DAYS)


def as_feed(readings: Any, inputs: tuple[str, ...], **given: Any) -> pd.DataFrame:
    """The arguments of `Calibration.correct` as one table, for a transform with these `inputs`."""
    if not inputs:
        return _with_columns(as_frame(readings, "reading"), **given)
    if isinstance(readings, pd.Series) and set(inputs) <= set(readings.index):
        readings = readings.to_frame().T
    if not isinstance(readings, pd.DataFrame | dict):
        try:
            values = np.array(readings, float)
            if len(inputs) == 1 and values.ndim == 1:
                values = values[:, None]
            readings = pd.DataFrame(np.atleast_2d(values), columns=list(inputs))
        except (ValueError, TypeError):
            raise InputError(f"Give each row of numbers as [{', '.join(inputs)}].") from None
    frame = _with_columns(as_frame(readings, "reading"), **given)
    for name in ("u_reading", "weight"):
        if name in frame and frame[name].notna().any():
            raise InputError(
                f"Column {name!r} does not say which reading it is for. Give standard "
                f"uncertainties as u_{inputs[0]} and so on."
            )
    return frame


def as_channel(frame: pd.DataFrame, quantity: str) -> pd.DataFrame:
    """Rows of several readings as rows of one quantity, with the reading that has its name."""
    if "reading" not in frame:
        frame = frame.assign(reading=frame.get(f"reading_{quantity}", np.nan))
    return frame if "quantity" in frame else frame.assign(quantity=quantity)


def _with_columns(frame: pd.DataFrame, **given: Any) -> pd.DataFrame:
    """`frame` with a column for each argument that is not None: one value, or one for each row."""
    for name, values in given.items():
        if values is None:
            continue
        if name in frame:
            raise InputError(f"{name} is both a column and an argument. Leave one of them out.")
        if isinstance(values, pd.Series) and not values.index.equals(frame.index):
            raise InputError(f"{name} has another index than the readings. Give a plain list.")
        if np.asarray(values, object).shape not in ((), (len(frame),)):
            raise InputError(f"{name} needs one number, or one for each of {len(frame)} readings.")
        frame = frame.assign(**{name: values})
    return frame


def numbers(frame: pd.DataFrame, name: str, like: str | None = None) -> Array:
    """A required numeric column, with NaN for its empty cells, under its own rule or `like`'s."""
    if name not in frame:
        raise InputError(
            f"The table has no column {name!r}, which this calibration needs. "
            f"Its columns: {', '.join(map(str, frame.columns))}."
        )
    column = frame[name]
    if column.dtype.kind not in "fiu":
        column = pd.to_numeric(column.astype(object), errors="coerce")
        _refuse(frame, name, (column.isna() & frame[name].notna()).to_numpy(), "a number")
    values: Array = column.to_numpy(float, na_value=np.nan)
    if (like or name) in _RULES:
        rule, holds = _RULES[like or name]
        _refuse(frame, name, ~np.isnan(values) & ~(holds(values) & np.isfinite(values)), rule)
    return values


def columns(frame: pd.DataFrame, required: Collection[str]) -> Column:
    """The table's columns by name. Those that are not `required` are standard uncertainties."""

    def column(name: str) -> Array:
        if name in required:
            return numbers(frame, name)
        if name not in frame:
            return np.full(len(frame), np.nan)
        return numbers(frame, name, next((n for n in _RULES if name.startswith(n)), None))

    return column


def to_readings(
    frame: pd.DataFrame, transform: Transform, timed: bool, timezone: str | None
) -> Readings:
    """The arrays of a feed. Its times are read only if `timed`, that is, if they matter."""
    time = None
    if timed and "timestamp" in frame:
        time = _microseconds(frame, timezone)
    n, u, weight = (
        numbers(frame, name) if name in frame else None
        for name in ("n_readings", "u_reading", "weight")
    )
    reading = np.full(len(frame), np.nan) if transform.inputs else numbers(frame, "reading")
    readings = Readings(reading, {}, n, u, weight, time)
    return transform.gather(readings, columns(frame, transform.covariates))


def to_frame(frame: pd.DataFrame, results: Results, value: str, **extra: pa.Array) -> pd.DataFrame:
    """`frame` with the result columns after its own; `value` names the first of them."""
    added: dict[str, object] = dict(zip([value, *NUMBERS[1:]], results.numbers, strict=True))
    added["flag"] = flags(results.reasons)
    for name, column in {"reasons": texts(results.reasons).dictionary_decode(), **extra}.items():
        added[name] = column.to_pandas().array
    own = {f"{name}_input" if name in added else name: frame[name].array.copy() for name in frame}
    return pd.DataFrame(own | added, index=frame.index, copy=False)


def utc(when: Any, name: str) -> pd.Timestamp | None:
    """A time given by the user, which must state its offset."""
    if when is None:
        return None
    try:
        stamp = pd.Timestamp(when)
    except (ValueError, TypeError):
        raise InputError(f"{name}: {when!r} is not a time such as 2026-03-01T12:00Z.") from None
    if stamp.tzinfo is None:
        raise InputError(f"{name}: {when!r} has no time zone. Add one, as in 2026-03-01T12:00Z.")
    return stamp.tz_convert("UTC").as_unit("us")


def _microseconds(frame: pd.DataFrame, timezone: str | None) -> Any:
    column = frame["timestamp"]
    _refuse(frame, "timestamp", column.isna().to_numpy(), "a time")
    try:
        if column.dtype.kind != "M":
            text = column.astype(str)
            zoned = bool(text.str.contains(r":\d\d(?:\.\d+)? ?(?:Z|[+-]\d\d(?::?\d\d)?)$").all())
            column = pd.to_datetime(text, format="ISO8601", utc=zoned)
        if column.dt.tz is None and timezone is not None:
            column = column.dt.tz_localize(timezone)
    except (ValueError, KeyError) as error:
        raise InputError(f"Column 'timestamp' cannot be read as times: {error}") from None
    if column.dt.tz is None:
        raise InputError("Column 'timestamp' has no time zone. Pass timezone=, such as 'UTC'.")
    return column.dt.tz_convert(None).to_numpy("datetime64[us]").view(np.int64)


def _refuse(frame: pd.DataFrame, name: str, bad: Any, rule: str) -> None:
    if bad.any():
        row = int(np.argmax(bad))
        raise InputError(f"Row {row + 1}, column {name!r}: {frame[name].iloc[row]} is not {rule}.")


def check_matrix_size(frame: pd.DataFrame) -> None:
    if len(frame) > MAX_MATRIX_ROWS:
        raise InputError(
            f"A covariance matrix of {len(frame):,} readings is past the limit of "
            f"{MAX_MATRIX_ROWS:,}. Select fewer, or use aggregate for their mean."
        )
