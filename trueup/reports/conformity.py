"""Whether an instrument's error at each point of its campaign lies within limits."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from trueup.correction import frames
from trueup.correction.averages import near
from trueup.correction.budget import Part, summed, total
from trueup.correction.calibration import Calibration
from trueup.correction.conformity import LEVEL, VERDICTS, Limits
from trueup.correction.units import between
from trueup.diagnostics.agreement import like_units
from trueup.models.model import Array
from trueup.reports import curves
from trueup.reports.notation import percent, rounded, with_unit
from trueup.summary import Json

RAW, CORRECTED = "reading − reference", "back-calculated − reference"


@dataclass(frozen=True)
class Overall:
    """A calibration's verdict, which is the worst of its points'. Excluded points do not count."""

    calibration_id: str
    channel: str
    rule: str
    #: What was set against the limits: `RAW`, or `CORRECTED` for readings of another kind.
    error: str
    verdict: str
    verdicts: dict[str, int]
    least_probability: float


def assess(
    cal: Calibration, campaign: pd.DataFrame, limits: Limits
) -> tuple[pd.DataFrame, Overall]:
    """`curves.table`, with each point's `judged_error`, its uncertainty and its verdict."""
    points = curves.table(cal, campaign)
    kind, error, parts = errors(cal, campaign, points)
    with np.errstate(all="ignore"):
        _, variance, _, _, dof, _, upper = summed(error, parts, LEVEL)
    probability, verdict = limits.judge(error, variance, dof)
    verdict[pd.isna(verdict)] = "undecided"  # or a point that has no value would count as passed
    points = points.assign(
        judged_error=error,
        u_judged_error=np.sqrt(variance),
        expanded_uncertainty=upper - error,
        probability_conforming=probability,
        verdict=verdict,
        decision_rule=f"{kind}: {limits.rule}",
    )
    used = points[~points["excluded"]]
    counts = {each: n for each in VERDICTS if (n := int((used["verdict"] == each).sum()))}
    least = float(used["probability_conforming"].min())
    channel = f"{cal.instrument_id}/{cal.quantity}"
    return points, Overall(cal.id, channel, limits.rule, kind, [*counts][-1], counts, least)


def errors(
    cal: Calibration, campaign: pd.DataFrame, points: pd.DataFrame
) -> tuple[str, Array, list[Part]]:
    """The kind of error that the `points` of `curves.table` have, its size, and its budget."""
    rows = curves.own_rows(cal, campaign).set_index("input_row").loc[points["row"]]
    if "n_averaged" in rows:
        rows = rows.assign(n_readings=rows["n_averaged"])
    readings, reference = cal.readings(rows, False), points["reference"].to_numpy()
    parts = cal.parts(readings, drift=False)
    x = readings.reading if cal.transform.inverse else reference
    if conversion := _to_reference_unit(cal, points):
        gain, offset = conversion
        error = near(gain * readings.reading + offset - reference, 0.0, cal.fit.turn)
        # The raw error owes nothing to the fit, and has the scatter of the reading itself.
        slope = cal.fit.model.slope(x, cal.fit.beta, readings.z)
        scale = gain / slope if cal.transform.inverse else gain * slope
        parts = [
            p.weighted(scale) if p.random or not p.built_in else p
            for p in parts
            if p.name != "calibration"
        ]
    else:
        error, scale = points["error"].to_numpy(), np.ones(len(points))
    if (name := f"u_reference_{cal.quantity}" if cal.transform.inputs else "u_reference") in rows:
        stated = np.nan_to_num(frames.numbers(rows, name)) ** 2
        parts.append(Part("u_reference", stated, np.inf, True, "stated"))
    elif ratio := cal.details.get("ratio"):
        # The reference has its share of the residuals, and that rests on the same estimate.
        noise = cal.fit.scatter.variance(x, readings.reading) / ratio
        scatter = next(part for part in parts if part.name == "scatter")
        parts.append(replace(scatter, name="reference's noise", variance=noise))
    if cal.reference_channel and cal.dof:
        # That channel's noise was taken out of the scatter, but is in each point. It is whatever
        # the residuals show beyond the random parts so far.
        seen = np.nansum((scale * points["error"])[~points["excluded"]] ** 2) / cal.dof
        rest = max(seen - float(np.nanmean(total(parts, random=True))), 0.0)
        parts.append(Part("reference's noise", rest, cal.dof, True, "residuals"))
    return RAW if conversion else CORRECTED, error, parts


def shown(cal: Calibration, points: pd.DataFrame, overall: Overall, most: int) -> Json:
    """What conformity.html needs. It lists the `most` points that are least likely to conform."""
    least = points.sort_values("probability_conforming", na_position="first")[:most].sort_index()
    sizes = (with_unit(name, cal.reference_unit) for name in ("Reference", "Error", "U at 95%"))
    cells = [
        [
            f"{p['row']}{' (excluded)' if p['excluded'] else ''}",
            f"{p['reference']:.8g}",
            rounded(p["judged_error"], p["expanded_uncertainty"]),
            rounded(p["expanded_uncertainty"], p["expanded_uncertainty"]),
            percent(p["probability_conforming"]),
            p["verdict"],
        ]
        for p in least.to_dict("records")
    ]
    facts = {
        "Overall verdict": overall.verdict,
        "Points": ", ".join(f"{n:,} {name}" for name, n in overall.verdicts.items()),
        "Error": overall.error,
        "Decision rule": overall.rule,
    }
    header = ["Row", *sizes, "Probability of conforming", "Verdict"]
    return {"facts": facts, "header": header, "cells": cells, "points": len(points)}


def _to_reference_unit(cal: Calibration, points: pd.DataFrame) -> tuple[float, float] | None:
    """The gain and offset that put a reading in the reference's unit; None if nothing does."""
    if cal.transform.inputs:
        return None
    if cal.unit and cal.reference_unit:
        return between(cal.unit, cal.reference_unit)
    x, y = (points[name][~points["excluded"]] for name in ("reference", "reading"))
    slope = x.cov(y) / x.var() if x.nunique() > 1 else None
    return (1.0, 0.0) if like_units(None, None, slope) else None
