"""A linear function of several readings."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from trueup.models.model import Array, Covariates, Model, columns


@dataclass
class Plane(Model):
    """b0 + b1 z1 + … + bq zq, held about `centre`. Its readings are covariates; x is not used."""

    kind: ClassVar[str] = "plane"
    inputs: tuple[str, ...]
    centre: tuple[float, ...]

    def __post_init__(self) -> None:
        self.spec, self.covariates = "line", self.inputs
        self.names = tuple(f"b{k}" for k in range(len(self.inputs) + 1))
        self.linear = self.straight = True

    def value(self, x: Array, beta: Array, z: Covariates) -> Array:
        terms = (b * d for b, d in zip(beta[1:], self._deviations(z), strict=True))
        return sum(terms, np.full(len(x), beta[0]))

    def slope(self, x: Array, beta: Array, z: Covariates) -> Array:
        return np.zeros(len(x))

    def gradient(self, x: Array, beta: Array, z: Covariates) -> Array:
        return columns([1.0, *self._deviations(z)], len(x))

    def slope_gradient(self, x: Array, beta: Array, z: Covariates) -> Array:
        return np.zeros((len(x), len(self.names)))

    def reporting(self) -> Array:
        matrix = np.eye(len(self.names))
        matrix[0, 1:] = np.negative(self.centre)
        return matrix

    def text(self, beta: Array, x: str = "x") -> str:
        b0, *slopes = self.reporting() @ beta
        terms = (f" + {b:.12g}*{name}" for b, name in zip(slopes, self.inputs, strict=True))
        return f"{b0:.12g}{''.join(terms)}".replace("+ -", "- ")

    def _deviations(self, z: Covariates) -> list[Array]:
        return [z[name] - centre for name, centre in zip(self.inputs, self.centre, strict=True)]
