"""The arithmetic behind one stored value, written out so that a reader can check it by hand."""

from dataclasses import asdict
from typing import Any

import numpy as np
import pyarrow as pa

from trueup.correction.budget import FINER, coverage_factor
from trueup.correction.calibration import Calibration
from trueup.correction.feed import FeedColumns
from trueup.correction.interpolation import Interpolation
from trueup.correction.multivariate import JointCorrector
from trueup.correction.readings import Readings
from trueup.correction.units import in_words
from trueup.models.expression import rename


def by_hand(calibration: Calibration, row: pa.Table, level: float | None) -> dict[str, Any] | None:
    """`fits` has an entry for the calibration, or for each parent; `steps` is the same in words."""
    (stored,) = row.select(["corrected", "variance", "dof", "reasons"]).to_pylist()
    if stored["corrected"] is None:
        return None
    weights = [1.0]
    if isinstance(calibration, Interpolation):
        w = float(calibration.weight(readings_of(calibration, row))[0])
        weights = [1 - w, w]
    fits = [_fit(each, row) for each in calibration.parents or [calibration]]
    if not np.isfinite(fits[-1]["value"]):  # the first's result was kept
        fits, weights = fits[:1], [1.0]
    steps = []
    for fit, weight in zip(fits, weights, strict=True):
        fit["weight"] = weight
        steps += [f"{fit['calibration']}: " * bool(calibration.parents) + s for s in _steps(fit)]
    if len(fits) > 1:
        steps.append(
            f"With weights {weights[0]:.10g} and {weights[1]:.10g}, each scatter counts times its "
            "weight, and each calibration term times its weight squared."
        )
    steps.append(f"variance = the sum of the terms in the table = {stored['variance']:.10g}")
    t = level and float(coverage_factor(stored["dof"], level)[0])
    symmetric = "weak_slope" not in (stored["reasons"] or "")
    if t:
        steps.append(f"t = {t:.10g}, Student's, on {stored['dof']:.6g} degrees of freedom")
        steps.append(
            f"interval = corrected ± t*sqrt(variance) = {stored['corrected']:.10g} ± "
            f"{t * np.sqrt(stored['variance']):.10g}"
            if symmetric
            else "The slope is poorly known here, so the interval is not corrected ± "
            "t*sqrt(variance), but all the values whose prediction band holds the reading."
        )
    return {"fits": fits, "t": t, "symmetric": symmetric, "steps": steps}


def _fit(calibration: Calibration, row: pa.Table) -> dict[str, Any]:
    readings, fit, corrector = readings_of(calibration, row), calibration.fit, calibration.corrector
    terms = {p.name: float(np.ravel(p.variance)[0]) for p in calibration.fitted_budget(readings)}
    value = corrector.estimate(readings)[0]
    if isinstance(corrector, JointCorrector):
        readings = corrector.led(readings)
    x, z = readings.reading if corrector.inverse else value, readings.z
    with np.errstate(all="ignore"):
        slope = 1.0 if corrector.inverse else float(fit.model.slope(x, fit.beta, z)[0])
        # From the basis that the fit works in to the parameters that are shown.
        gradient = np.linalg.solve(fit.model.reporting().T, fit.model.gradient(x, fit.beta, z)[0])
        sensitivities = gradient if corrector.inverse else -gradient / slope
    return {
        "calibration": calibration.id,
        "reading": readings.reading[0],
        "value": value[0],
        "slope": None if corrector.inverse else slope,
        "sensitivities": dict(zip(fit.model.names, sensitivities, strict=True)),
        "sigma": fit.sigma,
        "scatter_sd": np.sqrt(terms["scatter"]) * abs(slope),
        "scatter_model": asdict(fit.scatter),
        "terms": terms,
    }


def _steps(fit: dict[str, Any]) -> list[str]:
    sd, slope, terms = fit["scatter_sd"], fit["slope"], fit["terms"]
    origin = "the campaign's residual standard deviation"
    if not np.isclose(sd, fit["sigma"], rtol=1e-9, atol=0):
        origin = "the campaign's scatter for such a reading: its level, repeats, weight, u_reading"
    steps = [f"s = {sd:.10g}, {origin}"]
    if slope is None:
        steps.append(f"scatter = s^2 = {terms['scatter']:.10g}")
    else:
        steps.append(f"d = {slope:.10g}, the formula's slope at the corrected value")
        steps.append(f"scatter = (s/d)^2 = {terms['scatter']:.10g}")
    if FINER in terms:
        model = fit["scatter_model"]
        carried = "* (the formula's slope)^2" if slope is None else "/ d^2"
        steps += [
            f"noise = {model['noise']:.10g} in one reading, and m = {model['averaged']:.10g} "
            "readings in one of the campaign's means",
            f"{FINER} = max(u^2/n - noise^2/m, 0) {carried} = {terms[FINER]:.10g}, where u is the "
            "row's u_reading, else noise, and n its n_readings, else 1",
        ]
    c = ", ".join(f"{each:.10g}" for each in fit["sensitivities"].values())
    return [
        *steps,
        f"c = ({c}), the value's change for a unit change in {', '.join(fit['sensitivities'])}",
        f"calibration = c' * covariance * c = {terms['calibration']:.10g}",
    ]


def formula(calibration: Calibration, row: pa.Table) -> list[str]:
    """The calibration's formula, and then the same with this row's numbers put in."""
    readings = readings_of(calibration, row)
    value = row["corrected"][0].as_py()
    if value is None:
        return [calibration.formula]
    stated, wanted = row["unit"][0].as_py(), calibration.unit
    lines, values = list(filter(None, [stated and wanted and in_words(stated, wanted)])), []
    if not isinstance(calibration, Interpolation):
        return [*lines, calibration.formula, _filled(calibration, readings, value)]
    for parent in calibration.parents:
        own = readings_of(parent, row)
        values.append(float(parent.apply(own, 0.95)["corrected"][0]))
        working = _filled(parent, own, values[-1]) if np.isfinite(values[-1]) else "no value"
        lines += [f"{parent.id}: {parent.formula}", f"{parent.id}: {working}"]
    if not np.isfinite(values).all():
        return lines
    w, (a, b) = float(calibration.weight(readings)[0]), map(_number, values)
    return [*lines, f"{value:.12g} = {1 - w:.12g}*{a} + {w:.12g}*{b}"]


def budget(calibration: Calibration, row: pa.Table) -> list[dict[str, Any]]:
    """The terms of the row's variance, each with its share of the stored whole."""
    whole = row["variance"][0].as_py()
    if whole is None:
        return []
    terms = []
    for part in calibration.budget(readings_of(calibration, row)):
        variance = float(np.ravel(part.variance)[0])
        terms.append(
            {
                "name": part.name,
                "random": part.random,
                "variance": variance,
                "uncertainty": float(np.sqrt(variance)),
                "dof": float(np.ravel(part.dof)[0]),
                "share": variance / whole if whole else None,
            }
        )
    return terms


def readings_of(calibration: Calibration, row: pa.Table) -> Readings:
    """A stored row as a calibration takes it, in the campaign's unit."""
    return FeedColumns(row).for_calibration(calibration, np.zeros(1, np.intp))


def _filled(calibration: Calibration, readings: Readings, value: float) -> str:
    numbers = {name: column[0] for name, column in readings.z.items()}
    numbers |= {"reading": readings.reading[0], "reference": value}
    numbers[f"reference_{calibration.quantity}"] = value
    left, _, right = calibration.formula.partition(" = ")
    texts = {name: _number(number) for name, number in numbers.items()}
    return f"{texts.get(left, left).strip('()')} = {rename(right, texts)}"


def _number(value: float) -> str:
    return f"({value:.12g})" if value < 0 else f"{value:.12g}"
