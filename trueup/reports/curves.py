"""The numbers that a calibration's plots and tables show."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from trueup.correction import frames
from trueup.correction.budget import Part, coverage_factor
from trueup.correction.calibration import DEFAULTS, Calibration, microseconds
from trueup.correction.drift import across
from trueup.correction.multivariate import JointCalibration
from trueup.correction.readings import Readings, Results
from trueup.errors import InputError
from trueup.fitting.campaign import as_fitted
from trueup.methods.fit import squares
from trueup.models.model import Array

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
    """The campaign's points on the model's axes, moved to mid-range of any covariates."""

    x: Array
    y: Array
    residual: Array
    excluded: NDArray[np.bool_]


def sweep(calibration: Calibration, points: int) -> tuple[Readings, Results, list[Part]]:
    """Readings across the range, corrected: before any drift, or midway between two parents."""
    readings = across(calibration, points)
    if not calibration.parents:
        results = calibration.corrector.correct(readings, LEVEL)
        return readings, results, calibration.fitted_budget(readings)
    middle = sum(microseconds(p.date) for p in calibration.parents if p.date is not None) // 2
    readings = replace(readings, time=np.full(points, middle))
    return readings, calibration.apply(readings, LEVEL), calibration.budget(readings)


def bands(calibration: Calibration) -> Bands:
    """A multivariate fit has no one x, so it is drawn against the value that it computes."""
    fit, (readings, results, _) = calibration.fit, sweep(calibration, 101)
    x, z = np.linspace(*calibration.range, len(readings)), readings.z
    if calibration.direction != "inverse":
        results = calibration.corrector.predict(x, np.zeros(1), z, LEVEL)
    y = fit.model.value(x, fit.beta, z)
    k = coverage_factor(np.full(len(x), fit.root_dof), LEVEL)
    half = k * np.sqrt(squares(fit.loadings(x, z)))
    x = y if isinstance(calibration, JointCalibration) else x
    return Bands(x, y, half, results["lower"], results["upper"])


def own_rows(calibration: Calibration, campaign: pd.DataFrame) -> pd.DataFrame:
    """The campaign's rows of this calibration's channel, each with its `input_row`."""
    rows = as_fitted(campaign, calibration.fit.details)
    if "input_row" not in rows:
        rows = rows.assign(input_row=np.arange(1, len(rows) + 1))
    for name in ["instrument_id"] if isinstance(calibration, JointCalibration) else DEFAULTS:
        if name in rows:
            own = getattr(calibration, name)
            rows = rows[rows[name].astype("string").fillna(DEFAULTS[name]) == own]
    if rows.empty:
        raise InputError(
            f"The campaign has no rows of {calibration.instrument_id}/{calibration.quantity}. "
            "Give the table that the calibration was fitted to."
        )
    return rows


def residuals(calibration: Calibration, rows: pd.DataFrame) -> tuple[Array, Array, Array]:
    """Each of `own_rows` on the model's axes, and its residual; NaN where it is incomplete."""
    fit = calibration.fit
    z = {name: frames.numbers(rows, name) for name in calibration.covariates}
    with np.errstate(all="ignore"):
        if isinstance(calibration, JointCalibration):
            x = fit.model.value(z[calibration.joint.inputs[0]], fit.beta, z)
            y = frames.numbers(rows, f"reference_{calibration.quantity}")
            return x, y, y - x
        x, y = frames.numbers(rows, "reference"), frames.numbers(rows, "reading")
        if calibration.direction == "inverse":
            x, y = y, x
        return x, y, y - fit.model.value(x, fit.beta, z)


def excluded(calibration: Calibration, rows: pd.DataFrame) -> NDArray[np.bool_]:
    """Which of `own_rows` the user left out of the fit."""
    left_out = [each["row"] for each in calibration.details.get("excluded", ())]
    return np.isin(rows["input_row"], left_out)


def dots(calibration: Calibration, campaign: pd.DataFrame) -> Dots:
    """The channel's complete rows, with their residuals."""
    rows, fit = own_rows(calibration, campaign), calibration.fit
    x, y, residual = residuals(calibration, rows)
    if calibration.covariates and not isinstance(calibration, JointCalibration):
        ranges = calibration.ranges
        middle = {name: np.full(len(x), np.mean(ranges[name])) for name in calibration.covariates}
        with np.errstate(all="ignore"):
            y = fit.model.value(x, fit.beta, middle) + residual
    whole = np.isfinite(residual)
    return Dots(x[whole], y[whole], residual[whole], excluded(calibration, rows)[whole])


def table(cal: Calibration, campaign: pd.DataFrame) -> pd.DataFrame:
    """The channel's complete rows.

    `fitted` and `residual` are of the model's response. `back_calculated` is the row's reading
    corrected, with no drift, and `error` is that less the reference.
    """
    rows = own_rows(cal, campaign)
    _, response, residual = residuals(cal, rows)
    whole = np.isfinite(residual)
    rows, response, residual = rows[whole], response[whole], residual[whole]
    z = {name: frames.numbers(rows, name) for name in cal.covariates}
    if isinstance(cal, JointCalibration):
        reference, reading = response, z.get(f"reading_{cal.quantity}", np.full(len(rows), np.nan))
    else:
        reference, reading = frames.numbers(rows, "reference"), frames.numbers(rows, "reading")
    back = cal.corrector.correct(Readings(reading, z), LEVEL)["corrected"]
    return pd.DataFrame(
        {
            "row": rows["input_row"].to_numpy(np.int64),
            "reference": reference,
            "reading": reading,
            "fitted": response - residual,
            "residual": residual,
            "back_calculated": back,
            "error": back - reference,
            "recovery_percent": 100 * back / np.where(reference == 0, np.nan, reference),
            "excluded": excluded(cal, rows),
        }
    )
