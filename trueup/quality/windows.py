"""Exact medians and spreads of many windows of one array.

A window is ``x[start:end]``. None is empty, and `start` and `end` ascend.
"""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Indexes = NDArray[np.signedinteger]

#: Windows that are worked on together: few enough for their arrays to stay in the cache.
_CHUNK = 7000


def spreads(low: Floats, high: Floats, start: Indexes, end: Indexes) -> Floats:
    """The greatest of `high` less the least of `low`, in each window."""
    spread = np.empty(len(start))
    for windows, values, a, b in _chunks(start, end):
        least, most, size, width = low[values], high[values], b - a, 1
        # least[i] is the least of `width` values from i. Two such spans cover a window.
        while width <= size.max():
            these = np.flatnonzero((width <= size) & (size < 2 * width))
            i, j = a[these], b[these] - width
            spread[windows][these] = np.maximum(most[i], most[j]) - np.minimum(least[i], least[j])
            least = np.minimum(least[:-width], least[width:])
            most = np.maximum(most[:-width], most[width:])
            width *= 2
    return spread


def medians(x: Floats, start: Indexes, end: Indexes) -> Floats:
    """The median of each window. `x` has no NaN."""
    median = np.empty(len(start))
    for windows, values, a, b in _chunks(start, end):
        size = b - a
        even = np.flatnonzero(size % 2 == 0)
        ranked = _ranked(
            x[values],
            np.concatenate([a, a[even]], dtype=np.int32),
            np.concatenate([b, b[even]], dtype=np.int32),
            np.concatenate([size // 2, size[even] // 2 - 1], dtype=np.int32),
        )
        ranked[even] = (ranked[even] + ranked[len(a) :]) / 2
        median[windows] = ranked[: len(a)]
    return median


def _chunks(start: Indexes, end: Indexes) -> Iterator[tuple[slice, slice, Indexes, Indexes]]:
    """Some windows, the values that they cover, and their starts and ends among those values."""
    chunk = max(_CHUNK, 2 * int((end - start).max(initial=0)))
    for first in range(0, len(start), chunk):
        windows = slice(first, first + chunk)
        a, b = start[windows], end[windows]
        yield windows, slice(a[0], b[-1]), a - a[0], b - a[0]


def _ranked(x: Floats, start: Indexes, end: Indexes, k: Indexes) -> Floats:
    """The value of each window that has `k` below it, by a wavelet matrix.

    For each bit of the values' ranks, from the highest, the values are parted into those without
    it and those with it, and every window moves to the part that holds its answer.
    """
    values, inverse = np.unique(x, return_inverse=True)
    rank = inverse.astype(np.int32)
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
