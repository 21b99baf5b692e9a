"""The report of a comparison, with a Bland–Altman plot for each instrument."""

from functools import partial

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from scipy import special

from trueup.correction.units import agree
from trueup.fitting.comparison import ComparisonSummary
from trueup.models.model import Array
from trueup.reports.document import fill
from trueup.reports.notation import amount, with_uncertainty, with_unit
from trueup.reports.plots import BLUE, INK, MOST_POINTS, ORANGE, label, svg, thinned


def render(data: pd.DataFrame, summary: ComparisonSummary, file: str, sha256: str, bad: int) -> str:
    """The report of a comparison's `data` and `summary`. Its `file` had `bad` rows set aside."""
    reference, n = data.iloc[:, 0].to_numpy(float), len(data)
    level, unit = summary["level"], summary["reference_unit"]
    z = float(special.ndtri(0.5 + level / 2))
    figures, agreement, lines, unlike = {}, [], [], []
    for each in summary["instruments"]:
        name = each["instrument_id"]
        line = each["estimates"][summary["estimator"]]
        offset, gain = (
            with_uncertainty(float(line[p]), float(line[f"{p}_se"])) for p in ("alpha", "beta")
        )
        lines.append([name, amount(offset, each["unit"]), gain])
        if not agree(each["unit"], unit):
            unlike.append(name)
            continue
        reading = data[name].to_numpy(float)
        difference = reading - reference
        bias, sd = float(difference.mean()), float(difference.std(ddof=1))
        # The variance of a mean, plus that of z sample standard deviations of normal data.
        u_limit = sd * np.sqrt(1 / n + z**2 / (2 * (n - 1)))
        limits = (with_uncertainty(bias + sign * z * sd, u_limit) for sign in (-1, 1))
        agreement.append([name, with_uncertainty(bias, sd / np.sqrt(n)), *limits])
        figures[name] = svg(partial(_draw, (reading + reference) / 2, difference, z * sd, unit))
    return fill(
        "comparison.html",
        title=f"Comparison with {data.columns[0]}",
        summary=summary,
        source={"File": file, "SHA-256": sha256, "Items": n, "Rows set aside": bad},
        figures_by_name=figures,
        agreement=agreement,
        lines=lines,
        unlike=unlike,
        unit=with_unit("", unit),
        level=f"{100 * level:g}%",
        thinned=n > MOST_POINTS,
    )


def _draw(mean: Array, difference: Array, half: float, unit: str | None, axes: Axes) -> None:
    bias = float(difference.mean())
    shown = thinned(difference - bias)
    axes.axhline(0, color="#9aa5b1", linewidth=0.8)
    axes.plot(mean[shown], difference[shown], "o", color=INK, ms=3.5 if len(shown) < 200 else 1.5)
    axes.axhline(bias, color=BLUE, label="Mean difference")
    axes.axhline(bias - half, color=ORANGE, linestyle="--", label="Limits of agreement")
    axes.axhline(bias + half, color=ORANGE, linestyle="--")
    label(axes, with_unit("Mean of the two", unit), with_unit("Instrument − reference", unit))
