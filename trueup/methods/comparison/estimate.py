"""What every estimator of a comparison takes (the moments) and returns (an estimate)."""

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


@dataclass(frozen=True, eq=False)
class Estimate:
    """Each line passes through the means, where its level is uncorrelated with its slope.

    The variances of the model divide by n, as in the paper. Those of the estimates divide by
    n − 2, for the two parameters of each line.
    """

    moments: Moments
    beta: Array
    beta_covariance: Array
    #: The error variance of the reference, then of each instrument.
    errors: Array
    #: The degrees of freedom of each of `errors`, and their standard errors.
    errors_dof: Array
    errors_se: Array
    #: The variance of the true values.
    true_variance: float
    #: Degrees of freedom of the lines' covariance.
    dof: float

    @property
    def alpha(self) -> Array:
        return self.moments.mean[1:] - self.beta * self.moments.mean[0]

    @property
    def level_covariance(self) -> Array:
        """The covariance of the lines' values at the reference's mean."""
        residual = np.diag(self.errors[1:]) + self.errors[0] * np.outer(self.beta, self.beta)
        return residual / (self.moments.n - 2)

    @property
    def alpha_se(self) -> Array:
        tilt = self.moments.mean[0] ** 2 * np.diag(self.beta_covariance)
        return np.sqrt(np.diag(self.level_covariance) + tilt)

    @property
    def beta_se(self) -> Array:
        return np.sqrt(np.diag(self.beta_covariance))

    def implied(self) -> Array:
        """The covariance matrix of the data under the fitted model."""
        loading = np.r_[1.0, self.beta]
        return self.true_variance * np.outer(loading, loading) + np.diag(self.errors)
