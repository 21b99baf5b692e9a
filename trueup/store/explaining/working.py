"""The arithmetic behind one stored value, written out."""

from typing import Any

import numpy as np
import pyarrow as pa

from trueup.correction.calibration import Calibration
from trueup.correction.feed import FeedColumns
from trueup.correction.interpolation import Interpolation
from trueup.correction.readings import Readings
from trueup.correction.units import in_words
from trueup.models.formula import rename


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
