"""An instrument's bias in plain words."""

import numpy as np
from scipy import special

from trueup.methods.comparison.estimate import Estimate


def verdict(name: str, fit: Estimate, k: int, biased: bool, level: float) -> str:
    """What to tell the user of instrument k, given the result of its test."""
    t, centre = special.stdtrit(fit.dof, (1 + level) / 2), fit.moments.mean[0]
    beta, reach = fit.beta[k], t * fit.beta_se[k]
    shift = fit.moments.mean[k + 1] - centre
    digits = int(np.clip(1 - np.floor(np.log10(reach)), 2, 12))
    gain = (
        f"gain {beta:.{digits}f}, {100 * level:g}% interval "
        f"{beta - reach:.{digits}f} to {beta + reach:.{digits}f}"
    )
    percent = f"{_rounded(100 * abs(beta - 1), 2)}% {_way(beta - 1)}"
    at_mean = f"{_rounded(abs(shift), 3)} {_way(shift)} at the mean level, {centre:.6g}"
    if abs(beta) <= reach:
        return f"{name} is not shown to follow the reference ({gain})."
    if beta < 0:
        return f"{name} falls as the reference rises ({gain})."
    if not biased:
        return (
            f"{name} shows no clear bias: a gain {percent} and readings {at_mean}, "
            f"could be chance ({gain})."
        )
    if abs(beta - 1) <= reach:
        return f"{name} reads {at_mean}; its gain is not clearly off ({gain})."
    offset = _rounded(fit.alpha[k], 3)
    return f"{name} reads {percent} ({gain}) before its offset of {offset}; with it, {at_mean}."


def _way(difference: float) -> str:
    return "high" if difference >= 0 else "low"


def _rounded(value: float, digits: int) -> str:
    return f"{float(f'{value:.{digits}g}'):g}"
