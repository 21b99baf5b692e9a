"""A distribution-free test that points lie along a straight line."""

import zlib

import numpy as np
from numpy.typing import NDArray
from scipy import special

from trueup.models.model import Array

#: With fewer triples no pattern of signs is rarer than 5%.
_FEWEST_TRIPLES = 6


def straightness(x: Array, y: Array) -> dict[str, float | None]:
    """Test a straight line against a curve that bends one way.

    The i-th points of the lowest, middle and highest third form a triple, and the middle one lies
    some way above the chord of the other two. On a line these heights do not depend on the line,
    and no point is used twice, so they are independent: Wilcoxon's signed-rank test on them holds
    its size for any symmetric error law, however the scatter changes with the level. An S-shaped
    curve can escape it. `p_value` is None below six triples, which take 18 points.
    """
    m = len(x) // 3
    if m < _FEWEST_TRIPLES:
        return {"p_value": None}
    order = ascending(x, y)
    start = (len(x) - m) // 2
    low, middle, high = order[:m], order[start : start + m], order[len(x) - m :]
    spread = (x[low] < x[middle]) & (x[middle] < x[high])
    low, middle, high = low[spread], middle[spread], high[spread]
    if len(low) < _FEWEST_TRIPLES:
        return {"p_value": None}
    share = (x[middle] - x[low]) / (x[high] - x[low])
    height = y[middle] - y[low] - share * (y[high] - y[low])
    # What floating point alone leaves is no bend, and breaks no tie.
    gain = np.abs((y[high] - y[low]) / (x[high] - x[low])).max()
    grain = 1e-13 * (np.abs(y).max() + gain * np.abs(x).max())
    return {"p_value": _signed_rank(height[np.abs(height) > grain], grain)}


def ascending(x: Array, y: Array) -> NDArray[np.intp]:
    """The order of x, with ties shuffled: left in the order of y, they would fake a bend.

    One fixed shuffle would favour one pattern of signs, so the seed comes from the values, in a
    form that neither their unit nor the order of the rows changes.
    """
    order = np.lexsort((y, x))
    shape = (y[order] - y.min()) / (np.ptp(y) or 1.0) * np.pi * 1e4
    rng = np.random.default_rng(zlib.crc32(shape.round().astype("<i8").tobytes()))
    return order[np.lexsort((rng.random(len(x)), x[order]))]


def _signed_rank(values: Array, grain: float) -> float:
    """Wilcoxon's two-sided p-value; sizes within `grain` of each other share their rank."""
    values = values[np.argsort(np.abs(values))]
    group = np.cumsum(np.diff(np.abs(values), prepend=0.0) > grain)
    twice = np.searchsorted(group, group, "left") + np.searchsorted(group, group, "right") + 1
    least = int(min(twice[values > 0].sum(), twice[values < 0].sum()))
    if len(values) > 50:
        spread = np.sqrt(np.sum(twice.astype(float) ** 2)) / 2
        return min(1.0, 2 * float(special.ndtr((least + 1 - twice.sum() / 2) / spread)))
    chance = np.zeros(least + 1)
    chance[0] = 1.0
    for rank in twice:
        chance[rank:] = chance[rank:] + chance[:-rank]
    return min(1.0, 2 * float(chance.sum()) / 2 ** len(values))
