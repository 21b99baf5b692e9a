"""Whether the scatter changes with the size of the reading, beyond what the fit allows for."""

from dataclasses import replace

import numpy as np

from trueup.diagnostics.finding import Finding, ratio_tails
from trueup.diagnostics.residuals import Residuals

#: Candidate ratios of the scatter at one end of the range to that at the other.
_RATIOS = np.geomspace(1.1, 100, 24)[:, None]
_SAMPLE = 20_000


def unequal_scatter(residuals: Residuals) -> Finding | str:
    """The score test for a variance that follows the rank of the expected reading, either way."""
    size, w, q, n = residuals.size, residuals.w, residuals.basis, len(residuals)
    if residuals.dof < 6 or np.ptp(size) == 0:
        return "too few points or levels"
    _, level, counts = np.unique(size, return_inverse=True, return_counts=True)
    g = ((np.cumsum(counts) - counts / 2) / n)[level]
    h, inner = residuals.leverage, (q.T * g) @ q
    trace_2 = g**2 @ (1 - 2 * h + sum(b**2 for b in residuals.group_basis)) + np.sum(inner**2)
    share, trace = float(g @ w**2) / residuals.rss, float(g @ (1 - h))
    below, above = ratio_tails(share, trace, float(trace_2), round(n - h.sum()))
    p, grows = min(2 * min(below, above), 1.0), above <= below

    u = (size - size.min() if grows else size.max() - size) / np.ptp(size)
    some = slice(None, None, 1 + n // _SAMPLE)
    shapes = (1 + (_RATIOS - 1) * u[some]) ** 2
    squared = w[some] ** 2
    loss = np.log(np.mean(squared / shapes, axis=1) / squared.mean()) + np.log(shapes).mean(axis=1)
    ratio = float(_RATIOS[loss.argmin(), 0])

    def advice() -> str:
        points = residuals.points
        if points.weight is not None or points.u_y is not None or points.u_x is not None:
            fix = "Correct the stated uncertainties or weights, or drop them and use --scatter both"
        elif grows and np.ptp(residuals.sd) == 0:
            fix = "Refit with --scatter both (method least-squares), or state u_reading"
        else:
            fix = "Try --scatter both, or state each point's own u_reading"
        return (
            f"The scatter is about {ratio:.3g} times as large at {'high' if grows else 'low'} "
            f"readings as at the other end, beyond what the fit allows for (p = {p:.2g}), so "
            f"intervals there are too narrow. {fix}."
        )

    return Finding(
        p,
        {"high_over_low": ratio if grows else 1 / ratio},
        material=ratio > 1.3,
        gain=-residuals.dof * float(loss.min()) - 1,
        advice=advice,
        without=lambda: replace(residuals, sd=residuals.sd * (1 + (ratio - 1) * u)),
    )
