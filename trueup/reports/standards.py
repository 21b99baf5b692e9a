"""A campaign's points as a table: each with its residual and its back-calculated value."""

import math

import numpy as np
import pandas as pd

from trueup.correction import frames
from trueup.correction.calibration import Calibration
from trueup.correction.joint import JointCalibration
from trueup.correction.readings import Readings
from trueup.reports import curves
from trueup.reports.rounding import rounded
from trueup.reports.wording import with_unit

#: A report lists so many points; a CSV file has them all.
MOST_LISTED = 30


def table(cal: Calibration, campaign: pd.DataFrame) -> pd.DataFrame:
    """The channel's complete rows.

    `fitted` and `residual` are of the model's response. `back_calculated` is the row's reading
    corrected, with no drift, and `error` is that less the reference.
    """
    rows = curves.own_rows(cal, campaign)
    _, response, residual = curves.residuals(cal, rows)
    whole = np.isfinite(residual)
    rows, response, residual = rows[whole], response[whole], residual[whole]
    z = {name: frames.numbers(rows, name) for name in cal.covariates}
    if isinstance(cal, JointCalibration):
        reference, reading = response, z.get(f"reading_{cal.quantity}", np.full(len(rows), np.nan))
    else:
        reference, reading = frames.numbers(rows, "reference"), frames.numbers(rows, "reading")
    back = cal.corrector.correct(Readings(reading, z), curves.LEVEL)["corrected"]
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
            "excluded": curves.excluded(cal, rows),
        }
    )


def r_squared(points: pd.DataFrame) -> str:
    """1 − Σ residual² / Σ (response − mean)², unweighted, with the digits that tell it from 1."""
    used = points[~points["excluded"]]
    response = used["fitted"] + used["residual"]
    if not (total := float(((response - response.mean()) ** 2).sum())) > 0:
        return "–"
    rest = float((used["residual"] ** 2).sum()) / total
    return f"{1 - rest:.{max(4, 1 - math.floor(math.log10(max(rest, 1e-7))))}f}"


def listing(cal: Calibration, points: pd.DataFrame) -> tuple[list[str], list[list[str]]]:
    """A header and cells: for every point, or for those with the largest residuals."""
    residual_size, error_size = (_typical(points[name]) for name in ("residual", "error"))
    reading_size = residual_size
    if cal.direction == "inverse":  # its residuals are not in the reading's unit
        reading_size = float(points["reading"].std()) / 100
    shown = points.loc[points["residual"].abs().nlargest(MOST_LISTED).index].sort_index()
    header = [
        "Row",
        with_unit("Reference", cal.reference_unit),
        with_unit("Reading", cal.unit),
        with_unit("Residual", response_unit(cal)),
        with_unit("Back-calculated", cal.reference_unit),
        "Recovery",
    ]
    cells = [
        [
            f"{p['row']}{' (excluded)' if p['excluded'] else ''}",
            _given(p["reference"], error_size),
            _given(p["reading"], reading_size),
            rounded(p["residual"], residual_size),
            rounded(p["back_calculated"], error_size),
            f"{p['recovery_percent']:.1f}%" if math.isfinite(p["recovery_percent"]) else "–",
        ]
        for p in shown.to_dict("records")
    ]
    return header, cells


def response_unit(cal: Calibration) -> str | None:
    """The unit of what the model gives, and so of its residuals."""
    return cal.reference_unit if cal.direction == "inverse" else cal.unit


def _given(value: float, scatter: float) -> str:
    """As it was typed, unless that goes far beyond what the scatter leaves of it."""
    typed = rounded(value, 0)
    return typed if len(typed) <= 8 else min(typed, rounded(value, scatter / 10), key=len)


def _typical(values: pd.Series) -> float:
    return float((values**2).mean() ** 0.5)
