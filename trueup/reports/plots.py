"""A calibration's plots."""

from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from trueup.correction.calibration import Calibration
from trueup.correction.joint import JointCalibration
from trueup.diagnostics.agreement import like_units
from trueup.reports import curves
from trueup.reports.drawing import BLUE, INK, ORANGE, Sheet, label, thinned
from trueup.reports.wording import with_unit

Panels = dict[str, Callable[[Axes], None]]


def panels(calibration: Calibration, dots: curves.Dots | None) -> Panels:
    """The plots that one channel's calibration has, by title."""
    found: Panels = {}
    if not calibration.parents:
        bands = curves.bands(calibration)
        found["Fit"] = partial(_fit, calibration, bands, dots, False)
        found["Residuals" if dots else "Bands about the fit"] = partial(
            _fit, calibration, bands, dots, True
        )
    found["Correction"] = partial(_correction, calibration)
    found["Uncertainty"] = partial(_uncertainty, calibration)
    return found


def plot(calibration: Calibration, campaign: pd.DataFrame | None = None) -> Figure:
    """Every panel on one figure, two to a row."""
    drawn = []
    for member in calibration.members:
        dots = None if campaign is None or member.parents else curves.dots(member, campaign)
        drawn += list(panels(member, dots).values())
    rows = len(drawn) // 2
    figure = Sheet(figsize=(9.6, 3.5 * rows), layout="constrained")
    figure.suptitle(f"{calibration.instrument_id} / {calibration.quantity}", parse_math=False)
    for i, draw in enumerate(drawn, 1):
        draw(figure.add_subplot(rows, 2, i))
    return figure


def reading_name(calibration: Calibration) -> str:
    """The reading that the plots run along, with its unit."""
    name = calibration.joint.inputs[0] if isinstance(calibration, JointCalibration) else "Reading"
    return with_unit(name, calibration.unit)


def _of(calibration: Calibration, name: str) -> str:
    """The name of something in the reference's unit."""
    name = name if calibration.quantity == "value" else f"{name}, {calibration.quantity}"
    return with_unit(name, calibration.reference_unit)


def _fit(
    cal: Calibration, bands: curves.Bands, dots: curves.Dots | None, flat: bool, axes: Axes
) -> None:
    """The curve, its bands and the points; with the curve subtracted if `flat`."""
    base = bands.y if flat else 0.0
    x, y, half = bands.x, bands.y - base, bands.confidence
    axes.plot(x, y, color=BLUE, linewidth=1.2)
    axes.fill_between(x, y - half, y + half, color=BLUE, alpha=0.2, lw=0, label="95% confidence")
    axes.plot(x, bands.lower - base, "--", color=BLUE, linewidth=0.9, label="95% prediction")
    axes.plot(x, bands.upper - base, "--", color=BLUE, linewidth=0.9)
    if dots:
        shown, height = thinned(dots.residual), dots.residual if flat else dots.y
        for out, marker, color, name in ((0, "o", INK, "Points"), (1, "x", ORANGE, "Excluded")):
            if len(i := shown[dots.excluded[shown] == out]):
                size = 6 if out else 3.5 if len(shown) < 200 else 1.5
                axes.plot(dots.x[i], height[i], marker, color=color, ms=size, label=name)
    names = [_of(cal, "Reference"), reading_name(cal)]
    if isinstance(cal, JointCalibration):
        names = [_of(cal, "Computed"), names[0]]
    elif cal.direction == "inverse":
        names.reverse()
    if flat and cal.direction == "inverse":
        names[1] = with_unit("Reference − fit", cal.reference_unit)
    elif flat:
        names[1] = with_unit("Reading − fit", cal.unit)
    label(axes, *names)


def _correction(cal: Calibration, axes: Axes) -> None:
    readings, results, _ = curves.sweep(cal, 101)
    x = readings.reading
    with np.errstate(all="ignore"):
        known = np.flatnonzero(np.isfinite(results["corrected"]))
        ends = known[[0, -1]] if len(known) else [0, -1]
        slope = float((np.diff(x[ends]) / np.diff(results["corrected"][ends]))[0])
    # Only values in one unit have a difference.
    alike = like_units(cal.unit, cal.reference_unit, slope)
    alike &= not isinstance(cal, JointCalibration)
    value, lower, upper = (
        results[name] - (x if alike else 0) for name in ("corrected", "lower", "upper")
    )
    axes.plot(x, value, color=BLUE, linewidth=1.2)
    axes.fill_between(x, lower, upper, color=BLUE, alpha=0.2, lw=0, label="95%, one reading")
    difference = with_unit("Corrected − reading", cal.reference_unit)
    label(axes, reading_name(cal), difference if alike else _of(cal, "Corrected"))


def _uncertainty(cal: Calibration, axes: Axes) -> None:
    readings, results, _ = curves.sweep(cal, 101)
    for column, style, color, name in (
        ("variance", "-", INK, "Combined"),
        ("variance_random", "--", BLUE, "Random"),
        ("variance_systematic", ":", ORANGE, "Systematic"),
    ):
        axes.plot(readings.reading, np.sqrt(results[column]), style, color=color, label=name)
    axes.set_ylim(0, axes.get_ylim()[1] * 1.05)
    label(axes, reading_name(cal), _of(cal, "Standard uncertainty"))
