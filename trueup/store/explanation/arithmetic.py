"""The arithmetic behind one stored value, written out so that a reader can check it by hand."""

from dataclasses import asdict
from typing import TypedDict

import numpy as np
import pyarrow as pa

from trueup.correction.budget import FINER, PULL, coverage_factor
from trueup.correction.calibration import Calibration
from trueup.correction.feed import FeedColumns
from trueup.correction.itemised import Budget
from trueup.correction.readings import Readings
from trueup.correction.units import in_words
from trueup.models.formula import rename


class Working(TypedDict):
    """The numbers of one fit at one reading."""

    calibration: str
    reading: float
    value: float
    #: None in the inverse direction, where no slope enters.
    slope: float | None
    sensitivities: dict[str, float]
    sigma: float
    scatter_sd: float
    #: The fields of `Scatter`.
    scatter_model: dict[str, object]
    terms: dict[str, float]
    weight: float


class ByHand(TypedDict):
    """All that is needed to work out a value's variance and interval without trueup."""

    #: One entry for the calibration, or one for each parent of an interpolation.
    fits: list[Working]
    t: float | None
    symmetric: bool
    #: The same in words.
    steps: list[str]


def by_hand(calibration: Calibration, row: pa.Table, level: float | None) -> ByHand | None:
    """None if the row has no value."""
    (stored,) = row.select(["corrected", "variance", "dof", "reasons"]).to_pylist()
    if stored["corrected"] is None:
        return None
    weights = _weights(calibration, row) or [1.0]
    fits = [_working(each, row) for each in calibration.parents or [calibration]]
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
    if turn := calibration.fit.turn:
        steps.append(
            f"These are directions: whole turns of {turn:.10g} bring the reading nearest to the "
            f"middle of the fitted range, and the value to between 0 and {turn:.10g}."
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


def _weights(calibration: Calibration, row: pa.Table) -> list[float]:
    return [float(w[0]) for w in calibration.transform.weights(_readings(calibration, row))]


def _working(calibration: Calibration, row: pa.Table) -> Working:
    readings, fit = _readings(calibration, row), calibration.fit
    inverse, parts = calibration.transform.inverse, calibration.parts(readings, drift=False)
    terms = {part.name: float(np.ravel(part.variance)[0]) for part in parts}
    value = calibration.transform.estimate(readings)[0]
    x, z = readings.reading if inverse else value, readings.z
    with np.errstate(all="ignore"):
        slope = 1.0 if inverse else float(fit.model.slope(x, fit.beta, z)[0])
        # From the basis that the fit works in to the parameters that are shown.
        gradient = np.linalg.solve(fit.model.reporting().T, fit.model.gradient(x, fit.beta, z)[0])
        sensitivities = gradient if inverse else -gradient / slope
    return {
        "calibration": calibration.id,
        "reading": readings.reading[0],
        "value": value[0],
        "slope": None if inverse else slope,
        "sensitivities": dict(zip(fit.model.names, sensitivities, strict=True)),
        "sigma": fit.sigma,
        "scatter_sd": np.sqrt(terms["scatter"] + terms.get(PULL, 0.0)) * abs(slope),
        "scatter_model": asdict(fit.scatter),
        "terms": terms,
        "weight": 1.0,
    }


def _steps(fit: Working) -> list[str]:
    sd, slope, terms = fit["scatter_sd"], fit["slope"], fit["terms"]
    origin = "the campaign's residual standard deviation"
    if not np.isclose(sd, fit["sigma"], rtol=1e-9, atol=0):
        origin = "the campaign's scatter for such a reading: its level, repeats, weight, u_reading"
    steps = [f"s = {sd:.10g}, {origin}"]
    if PULL in terms:
        steps.append(f"{PULL} = {terms[PULL]:.10g}, the share 1 - R^2 of the campaign's residuals")
        steps.append(f"scatter = s^2 - {PULL} = {terms['scatter']:.10g}")
    elif slope is None:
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
    readings = _readings(calibration, row)
    value = row["corrected"][0].as_py()
    if value is None:
        return [calibration.formula]
    stated, wanted = row["unit"][0].as_py(), calibration.unit
    lines, values = list(filter(None, [stated and wanted and in_words(stated, wanted)])), []
    if not calibration.parents:
        return [*lines, calibration.formula, _filled(calibration, readings, value)]
    for parent in calibration.parents:
        own = _readings(parent, row)
        values.append(float(parent.apply(own, 0.95)["corrected"][0]))
        working = _filled(parent, own, values[-1]) if np.isfinite(values[-1]) else "no value"
        lines += [f"{parent.id}: {parent.formula}", f"{parent.id}: {working}"]
    if not np.isfinite(values).all():
        return lines
    shares = zip(_weights(calibration, row), values, strict=True)
    return [*lines, f"{value:.12g} = " + " + ".join(f"{w:.12g}*{_number(v)}" for w, v in shares)]


def budget(calibration: Calibration, row: pa.Table, level: float | None) -> Budget | None:
    """The sources of the row's variance; None if it has no value."""
    if (value := row["corrected"][0].as_py()) is None:
        return None
    return calibration.itemise(value, calibration.parts(_readings(calibration, row)), level or 0.95)


def _readings(calibration: Calibration, row: pa.Table) -> Readings:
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
