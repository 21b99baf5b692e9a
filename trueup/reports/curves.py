"""The numbers that a calibration's plots and tables show, and the names of their axes.

A transform of several readings has no one x, so it is drawn against the value that it computes.
"""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from trueup.correction import frames
from trueup.correction.averages import near
from trueup.correction.budget import coverage_factor
from trueup.correction.calibration import DEFAULTS, Calibration
from trueup.correction.itemised import Budget
from trueup.correction.readings import Readings, Results, microseconds
from trueup.diagnostics.agreement import like_units
from trueup.errors import InputError
from trueup.fitting.campaign import as_fitted
from trueup.methods.fit import squares
from trueup.methods.scatter import Scatter
from trueup.models.model import Array, Covariates
from trueup.reports.notation import with_unit

LEVEL = 0.95


@dataclass(frozen=True)
class Bands:
    """The fitted curve on the model's axes, with the half-width of its confidence band."""

    x: Array
    y: Array
    confidence: Array
    lower: Array
    upper: Array


@dataclass(frozen=True)
class Dots:
    """The complete rows of a channel's campaign."""

    row: NDArray[np.int64]
    excluded: NDArray[np.bool_]
    reference: Array
    readings: Readings
    #: The model's response less its fitted value.
    residual: Array
    #: Their place on the axes of `Bands`, moved to the middle of any covariates' ranges.
    x: Array
    y: Array


def sweep(calibration: Calibration, points: int) -> tuple[Readings, Results]:
    """Readings across the range, corrected: before any drift, or midway between two parents."""
    readings = calibration.transform.across(points)
    if calibration.parents:
        middle = sum(microseconds(parent.date) for parent in calibration.parents) // 2
        readings = replace(readings, time=np.full(points, middle))
    results = calibration.transform.correct(readings, LEVEL)
    if turn := calibration.fit.turn:  # so that the curve is unbroken at north
        results.turn_to(calibration.transform.estimate(readings)[0], turn)
    return readings, results


def budgets(calibration: Calibration, points: int) -> list[Budget]:
    """The budget at each reading of a `sweep`."""
    readings, results = sweep(calibration, points)
    parts = calibration.parts(readings, drift=False)
    return [calibration.itemise(v, parts, LEVEL, k) for k, v in enumerate(results["corrected"])]


def reading_name(calibration: Calibration) -> str:
    """The reading that a sweep runs along, with its unit."""
    return with_unit((*calibration.transform.inputs, "Reading")[0], calibration.unit)


def value_name(calibration: Calibration, name: str) -> str:
    """The name of something in the reference's unit."""
    name = name if calibration.quantity == "value" else f"{name}, {calibration.quantity}"
    return with_unit(name, calibration.reference_unit)


def axis_names(calibration: Calibration) -> tuple[str, str]:
    """The names of the x and the y of `bands` and `dots`."""
    reference, reading = value_name(calibration, "Reference"), reading_name(calibration)
    if calibration.transform.inputs:
        return value_name(calibration, "Computed"), reference
    return (reading, reference) if calibration.transform.inverse else (reference, reading)


def comparable(calibration: Calibration, slope: float) -> bool:
    """Whether a value less its reading means anything: there is one reading, in the same unit."""
    alike = like_units(calibration.unit, calibration.reference_unit, slope)
    return alike and not calibration.transform.inputs


def sweep_notes(calibration: Calibration) -> list[str]:
    """What a sweep does with the columns other than the reading that it runs along."""
    transform = calibration.transform
    if transform.inputs:
        return ["Bands and tables take all the readings rising together through their ranges."]
    held = ", ".join(f"{n} = {np.mean(transform.ranges[n]):.6g}" for n in transform.covariates)
    note = f"Curves and tables hold at {held}, and the points are adjusted to that."
    return [note] if held else []


def bands(calibration: Calibration) -> Bands:
    """The curve and its bands, from the start of the range to its end."""
    transform, fit = calibration.transform, calibration.fit
    readings, results = sweep(calibration, 101)
    x, z = np.linspace(*calibration.range, len(readings)), readings.z
    if not transform.inverse:
        columns = {**z, "reference": x, "u_reference": np.zeros(1)}
        results = transform.predict(columns.__getitem__, LEVEL)
    y = fit.model.value(x, fit.beta, z)
    k = coverage_factor(np.full(len(x), fit.root_dof), LEVEL)
    half = k * np.sqrt(squares(fit.loadings(x, z)))
    if (width := _new_point(calibration, x, y, z, results)) is None:
        return Bands(y if transform.inputs else x, y, half, results["lower"], results["upper"])
    return Bands(x, y, half, y - width, y + width)


def _new_point(
    cal: Calibration, x: Array, y: Array, z: Covariates, results: Results
) -> Array | None:
    """The band's half-width, given the `results` for a point whose reference is exact.

    None where the reference is exact, or its error is already part of the fit's scatter.
    """
    fit, details, inverse = cal.fit, cal.details, cal.transform.inverse
    gain = 1.0 if inverse else fit.model.slope(x, fit.beta, z) ** 2
    if ratio := details.get("ratio"):
        # Both shares of the scatter rest on the σ̂ that the parameters' covariance rests on.
        extra = gain * fit.scatter.variance(x, x if inverse else y) / ratio
        dof = np.full(len(x), fit.root_dof)
    elif knots := details.get("u_reference"):
        extra = gain * Scatter(knots["levels"], knots["sds"]).variance(x, y)
        dof = results["dof"] * (1 + extra / results["variance"]) ** 2  # Welch–Satterthwaite
    else:
        return None
    return np.asarray(coverage_factor(dof, LEVEL) * np.sqrt(results["variance"] + extra))


def band_notes(cal: Calibration) -> list[str]:
    """What the prediction band does with the reference's error."""
    if cal.details.get("ratio") or "u_reference" in cal.details:
        return ["A new point has the reference's error as well as the reading's."]
    if "max_weighted_deviation" in cal.details:  # York's fit, with no u_reference on record
        return ["The prediction band is for a point whose reference is exact."]
    return []


def own_rows(calibration: Calibration, campaign: pd.DataFrame) -> pd.DataFrame:
    """The campaign's rows of this calibration's channel, each with its `input_row`."""
    rows = as_fitted(campaign, calibration.fit.details)
    if "input_row" not in rows:
        rows = rows.assign(input_row=np.arange(1, len(rows) + 1))
    for name in ["instrument_id"] if calibration.transform.inputs else DEFAULTS:
        if name in rows:
            own = getattr(calibration, name)
            rows = rows[rows[name].astype("string").fillna(DEFAULTS[name]) == own]
    if rows.empty:
        raise InputError(
            f"The campaign has no rows of {calibration.instrument_id}/{calibration.quantity}. "
            "Give the table that the calibration was fitted to."
        )
    return rows


def dots(cal: Calibration, campaign: pd.DataFrame) -> Dots:
    """The points that this calibration has in `campaign`."""
    rows, transform, fit = own_rows(cal, campaign), cal.transform, cal.fit
    z = {name: frames.numbers(rows, name) for name in transform.covariates}
    if transform.inputs:
        reference = frames.numbers(rows, f"reference_{cal.quantity}")
        reading = z.get(f"reading_{cal.quantity}", np.full(len(rows), np.nan))
    else:
        reference, reading = frames.numbers(rows, "reference"), frames.numbers(rows, "reading")
    x, y = (reading, reference) if transform.inverse else (reference, reading)
    with np.errstate(all="ignore"):
        x = near(x, float(np.mean(cal.range)), fit.turn)
        fitted = fit.model.value(x, fit.beta, z)
        y = near(y, fitted, fit.turn)
        if fit.turn:
            reading, reference = (x, y) if transform.inverse else (y, x)
        residual = y - fitted
        if transform.inputs:
            x = fitted
        elif z:
            y = fit.model.value(x, fit.beta, transform.across(len(x)).z) + residual
    whole = slice(None) if np.isfinite(residual).all() else np.isfinite(residual)  # copies less
    row, readings = rows["input_row"].to_numpy(np.int64)[whole], Readings(reading, z).take(whole)
    excluded = np.isin(row, [each["row"] for each in cal.details.get("excluded", ())])
    return Dots(row, excluded, reference[whole], readings, residual[whole], x[whole], y[whole])


def table(cal: Calibration, campaign: pd.DataFrame) -> pd.DataFrame:
    """The channel's complete rows.

    `fitted` and `residual` are of the model's response. `back_calculated` is the row's reading
    corrected, with no drift, and `error` is that less the reference.
    """
    points, transform = dots(cal, campaign), cal.transform
    reference, given, empty = points.reference, points.readings, np.full(len(points.row), np.nan)
    readings = transform.gather(given, lambda name: given.z.get(name, empty))
    back = near(transform.correct(readings, LEVEL)["corrected"], reference, cal.fit.turn)
    return pd.DataFrame(
        {
            "row": points.row,
            "reference": reference,
            "reading": given.reading,
            "fitted": (reference if transform.inverse else given.reading) - points.residual,
            "residual": points.residual,
            "back_calculated": back,
            "error": back - reference,
            "recovery_percent": 100 * back / np.where(reference == 0, np.nan, reference),
            "excluded": points.excluded,
        }
    )
