"""The plots of a calibration, and how any plot becomes inline SVG without pyplot's global state."""

import io
import re
import threading
import warnings
from collections.abc import Callable
from functools import partial

import matplotlib
import numpy as np
import pandas as pd
from markupsafe import Markup
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import NDArray

from trueup.correction.calibration import Calibration
from trueup.models.model import Array
from trueup.reports import curves, line
from trueup.reports.notation import with_unit

Panels = dict[str, Callable[[Axes], None]]
BLUE, ORANGE, INK = "#0b5c9e", "#b45309", "#1c2530"
MOST_POINTS = 1000
# Matplotlib's settings are the process's, and a server draws from several threads.
_DRAWING = threading.Lock()


def panels(calibration: Calibration, dots: curves.Dots | None) -> Panels:
    """The plots that one channel's calibration has, by title."""
    found: Panels = {}
    if not calibration.parents:
        bands = curves.bands(calibration)
        found["Fit"] = partial(_fit, calibration, bands, dots, False)
        title = "Residuals" if dots else "Bands about the fit"
        found[title] = partial(_fit, calibration, bands, dots, True)
    found["Correction"] = partial(_correction, calibration)
    found["Uncertainty"] = partial(_uncertainty, calibration)
    return found


def region(calibration: Calibration) -> Panels:
    """The plot of a line's joint confidence region, if a test was asked for and it is bounded."""
    details = calibration.details
    parts = line.outlines(details) if details.get("line_asked") else []
    return {"Joint confidence region": partial(_region, calibration, parts)} if parts else {}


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
    names = list(curves.axis_names(cal))
    if flat and cal.direction == "inverse":
        names[1] = with_unit("Reference − fit", cal.reference_unit)
    elif flat:
        names[1] = with_unit("Reading − fit", cal.unit)
    label(axes, *names)


def _region(cal: Calibration, parts: list[Array], axes: Axes) -> None:
    for part in parts:
        axes.fill_between(*part.T, facecolor=(BLUE, 0.2), edgecolor=BLUE, linewidth=1.2)
    fit, zero = cal.fit, np.zeros(1)
    own = fit.model.slope(zero, fit.beta, {}), fit.model.value(zero, fit.beta, {})
    axes.plot(*own, "o", color=INK, ms=3.5, label="Fitted")
    tested, rows = cal.details["line_test"], np.vstack(parts)
    # A line far outside would shrink the region to a dot.
    near = (
        abs(tested[name] - ends.mean()) <= 4 * np.ptp(ends)
        for name, ends in (("slope", rows[:, 0]), ("intercept", rows[:, 1:]))
    )
    if line.test(cal) and all(near):
        axes.plot(tested["slope"], tested["intercept"], "x", color=ORANGE, label="Tested")
    label(
        axes,
        "Slope",
        with_unit("Intercept", cal.reference_unit if cal.direction == "inverse" else cal.unit),
    )


def _correction(cal: Calibration, axes: Axes) -> None:
    readings, results = curves.sweep(cal, 101)
    x = readings.reading
    with np.errstate(all="ignore"):
        known = np.flatnonzero(np.isfinite(results["corrected"]))
        ends = known[[0, -1]] if len(known) else [0, -1]
        slope = float((np.diff(x[ends]) / np.diff(results["corrected"][ends]))[0])
    alike = curves.comparable(cal, slope)
    value, lower, upper = (
        results[name] - (x if alike else 0) for name in ("corrected", "lower", "upper")
    )
    axes.plot(x, value, color=BLUE, linewidth=1.2)
    axes.fill_between(x, lower, upper, color=BLUE, alpha=0.2, lw=0, label="95%, one reading")
    difference = with_unit("Corrected − reading", cal.reference_unit)
    name = difference if alike else curves.value_name(cal, "Corrected")
    label(axes, curves.reading_name(cal), name)


def _uncertainty(cal: Calibration, axes: Axes) -> None:
    readings, results = curves.sweep(cal, 101)
    for column, style, color, name in (
        ("variance", "-", INK, "Combined"),
        ("variance_random", "--", BLUE, "Random"),
        ("variance_systematic", ":", ORANGE, "Systematic"),
    ):
        axes.plot(readings.reading, np.sqrt(results[column]), style, color=color, label=name)
    axes.set_ylim(0, axes.get_ylim()[1] * 1.05)
    label(axes, curves.reading_name(cal), curves.value_name(cal, "Standard uncertainty"))


class Sheet(Figure):
    """A figure that a notebook shows without pyplot."""

    def _repr_svg_(self) -> str:
        return _saved(self)


def label(axes: Axes, x: str, y: str) -> None:
    """Name the axes, taking users' text literally, and give them the common look."""
    axes.set_xlabel(_short(x), parse_math=False)
    axes.set_ylabel(_short(y), parse_math=False)
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(color="#e6eaef", linewidth=0.6)
    axes.set_axisbelow(True)
    axes.locator_params(nbins=5)
    axes.ticklabel_format(scilimits=(-3, 5))
    if axes.get_legend_handles_labels()[0]:
        axes.legend(
            fontsize=8.5, frameon=False, ncols=2, loc="lower right", bbox_to_anchor=(1, 0.98)
        )


def thinned(deviation: Array) -> NDArray[np.intp]:
    """The points to draw: all, or an even sample together with the hundred furthest out."""
    if len(deviation) <= MOST_POINTS:
        return np.arange(len(deviation))
    even = np.linspace(0, len(deviation) - 1, MOST_POINTS - 100).astype(np.intp)
    return np.union1d(even, np.argsort(np.abs(deviation))[-100:])


def svg(draw: Callable[[Axes], None]) -> Markup:
    """One plot, as an element for a page."""
    figure = Figure(figsize=(4.8, 3.5))
    draw(figure.add_axes((0.18, 0.15, 0.79, 0.71)))
    # Several plots share a page, where the groups' ids would repeat.
    return Markup(re.sub(r'<g id="[^"]*"', "<g", _saved(figure)))


def _saved(figure: Figure) -> str:
    out = io.StringIO()
    with (
        _DRAWING,
        matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": "trueup"}),
        warnings.catch_warnings(),
    ):
        warnings.filterwarnings("ignore", "Glyph .* missing")  # the browser's fonts draw them
        blank = dict.fromkeys(("Creator", "Date", "Format", "Type"))
        figure.savefig(out, format="svg", metadata=blank)
    text = out.getvalue()
    return text[text.index("<svg") :]


def _short(text: str) -> str:
    text = "".join(c if c.isprintable() else " " for c in text)
    # A label's unit is at its end, so the cut is in the middle.
    return text if len(text) <= 40 else f"{text[:24]}…{text[-15:]}"
