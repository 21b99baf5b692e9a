"""Points that lie too far from the curve to be chance. They are reported, never dropped."""

import numpy as np
from scipy import special

from trueup.diagnostics.finding import LISTED, Finding
from trueup.diagnostics.residuals import Residuals

#: The chance that a campaign with one outlier has a sound point named beside it.
_NAMING = 0.005


def outliers(residuals: Residuals) -> Finding | str:
    """Externally studentised residuals, with Bonferroni's allowance for the number of points.

    Outliers hide each other, so the worst few are set aside in turn (Rosner's generalised test).
    """
    n, dof, w = len(residuals), residuals.dof, residuals.w
    free = 1 - residuals.leverage
    scores = np.where(free > 1e-8, w**2 / free, 0.0)
    steps = min(max(dof // 4, 1), 10)
    worst = np.argpartition(-scores, steps - 1)[:steps]
    # Deleting a point is one step of elimination on these rows' block of I − H.
    block = -residuals.basis[worst] @ residuals.basis[worst].T
    np.fill_diagonal(block, free[worst])
    left, rss = w[worst], residuals.rss
    order, sums, ts = [], [], []
    for step in range(steps):
        drops = np.where(block.diagonal() > 1e-8, left**2 / block.diagonal(), 0.0)
        i = int(drops.argmax())
        if drops[i] == 0 or (step and not 1e-12 * residuals.rss < rss - drops[i]):
            break
        rss = max(rss - drops[i], 1e-15 * residuals.rss)
        order.append(worst[i])
        sums.append(rss)
        ts.append(np.sqrt(drops[i] / rss * (dof - step - 1)))
        share = block[i] / block[i, i]
        left, block = left - share * left[i], block - np.outer(share, block[i])
    if not ts:
        return "no point can be checked against the others"
    removed = np.arange(1, len(ts) + 1)
    each = 2 * n * special.stdtr(dof - removed, -np.array(ts))
    if steps > 1:  # most of the level goes to the first step
        each /= np.where(removed == 1, 0.8, 0.2 / (steps - 1))
    p = min(float(each.min()), 1.0)
    count = int(removed[each <= max(p, _NAMING)].max(initial=1))
    variance = sums[count - 1] / (dof - count)
    far = scores > variance * special.stdtrit(dof - count, _NAMING / (2 * n)) ** 2
    if count < steps or steps < 10:  # the steps found them all, and they allow for each other
        far[:] = False
    far[order[:count]] = True
    found = np.flatnonzero(far)
    rows = np.sort(residuals.points.row[found[np.argsort(-scores[found])[:LISTED]]]).tolist()
    if len(found) > count:
        variance = max(residuals.rss - scores[found].sum(), 1e-15 * residuals.rss) / dof
    largest = float(max(ts[:count]))

    def advice() -> str:
        named = ",".join(map(str, rows))
        which = f"Row {named} lies" if len(found) == 1 else f"Rows {named} lie up to"
        if len(found) > LISTED:
            which = f"{len(found)} rows (the worst: {named}) lie up to"
        return (
            f"{which} {largest:.3g} standard deviations from the curve (p = {p:.2g}). Nothing was "
            f"dropped. Check the record; if it is a mistake, refit with --exclude {named}."
        )

    significant = p < 2 * _NAMING
    return Finding(
        p,
        {
            "largest_t": largest,
            "count": len(found) if significant else 0,
            "rows": rows if significant else [],
        },
        material=True,
        gain=dof * np.log(residuals.rss / dof / variance) - 2 * len(found) * np.log(n / len(found)),
        advice=advice,
        without=lambda: residuals.take(~far),
    )
