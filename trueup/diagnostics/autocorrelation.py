"""Whether each residual resembles the one measured before it."""

from dataclasses import replace

import numpy as np

from trueup.diagnostics.finding import Finding, ratio_tails
from trueup.diagnostics.residuals import Residuals, timed


def autocorrelation(residuals: Residuals) -> Finding | str:
    """The one-sided test of the lag-1 correlation r = w'Aw / w'w, allowing for the design."""
    residuals = residuals.in_sequence()
    n, dof, w, q = len(residuals), residuals.dof, residuals.w, residuals.basis
    if dof < 8:
        return "too few points"
    r = float(w[1:] @ w[:-1]) / residuals.rss
    aq = np.zeros_like(q)
    aq[1:] += q[:-1] / 2
    aq[:-1] += q[1:] / 2
    inner = q.T @ aq
    trace, trace_2 = -np.trace(inner), (n - 1) / 2 - 2 * np.sum(aq**2) + np.sum(inner**2)
    if residuals.groups is not None:  # the first moment stays exact; the second errs wide
        same = residuals.groups[1:] == residuals.groups[:-1]
        trace -= sum((b[1:] * b[:-1]) @ same for b in residuals.group_basis)
    # (I + A) / 2 has its eigenvalues in [0, 1].
    p = ratio_tails((1 + r) / 2, (dof + trace) / 2, (dof + 2 * trace + trace_2) / 4, dof)[1]
    rho = float(np.clip(r - trace / dof * (1 + max(r, 0)) + 2 * r / n, -0.99, 0.99))
    effective = max(n * (1 - max(rho, 0)) / (1 + max(rho, 0)), 1.0)
    by_time = timed(residuals.points)
    fix = "Refit with" if by_time else "If that is the order of measurement, add timestamps and use"
    return Finding(
        p,
        {
            "lag_1": r,
            "durbin_watson": float(np.sum(np.diff(w) ** 2)) / residuals.rss,
            "effective_points": effective,
            "order": "row" if residuals.by_row else "time",
        },
        material=rho > 0.1,
        gain=-dof * np.log(1 - min(r**2, 0.9999)) - 1,
        advice=lambda: (
            f"Successive {'residuals' if by_time else 'rows'} are correlated ({r:.2f}, p = "
            f"{p:.2g}): the {n} points are worth about {effective:.0f} independent ones, so the "
            f"standard errors are too small. {fix} --autocorrelated; look for drift too."
        ),
        without=lambda: replace(residuals, rho=max(rho, 0.0)),
    )
