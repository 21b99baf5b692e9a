"""The size and the normality of the errors, from repeats of one point (Hemelrijk, §14.6).

The deviations of repeats from their own mean are pure error, whatever the curve is. The statistic
is Shapiro and Francia's, the straightness of their normal probability plot. They are not
independent (those of a pair mirror each other), so its law is simulated for the groups at hand.
"""

from collections.abc import Mapping
from typing import TypedDict

import numpy as np
from scipy import special

from trueup.diagnostics.defects import ALPHA, Check
from trueup.diagnostics.residuals import Labels, Residuals, labels
from trueup.methods.lines.line import seeded_by
from trueup.models.model import Array

#: The least degrees of freedom that are tested, and the most rows.
_FEWEST, _MOST = 8, 200
#: A longer simulation is made only while fewer than `_ENOUGH` of its draws are as far from normal.
_DRAWS, _ENOUGH = (49, 399, 2999), 8
#: Defects that mix errors of different sizes, and so would pass for a law that is not normal.
_MIMICS = ("unequal_scatter", "autocorrelation", "series_effects", "hysteresis")


class Normality(TypedDict, total=False):
    """`p_value` is that of both axes together. The `sd` are of one row, in its column's unit."""

    warned: bool
    skipped: str
    #: What the repeats share: "series" or "reference".
    by: str
    groups: int
    dof: int
    p_value: float
    reading_sd: float
    reading_p_value: float
    reference_sd: float
    reference_p_value: float


def normality(
    residuals: Residuals, samples: bool, defects: Mapping[str, Check]
) -> tuple[Normality, list[str]]:
    """The report, and a warning unless the outliers have drawn one.

    samples: the rows of a series are repeats of one sample, with errors on both axes. Otherwise
        repeats are rows with the same reference, within one series.
    """
    points = residuals.points
    reference, reading = points.oriented(points.x, points.y)
    if points.z:
        return {"warned": False, "skipped": "covariates differ between repeats"}, []
    groups = labels(reference)
    if points.series is not None:
        series = labels(points.series)
        groups = series if samples else labels(series * len(points) + groups)
    sizes = np.bincount(groups)
    if (dof := len(points) - len(sizes)) < _FEWEST:
        return {"warned": False, "skipped": f"fewer than {_FEWEST} repeated rows"}, []
    if any(defects[name]["warned"] for name in _MIMICS):
        return {"warned": False, "skipped": "another defect would pass for it"}, []

    figures: dict[str, float] = {}
    p: dict[str, float] = {}
    # One scale for a group: its rows' own would mix the level into their deviations.
    scale = np.sqrt(np.bincount(groups, residuals.sd**2) / sizes)[groups]
    uneven = np.abs(residuals.sd / scale - 1) > 0.1
    rows = np.flatnonzero((sizes[groups] > 1) & (np.bincount(groups, uneven) == 0)[groups])
    axes = {"reading": reading, "reference": reference} if samples else {"reading": reading}
    for name, values in axes.items():
        e = values - (np.bincount(groups, values) / sizes)[groups]
        figures[f"{name}_sd"] = sd = float(np.sqrt(e @ e / dof))
        if sd > 1e-13 * np.abs(values).max():
            found = _p_value(values[rows], scale[rows], groups[rows])
            if found is not None:
                p[name] = figures[f"{name}_p_value"] = found
    by = "series" if samples else "reference"
    report = Normality(warned=False, by=by, groups=int(np.sum(sizes > 1)), dof=dof)
    report.update(figures)  # type: ignore[typeddict-item]
    if not p:
        report["skipped"] = "the repeats are rounded too coarsely, or have unlike uncertainties"
        return report, []
    worst = min(p, key=p.__getitem__)
    report["p_value"] = both = min(len(p) * p[worst], 1.0)
    report["warned"] = both < ALPHA
    if not report["warned"] or defects["outliers"]["warned"]:
        return report, []
    return report, [
        f"Repeats of the {worst} do not scatter as normal errors of one size would (p = "
        f"{both:.2g}), so intervals may miss their level. Look for a faulty repeat or for scatter "
        "that grows; the methods 'theil' and 'hemelrijk' test a line without assuming normality."
    ]


def _p_value(values: Array, scale: Array, groups: Labels) -> float | None:
    """None where too few rows are left, or where the values' last digit hides their scatter."""
    if len(values) <= _FEWEST:
        return None
    if len(values) > _MOST:  # some whole groups, or a part of a large one
        rng, sizes = seeded_by(values[:_MOST]), np.bincount(groups)
        shuffled = rng.permutation(len(sizes))
        some = np.flatnonzero(
            np.isin(groups, shuffled[: np.sum(sizes[shuffled].cumsum() < _MOST) + 1])
        )
        some = rng.choice(some, _MOST, replace=False)
        values, scale, groups = values[some], scale[some], groups[some]
    order = np.lexsort((values, groups))
    values, scale, groups = values[order], scale[order], groups[order]
    rng, gaps = seeded_by(values), np.diff(values)[np.diff(groups) == 0]
    if not gaps.any():
        return None
    step = 0.0 if gaps.all() else float(gaps[gaps > 0].min())  # ties show a display's step
    starts = np.flatnonzero(np.diff(groups, prepend=-1))
    sizes = np.diff(starts, append=len(groups))
    m = np.repeat(sizes, sizes)

    def deviations(v: Array) -> Array:
        means = np.repeat(np.add.reduceat(v, starts, axis=-1) / sizes, sizes, axis=-1)
        return np.asarray((v - means) * np.sqrt(m / np.maximum(m - 1, 1)))[..., m > 1]

    if len(values) - len(sizes) < _FEWEST or step > 1.5 * deviations(values).std():
        return None
    n = int(np.sum(m > 1))
    scores = special.ndtri((np.arange(n) + 0.625) / (n + 0.25))

    def straightness(e: Array) -> Array:
        return np.asarray(np.sort(e) @ scores / np.linalg.norm(e, axis=-1))

    # Spreading each value over its step keeps rounding from passing for another law.
    spread = values + step * rng.uniform(-0.5, 0.5, len(values))
    seen = straightness(deviations(spread) / scale[m > 1])
    for draws in _DRAWS:
        normal = straightness(deviations(rng.standard_normal((draws, len(values)))))
        if (count := int(np.sum(normal <= seen))) >= _ENOUGH:
            break
    return (1 + count) / (1 + draws)
