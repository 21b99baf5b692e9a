"""Straight segments through the calibration points, as a certificate's table is used."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from numpy.typing import NDArray

from trueup.errors import FitError
from trueup.models.model import Array, Covariates, Model

MAX_KNOTS = 100


@dataclass(eq=False)
class Table(Model):
    """β holds the value at each knot. The first and the last segment go on beyond the range."""

    kind: ClassVar[str] = "table"
    knots: Array

    def __post_init__(self) -> None:
        self.knots = np.array(self.knots, float)
        self.spec, self.names = "table", tuple(f"y{k}" for k in range(len(self.knots)))
        self.linear, self.straight = True, len(self.knots) == 2

    @classmethod
    def over(cls, x: Array) -> "Table":
        """The table with a knot at each distinct x."""
        knots = np.unique(x)
        if not 2 <= len(knots) <= MAX_KNOTS:
            raise FitError(
                f"Model 'table' needs from 2 to {MAX_KNOTS} distinct levels, and the campaign has "
                f"{len(knots)}. Give repeats of a standard the same value, or choose another model."
            )
        return cls(knots)

    def value(self, x: Array, beta: Array, z: Covariates) -> Array:
        cell, share, _ = self._place(x)
        return (1 - share) * beta[cell] + share * beta[cell + 1]

    def slope(self, x: Array, beta: Array, z: Covariates) -> Array:
        cell, _, width = self._place(x)
        return np.diff(beta)[cell] / width

    def gradient(self, x: Array, beta: Array, z: Covariates) -> Array:
        cell, share, _ = self._place(x)
        return self._spread(cell, 1 - share, share)

    def slope_gradient(self, x: Array, beta: Array, z: Covariates) -> Array:
        cell, _, width = self._place(x)
        return self._spread(cell, -1 / width, 1 / width)

    def text(self, beta: Array, x: str = "x") -> str:
        pairs = (f"({k:.12g}, {b:.12g})" for k, b in zip(self.knots, beta, strict=True))
        return f"straight segments in {x} through {', '.join(pairs)}"

    def _place(self, x: Array) -> tuple[NDArray[np.intp], Array, Array]:
        """Each x's segment, how far along it x lies, and its width."""
        cell = np.searchsorted(self.knots[1:-1], x, side="right")
        width = np.diff(self.knots)[cell]
        return cell, (x - self.knots[cell]) / width, width

    def _spread(self, cell: NDArray[np.intp], left: Array, right: Array) -> Array:
        matrix, rows = np.zeros((len(cell), len(self.knots))), np.arange(len(cell))
        matrix[rows, cell], matrix[rows, cell + 1] = left, right
        return matrix
