"""The means and covariances of a comparison, which are all that its estimators use."""

from dataclasses import dataclass

import numpy as np

from trueup.models.model import Array


@dataclass(frozen=True, eq=False)
class Moments:
    n: int
    mean: Array
    #: The covariance matrix S, dividing by n.
    s: Array

    @classmethod
    def of(cls, values: Array) -> "Moments":
        """From a row for each item and a column for each instrument."""
        # Sorted, so that not even the last digit depends on the order of rows.
        values = values[np.lexsort(values.T[::-1])]
        mean = values.mean(axis=0)
        return cls(len(values), mean, (values - mean).T @ (values - mean) / len(values))

    @property
    def p(self) -> int:
        """The number of instruments besides the reference."""
        return len(self.mean) - 1

    def scaled(self, unit: Array) -> "Moments":
        """With each column divided by its `unit`."""
        return Moments(self.n, self.mean / unit, self.s / np.outer(unit, unit))

    def pair(self, k: int) -> "Moments":
        """The reference and instrument k (from 0) alone."""
        keep = [0, k + 1]
        return Moments(self.n, self.mean[keep], self.s[np.ix_(keep, keep)])
