"""Several series rotated into independent rows, so that no N × N matrix is ever needed.

Within series i, V = σ² I + σa² 11' + σb² XX' has the eigenvectors 1 and X. A campaign therefore
splits into independent strata: each series' level, each series' slope, and what is left. Unequal
weights couple a series' level to its slope, through `leans`, and nothing else.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from trueup.methods.points import Points
from trueup.models.model import Array


@dataclass(frozen=True)
class Rows:
    """Columns after the rotation, with the stratum of each row."""

    values: Array
    stratum: NDArray[np.intp]


class Strata:
    """With k series, strata 0 to k − 1 are the levels, the next k the slopes, then the rests.

    sd: each point's standard deviation up to a factor. per_series: one rest for each series.
    """

    def __init__(self, points: Points, sd: Array, per_series: bool):
        assert points.series is not None
        self.names, first, self.index = np.unique(
            points.series, return_index=True, return_inverse=True
        )
        self.k = k = len(self.names)
        self.sd, self.sizes = sd, np.bincount(self.index)
        weight = sd**-2
        levels = self._sum(weight)
        offset = points.x - points.x[first][self.index]  # exactly zero in a series of one level
        mean = self._sum(weight * offset) / levels
        plain = self._sum(offset) / self.sizes
        #: The mean x of each series, about which it tilts, and how far the weighted mean is off it.
        self.pivots, self.leans = points.x[first] + plain, mean - plain
        self.centred = offset - mean[self.index]
        slopes = self._sum(weight * self.centred**2)
        self.tilted = slopes > 0
        self._directions = (
            1 / sd / np.sqrt(levels)[self.index],
            self.centred / sd / np.sqrt(np.where(self.tilted, slopes, 1.0))[self.index],
        )
        rest = self.sizes - 1 - self.tilted
        self._members: list[NDArray[np.intp] | slice] = [slice(None)]
        if per_series:
            order = np.argsort(self.index, kind="stable")
            self._members = list(np.split(order, np.cumsum(self.sizes)[:-1]))
        #: The number of independent errors in each stratum.
        self.counts = np.r_[np.ones(k), self.tilted, rest if per_series else rest.sum()]
        #: Which scatter each stratum has.
        self.owner = np.tile(np.arange(k), 3) if per_series else np.zeros(2 * k + 1, np.intp)
        #: What a unit variance of the shift, and of the tilt, adds to each stratum's.
        self.gains = np.zeros((len(self.counts), 2))
        self.gains[:k, 0], self.gains[k : 2 * k, 1] = levels, slopes

    def rotate(self, columns: Array) -> Rows:
        """A few rows that have, within each stratum, the cross-products of `columns` / sd."""
        rest = np.asfortranarray(columns / self.sd[:, None])
        blocks = []
        for direction in self._directions:
            block = np.empty((self.k, rest.shape[1]))
            for j, column in enumerate(rest.T):
                block[:, j] = self._sum(direction * column)
                column -= direction * block[self.index, j]
            blocks.append(block)
        rests = [np.asarray(np.linalg.qr(rest[members], mode="r")) for members in self._members]
        sizes = [1] * (2 * self.k) + [len(block) for block in rests]
        return Rows(np.vstack(blocks + rests), np.repeat(np.arange(len(sizes)), sizes))

    def _sum(self, values: Array) -> Array:
        return np.asarray(np.bincount(self.index, values, self.k), float)
