"""Systematic errors that are not the fitted parameters': every reading shares them."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from trueup.models.model import Array


@dataclass(frozen=True)
class Term:
    """One unknown error with the standard deviation `constant` + `gain` · (v − `centre`).

    The sign matters: two readings' covariance is the product of their values.
    """

    name: str
    constant: float
    gain: float = 0.0
    centre: float = 0.0
    #: v is the size of the reference value, and the error is in the reference's unit.
    #: Otherwise v is the model's x, and the error is in the unit of its response.
    of_reference: bool = False
    dof: float = np.inf

    def __post_init__(self) -> None:
        object.__setattr__(self, "dof", float(self.dof))  # JSON holds infinity as text

    def loading(self, x: Array, y: Array, slope: Array, inverse: bool) -> Array:
        """The error's standard deviation at the point (x, y), in the unit of the response."""
        if not self.of_reference:
            return self.constant + self.gain * (x - self.centre)
        sd = self.constant + self.gain * np.abs(y if inverse else x)
        return sd if inverse else sd * slope


@dataclass(frozen=True, eq=False)
class Sensitivity:
    """How the parts of a variance move together when they were estimated together.

    Each array has a row for each independent error of the estimates, and gives the change that
    one standard deviation of that error makes. Satterthwaite's degrees of freedom follow.
    """

    #: The names of the terms that were estimated with the scatter and the parameters' covariance.
    terms: tuple[str, ...]
    #: The relative change of the scatter's variance.
    scatter: Array
    #: Those terms' variance changes by `constant` + `quadratic` · (x − `centre`)².
    constant: Array
    quadratic: Array
    centre: float
    #: A matrix M in each row: the curve's variance |L|² changes by L M L'.
    curve: Array

    @classmethod
    def from_dict(cls, stored: Mapping[str, Any]) -> "Sensitivity":
        arrays = ("scatter", "constant", "quadratic", "curve")
        own = {name: np.array(stored[name], float) for name in arrays}
        return cls(terms=tuple(stored["terms"]), centre=stored["centre"], **own)

    def dof(self, variance: Array, scatter: Array | float, x: Array, loadings: Array) -> Array:
        """Of each `variance`, the sum of `scatter`, the terms at x, and the curve's variance."""
        distance, spread = (x - self.centre) ** 2, np.zeros(len(x))
        for j, matrix in enumerate(self.curve):
            change = self.scatter[j] * scatter + self.constant[j] + self.quadratic[j] * distance
            change += np.einsum("ij,ij->i", loadings @ matrix, loadings)
            spread += (change / variance) ** 2
        return np.maximum(2 / spread, 1.0)
