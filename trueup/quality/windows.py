"""Exact medians and spreads of many windows of one array. A window is ``x[start:end]``."""

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Indexes = NDArray[np.intp]

#: Windows that are worked on together: few enough for their arrays to stay in the cache.
_CHUNK = 7000


def spreads(low: Floats, high: Floats, start: Indexes, end: Indexes) -> Floats:
    """The greatest of `high` less the least of `low`, in each window."""
    spread, size, width = np.empty(len(start)), end - start, 1
    # low[i] is the least of `width` values from i. Two such spans cover a window, overlapping.
    while width <= size.max(initial=0):
        these = np.flatnonzero((width <= size) & (size < 2 * width))
        a, b = start[these], end[these] - width
        spread[these] = np.maximum(high[a], high[b]) - np.minimum(low[a], low[b])
        low, high = np.minimum(low[:-width], low[width:]), np.maximum(high[:-width], high[width:])
        width *= 2
    return spread


def medians(x: Floats, start: Indexes, end: Indexes) -> Floats:
    """The median of each window. None is empty, `start` and `end` ascend, and `x` has no NaN."""
    median = np.empty(len(start))
    chunk = max(_CHUNK, 2 * int((end - start).max(initial=0)))
    for first in range(0, len(start), chunk):
        a, b = start[first : first + chunk], end[first : first + chunk]
        size = b - a
        even = np.flatnonzero(size % 2 == 0)
        ranked = _ranked(
            x[a[0] : b[-1]],
            np.concatenate([a, a[even]]) - a[0],
            np.concatenate([b, b[even]]) - a[0],
            np.concatenate([size // 2, size[even] // 2 - 1]),
        )
        ranked[even] = (ranked[even] + ranked[len(a) :]) / 2
        median[first : first + chunk] = ranked[: len(a)]
    return median


def _ranked(x: Floats, start: Indexes, end: Indexes, k: Indexes) -> Floats:
    """The value of each window that has `k` below it, by a wavelet matrix.

    For each bit of the values' ranks, from the highest, the values are parted into those without
    it and those with it, and every window moves to the part that holds its answer.
    """
    values, rank = np.unique(x, return_inverse=True)
    rank, start, end, k = (part.astype(np.int32) for part in (rank, start, end, k))
    zeros = np.zeros(len(x) + 1, np.int32)  # zeros[i] of the first i values lack the bit
    for bit in reversed(range((len(values) - 1).bit_length())):
        lacks = rank & (1 << bit) == 0
        np.cumsum(lacks, dtype=np.int32, out=zeros[1:])
        a, b = zeros.take(start), zeros.take(end)
        count = b - a
        upper = (k >= count).astype(np.int32)
        k -= upper * count
        start = a + upper * (zeros[-1] + start - 2 * a)
        end = b + upper * (zeros[-1] + end - 2 * b)
        rank = np.concatenate([rank.compress(lacks), rank.compress(~lacks)])
    return values[rank[start]]
