"""One channel's checked campaign rows, as the points that a method fits."""

from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from trueup.correction.frames import with_days
from trueup.correction.recipe import rows_digest
from trueup.correction.units import agree, relabelling
from trueup.errors import FitError, InputError
from trueup.methods.points import Points
from trueup.methods.scatter import Stated
from trueup.models.model import Array, Model
from trueup.times import parse_duration

#: The columns that say how a co-location's means were made.
_AVERAGING = ("n_averaged", "sd_averaged", "seconds_averaged")
#: The column for a co-location's reference that trueup corrected: its systematic variance.
SHARED = "variance_shared"
UNUSED_REPEATS = (
    "Column 'n_readings' is not used by this method, which takes each row as one reading. Correct "
    "only means of as many readings, with no n_readings in the feed, or give each reading a row."
)
_NOT_COVARIATES = {
    *("reference", "reading", "u_reference", "u_reading", "weight", "series", "unit"),
    *("instrument_id", "quantity", "timestamp", "input_row", "reference_unit"),
    *("n_readings", SHARED),
    *_AVERAGING,
}
_EPOCH = pd.Timestamp(0, tz="UTC")
_PERIODS = {"hour": "h", "day": "D", "week": "W", "month": "M", "year": "Y"}


def only(rows: pd.DataFrame, name: str) -> str | None:
    """The one value that a column has throughout a channel's campaign."""
    found = set(rows[name].tolist()) if name in rows else ()
    values = sorted({str(value).strip() for value in found if not pd.isna(value)} - {""})
    if len(values) > 1:
        fix = "Convert to one unit" if name.endswith("unit") else "Fit one channel at a time"
        raise InputError(f"Column {name!r} has several values ({', '.join(values[:5])}). {fix}.")
    return values[0] if values else None


def unit_text(unit: object, option: str = "reference_unit") -> str | None:
    """A unit as the user gave it; None if blank."""
    if unit is not None and not isinstance(unit, str):
        raise InputError(f"{option} is {unit!r}. Give the unit as text, such as 'degC'.")
    return (unit or "").strip() or None


def reference_unit_of(rows: pd.DataFrame, stated: str | None) -> str | None:
    """The option's unit, or else the column's."""
    found = only(rows, "reference_unit")  # mixed units are a fault whatever the option says
    return unit_text(stated) or found


def relabelled_reference(rows: pd.DataFrame, unit: str | None) -> list[str]:
    """A warning if the rows state another unit for the reference than the one it is given."""
    return relabelling("The reference", only(rows, "reference_unit"), unit)


def with_roles(table: pd.DataFrame, columns: Mapping[str, Any]) -> pd.DataFrame:
    """The table with each role's column under the role's name, in place of any that had it."""
    for role, name in columns.items():
        if not isinstance(name, str | int) or name not in table:
            raise InputError(
                f"campaign: {role}={name!r:.80} is not the name of a column. Its columns: "
                f"{', '.join(map(str, table.columns[:30]))}."
            )
    if len({columns.get(role, role) for role in ("reference", "reading")}) < 2:
        raise InputError("campaign: reference and reading name the same column. Name two.")
    displaced = [role for role in columns if role in table and role not in columns.values()]
    return table.drop(columns=displaced).rename(columns={n: role for role, n in columns.items()})


def as_fitted(table: pd.DataFrame, details: Mapping[str, Any]) -> pd.DataFrame:
    """A campaign under the names that its fit gave to its columns, unless it has them already."""
    columns = details.get("columns", {})
    unnamed = all(name in table for name in columns.values())
    return with_days(with_roles(table, columns) if unnamed else table)


def with_unit(table: pd.DataFrame, unit: str | None) -> pd.DataFrame:
    """The table with this unit for its readings, which its own column must not contradict."""
    if (unit := unit_text(unit, "unit")) is None:
        return table
    if not agree(found := only(table, "unit"), unit):
        raise InputError(f"unit is {unit!r}, but column 'unit' says {found!r}. Leave one out.")
    return table.assign(unit=unit)


def to_points(rows: pd.DataFrame, inverse: bool, u_reading: Stated | None) -> Points:
    """The points, with every numeric column that a model could use in their `z`.

    `u_reading` is for the rows that state no uncertainty of their own.
    """

    def column(name: str, default: Array | None = None) -> Array | None:
        values = rows[name].to_numpy(float) if name in rows else np.full(len(rows), np.nan)
        empty = np.isnan(values)
        if default is not None:
            values = np.where(empty, default, values)
            if not values.all():
                raise InputError(
                    f"Row {row[np.argmin(values)]}: the reading is zero, so a percentage alone "
                    "would make it exact. Add a constant part, as in '0.1 + 2%'."
                )
            return values
        if empty.any() and not empty.all():
            raise InputError(
                f"Row {row[np.argmax(empty)]}: column {name!r} is empty, but other rows of the "
                "channel have it. Give it for every row or for none."
            )
        return None if empty.all() or not values.any() else values

    row, reading = rows["input_row"].to_numpy(np.int64), rows["reading"].to_numpy(float)
    u, n = column("u_reading", None if u_reading is None else u_reading.at(reading)), repeats(rows)
    axes = [
        (rows["reference"].to_numpy(float), column("u_reference")),
        (reading, u if u is None or n is None else u / np.sqrt(n)),
    ]
    (x, u_x), (y, u_y) = axes[::-1] if inverse else axes
    time = series = None
    if has(rows, "timestamp"):
        time = (rows["timestamp"].array - _EPOCH).total_seconds()
    if has(rows, "series"):
        series = rows["series"].astype("string").fillna("").to_numpy(str)
    numeric = [n for n in rows if n not in _NOT_COVARIATES and rows[n].dtype.kind in "fiub"]
    z = {name: rows[name].to_numpy(float) for name in numeric}
    return Points(x, y, row, z, u_x, u_y, column("weight"), time, series, inverse, n)


def repeats(rows: pd.DataFrame) -> Array | None:
    """How many readings each row is the mean of; None if one. As in a feed, empty means one."""
    n = rows["n_readings"].fillna(1).to_numpy(float) if "n_readings" in rows else np.ones(1)
    return n if n.max() > 1 else None


def shared_variance(rows: pd.DataFrame) -> float:
    """The references' systematic variance, if the columns show that trueup gave them; else 0."""
    if SHARED not in rows and "variance_systematic" not in rows:
        return 0.0
    numbers = rows.select_dtypes("number")
    if SHARED in numbers:
        return float(numbers[SHARED].mean())
    if "variance_systematic" not in numbers:
        return 0.0
    # The table may be trueup's, and yet have its reference from elsewhere.
    if "corrected" in numbers:
        ours = np.allclose(numbers["corrected"], numbers["reference"], rtol=1e-4)
    elif "lower" in numbers and "upper" in numbers:
        middle = (numbers["lower"] + numbers["upper"]) / 2
        off = numbers[["reference", "reading"]].sub(middle, axis=0).abs().median()
        ours = off["reference"] <= off["reading"]
    else:
        ours = True
    return float(numbers["variance_systematic"].mean()) if ours else 0.0


def has(rows: pd.DataFrame, name: str) -> bool:
    """Whether any row fills this optional column."""
    return name in rows and not pd.isna(rows[name].array).all()


def period_of(rows: pd.DataFrame) -> tuple[pd.Timestamp, pd.Timestamp] | None:
    """The first and last time, if any row has one."""
    if not has(rows, "timestamp"):
        return None
    times = rows["timestamp"].array
    return times.min(), times.max()


def other_columns(rows: pd.DataFrame, points: Points) -> dict[str, str]:
    """The columns that a formula cannot use, each with the reason."""
    return {
        name: "is not a covariate" if name in _NOT_COVARIATES else "does not hold numbers"
        for name in rows
        if name not in points.z
    }


def complete(points: Points, model: Model) -> tuple[Points, tuple[str, ...]]:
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


def check_exclusions(rows: pd.DataFrame, exclude: Collection[int], source: str) -> None:
    """Refuse row numbers that the whole campaign, with all its channels, does not have."""
    for number in np.atleast_1d(exclude).tolist():  # type: ignore[call-overload]
        if not (rows["input_row"] == number).any():
            raise InputError(
                f"{source}: there is no usable row {number!r} to exclude. Rows count from 1, "
                "without the header."
            )


def without(rows: pd.DataFrame, exclude: Collection[int]) -> tuple[pd.DataFrame, list[Any]]:
    """The rows that remain, and a record of the excluded ones."""
    out = rows["input_row"].isin(np.atleast_1d(exclude))  # type: ignore[call-overload]
    shown = [n for n in rows if n == "input_row" or str(n).startswith(("reference", "reading"))]
    shown = [n for n in shown if n != "reference_unit"]
    return rows[~out], rows.loc[out, shown].rename(columns={"input_row": "row"}).to_dict("records")


def with_series(rows: pd.DataFrame, period: str, timezone: str | None) -> pd.DataFrame:
    """The rows with a `series` column that names each one's period on the local clock."""
    if has(rows, "series"):
        raise InputError(f"The campaign has a 'series' column, so series={period!r} is not needed.")
    if "timestamp" not in rows or rows["timestamp"].isna().any():
        raise InputError(f"Series by {period} need a timestamp in every row of the campaign.")
    local = rows["timestamp"].dt.tz_convert(timezone or "UTC").dt.tz_localize(None)
    if period in _PERIODS:
        starts = local.dt.to_period(_PERIODS[period])
    else:
        starts = local.dt.floor(parse_duration(period, f"series ({', '.join(_PERIODS)}, or)"))
    codes, labels = pd.factorize(starts)
    return rows.assign(series=np.array([str(label) for label in labels])[codes])


def points_digest(points: Points, rows: pd.DataFrame) -> list[str]:
    """Hashes of all that a fit uses of `rows`, which gave these sorted points."""
    own = ("x", "y", "u_x", "u_y", "weight", "time", "series", "n_readings")
    columns = {name: getattr(points, name) for name in own}
    digests = [rows_digest(columns | {f"z {name}": z for name, z in points.z.items()}, sort=False)]
    if has(rows, "n_averaged"):
        digests.append(rows_digest({name: rows[name].to_numpy(float) for name in _AVERAGING}))
    return digests
