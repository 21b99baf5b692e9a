"""Whether the points follow a shape that the model cannot take."""

from dataclasses import replace

import numpy as np
from numpy.polynomial import chebyshev

from trueup.diagnostics.finding import Extension, Finding, strongest
from trueup.diagnostics.residuals import Residuals, labels
from trueup.models.model import Array

_MAX_DEGREE = 19


def lack_of_fit(residuals: Residuals) -> Finding | str:
    """F tests against one and three further powers of x, and against the replicates' scatter."""
    columns, drops = _further_powers(residuals, min(4, residuals.dof - 2))
    counts = [k for k in (1, 3) if k <= len(columns) and (k == 1 or residuals.dof >= 8)]
    tests = [
        Extension.of(residuals, residuals.rss - sum(drops[:k]), residuals.dof - k) for k in counts
    ]
    pure = _pure_error(residuals)
    if pure is not None:
        tests.append(Extension.of(residuals, pure.rss, pure.dof))
    if not tests:
        return "too few distinct levels beyond the model's parameters"
    best, p = strongest(tests)
    smooth, effect = best < len(counts), tests[best].effect
    figures = {"against": "curve" if smooth else "replicates", "misfit_in_sd": effect}
    if pure is not None:
        figures["pure_error_p_value"] = tests[-1].p_value

    def without() -> Residuals:
        if smooth or pure is None:
            return residuals.with_columns(*columns)
        return replace(residuals, e=pure.w * pure.sd, spent=residuals.dof - pure.dof)

    return Finding(
        p,
        figures,
        material=effect > 0.15,
        gain=max(test.gain for test in tests),
        advice=lambda: (
            f"The model does not follow the points: it misses by {effect:.2g} times their scatter "
            f"(p = {p:.2g}). Choose another with --model, such as a higher poly:N or auto, or "
            "narrow the range." + ("" if smooth else " Check each level's reference value too.")
        ),
        without=without,
    )


def _further_powers(residuals: Residuals, count: int) -> tuple[list[Array], list[float]]:
    """The lowest polynomials that the model lacks, and what each takes off the sum of squares."""
    x = residuals.points.x
    t = 2 * (x - x.min()) / (np.ptp(x) or 1.0) - 1
    columns: list[Array] = []
    units: list[Array] = []
    degree = min(residuals.design.shape[1] + count + 1, _MAX_DEGREE)
    for column in chebyshev.chebvander(t, max(degree, 0)).T:
        if len(columns) >= count:
            break
        v = residuals.remainder(column)
        for unit in units:
            v -= unit * (unit @ v)
        whole = column / residuals.sd
        if v @ v > 1e-10 * (whole @ whole):
            columns.append(column)
            units.append(v / np.sqrt(v @ v))
    return columns, [float(unit @ residuals.w) ** 2 for unit in units]


def _pure_error(residuals: Residuals) -> Residuals | None:
    """The residuals about each level's own mean, where there are replicates to give them."""
    if residuals.groups is not None or residuals.rho or residuals.points.inverse:
        return None
    levels = labels(residuals.points.x)
    if len(residuals) - levels.max() - 1 < 3:
        return None
    pure = replace(residuals, groups=levels)
    # Repeats that agree to the last digit show the display's resolution, not the scatter.
    return pure if 3 <= pure.dof < residuals.dof and not pure.exact else None
