"""Whether a fitted curve can be used to correct readings at all, whatever the method."""

import numpy as np
from scipy import special

from trueup.errors import FitError
from trueup.methods.fit import Fit, squares
from trueup.methods.points import Points
from trueup.models.inversion import Inverse


def check_usable(points: Points, fit: Fit) -> tuple[str, ...]:
    """Refuse a curve that is flat or not finite; warn of turns, and of bounds that bind."""
    if not (np.isfinite(fit.beta).all() and np.isfinite(fit.root).all()):
        raise FitError("The fit gave no finite result. Look for extreme values in the campaign.")
    notes = (*fit.model.notes, *_on_bounds(fit))
    inverse = Inverse(fit.model, fit.beta, float(points.x.min()), float(points.x.max()))
    if _flat(points, fit, inverse):
        raise FitError(
            "The fitted line is flat: within its scatter the reading does not follow the "
            "reference, so it cannot correct anything. Check that the instrument responds and "
            "that the columns are the right ones, or calibrate over a wider range."
        )
    turns = [] if fit.model.straight or points.inverse else inverse.turns(points.typical())
    if not turns:
        return notes
    return (
        *notes,
        f"The curve turns inside its range, at reference {turns[0]:.6g}, so readings that it "
        "reaches twice will be flagged ambiguous. Use a simpler model or a narrower range.",
    )


def _on_bounds(fit: Fit) -> list[str]:
    """A warning for each estimate that a bound stopped."""
    if not fit.model.bounds:
        return []
    (values, covariance), notes = fit.reported(), []
    for name, (low, high) in fit.model.bounds.items():
        if name in fit.model.fixed:
            continue
        k = fit.model.names.index(name)
        value, slack = values[k], 1e-6 * np.sqrt(covariance[k, k]) + 1e-12 * abs(values[k])
        if not low - slack <= value <= high + slack:
            raise FitError(
                f"{name} came out as {value:.6g}, outside its bounds ({low:g} to {high:g}), which "
                "this method cannot keep to. Use least-squares or york, or drop the bounds."
            )
        if min(value - low, high - value) <= slack:
            side, end = ("lower", low) if value - low <= slack else ("upper", high)
            notes.append(
                f"{name} ended on its {side} bound, {end:g}: the data would take it further. Its "
                "uncertainty is that of a free parameter. Widen the bound, or hold it with fixed."
            )
    return notes


def _flat(points: Points, fit: Fit, inverse: Inverse) -> bool:
    """No two places on the curve differ at the 5% level (Scheffé's test; for a line, Student's)."""
    if np.ptp(points.y) == 0 and np.ptp(points.x) > 0:
        return True
    x = inverse.low + inverse.span * np.linspace(0, 1, 17)
    z = points.typical(len(x))
    f, loadings = fit.model.value(x, fit.beta, z), fit.loadings(x, z)
    defined = np.isfinite(f) & np.isfinite(loadings).all(axis=1)
    i, j = np.triu_indices(int(defined.sum()), 1)
    f, loadings = f[defined], loadings[defined]
    rise, spread = np.abs(f[i] - f[j]), loadings[i] - loadings[j]
    k = max(int(np.linalg.matrix_rank(spread, rtol=1e-8)) if spread.size else 0, 1)
    critical = k * special.fdtri(k, min(fit.root_dof, 1e6), 0.95)
    return not np.any((rise**2 > critical * squares(spread)) & (rise > 1e-13 * np.abs(f).max()))
