"""Systematic errors that are not the fitted parameters': every reading shares them."""

from dataclasses import dataclass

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
