"""Figures as inline SVG, with no pyplot state."""

import io
import re
import threading
import warnings
from collections.abc import Callable

import matplotlib
import numpy as np
from markupsafe import Markup
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import NDArray

from trueup.models.model import Array

BLUE, ORANGE, INK = "#0b5c9e", "#b45309", "#1c2530"
MOST_POINTS = 1000
# Matplotlib's settings are the process's, and a server draws from several threads.
_DRAWING = threading.Lock()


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
