"""Whether the curve rests on one far point, whose error nothing could reveal."""

from typing import TypedDict

import numpy as np

from trueup.diagnostics.residuals import Residuals

#: A point is far when its distance from the others is this many times their whole range.
_FAR = 3.0


class Leverage(TypedDict, total=False):
    """`largest` and `mean` are hat values, and `rows` holds the far point."""

    warned: bool
    skipped: str
    largest: float
    mean: float
    largest_cooks_distance: float
    rows: list[int]


def leverage(residuals: Residuals, intended: bool = False) -> tuple[Leverage, list[str]]:
    """The largest hat value and Cook's distance. `intended`: the method wants far points."""
    p, h, points = residuals.basis.shape[1], residuals.leverage, residuals.points
    if residuals.dof < 1 or not p:
        return {"warned": False, "skipped": "no points beyond the model's parameters"}, []
    i = int(h.argmax())
    report: Leverage = {"warned": False, "largest": float(h[i]), "mean": p / len(h)}
    if not residuals.exact:
        cook = np.where(h < 1 - 1e-8, residuals.w**2 * h / (1 - h) ** 2, 0.0)
        report["largest_cooks_distance"] = float(cook.max()) * residuals.dof / (p * residuals.rss)
    if intended or len(h) < 6 or h[i] < 0.5:
        return report, []
    axis, _ = points.oriented("reference", "reading")
    for name, values in {axis: points.x, **points.z}.items():
        others = np.delete(values, i)
        if np.abs(others - values[i]).min() > _FAR * np.ptp(others):
            return report | {"warned": True, "rows": [int(points.row[i])]}, [
                f"Row {points.row[i]} ({name} {values[i]:.6g}) is so far from the others that it "
                f"decides the curve there alone (leverage {h[i]:.3f}), and an error in it would "
                f"not show. Add points in between, or refit with --exclude {points.row[i]}."
            ]
    return report, []
