"""Kendall's test and the sign test, and the confidence limits that come from inverting them."""

import numpy as np
from scipy import special

from trueup.methods.lines.pair_slopes import inversions, pairs_apart
from trueup.models.model import Array


def kendall_score(u: Array, v: Array) -> int:
    """Kendall's S: the pairs that rise less those that fall."""
    falling = inversions(np.argsort(v[np.lexsort((v, u))], kind="stable"))
    return pairs_apart(u) + pairs_apart(v) - pairs_apart(u + 1j * v) - 2 * falling


def kendall_sd(u: Array) -> float:
    """The standard deviation of S between u, which may have ties, and continuous noise."""
    sizes = np.append(len(u), np.unique(u, return_counts=True)[1]).astype(float)
    terms = sizes * (sizes - 1) * (2 * sizes + 5) / 18
    return float(np.sqrt(terms[0] - terms[1:].sum()))


def kendall_p(u: Array, v: Array) -> float:
    """The two-sided p-value of no trend in v along u. Ties in v make it err large."""
    excess = abs(kendall_score(u, v)) - 1
    return 2 * float(special.ndtr(-excess / kendall_sd(u))) if excess > 0 else 1.0


def kendall_rank(count: int, sd: float, level: float) -> int:
    """r for which the r-th of `count` slopes from each end bound the slope; below 1 if none do.

    This is the normal approximation. It errs wide at 95% and 99%; at 90% it can fall just short.
    """
    return round(float(count - special.ndtri((1 + level) / 2) * sd) / 2)


def sign_p(values: Array) -> float:
    """The two-sided p-value of a median of zero."""
    above, below = int(np.sum(values > 0)), int(np.sum(values < 0))
    if above == below:
        return 1.0
    return min(1.0, 2 * float(special.bdtr(min(above, below), above + below, 0.5)))


def sign_rank(m: int, level: float) -> tuple[int, float]:
    """r for which the r-th of m values from each end bound their median, and the level reached.

    The chance of a miss is 2^(1−m) Σ_{j<r} C(m, j). r is 0 if m is too small for the level.
    """
    misses = 2 * special.bdtr(np.arange(m // 2), m, 0.5)
    r = int(np.sum(misses <= 1 - level))
    return r, 1 - float(misses[r - 1]) if r else 1.0


def plus(y: Array, term: Array) -> Array:
    """y + term, with the ties and zeros restored that binary fractions lose (0.1 + 0.2 ≠ 0.3)."""
    values = np.append(0.0, y + term)
    grain = np.append(0.0, 2e-15 * (np.abs(y) + np.abs(term)))
    order = np.argsort(values)
    steps = np.diff(values[order]) > np.maximum(grain[order][1:], grain[order][:-1])
    first = np.append(True, steps)
    values[order] = values[order][first][np.cumsum(first) - 1]
    return np.where(values[1:] == values[0], 0.0, values[1:])
