"""Polynomials, held on a centred and scaled variable.

Far from zero the powers of x are nearly parallel: a cubic near x = 1e6 loses every digit in the
plain basis. So β multiplies powers of t = (x − centre) / scale, and b0, b1, … are only reported.
"""

from dataclasses import dataclass
from itertools import accumulate
from math import comb
from operator import mul
from typing import ClassVar

import numpy as np

from trueup.models.model import Array, Covariates, Model, columns


@dataclass
class Polynomial(Model):
    kind: ClassVar[str] = "polynomial"
    degree: int
    centre: float = 0.0
    scale: float = 1.0

    def __post_init__(self) -> None:
        self.spec = "line" if self.degree == 1 else f"poly:{self.degree}"
        self.names = tuple(f"b{k}" for k in range(self.degree + 1))
        self.linear = True
        self.straight = self.degree == 1

    @classmethod
    def over(cls, degree: int, x: Array) -> "Polynomial":
        """The polynomial whose t runs from −1 to 1 over `x`."""
        low, high = float(x.min()), float(x.max())
        return cls(degree, (low + high) / 2, (high - low) / 2 or 1.0)

    def value(self, x: Array, beta: Array, z: Covariates) -> Array:
        return _horner(self._t(x), beta)

    def slope(self, x: Array, beta: Array, z: Covariates) -> Array:
        if self.straight:
            return np.full(len(x), beta[1] / self.scale)
        return _horner(self._t(x), beta[1:] * np.arange(1, len(beta)) / self.scale)

    def gradient(self, x: Array, beta: Array, z: Covariates) -> Array:
        return columns(self._powers(x, self.degree), len(x))

    def slope_gradient(self, x: Array, beta: Array, z: Covariates) -> Array:
        powers = self._powers(x, self.degree - 1)
        return columns([0.0, *(k / self.scale * t for k, t in enumerate(powers, 1))], len(x))

    def reporting(self) -> Array:
        shift = -self.centre / self.scale
        matrix = np.zeros((self.degree + 1, self.degree + 1))
        for k in range(self.degree + 1):
            for j in range(k + 1):
                matrix[j, k] = comb(k, j) * shift ** (k - j) / self.scale**j
        return matrix

    def text(self, beta: Array, x: str = "x") -> str:
        # The plain form is what people expect, but only where its printed digits suffice.
        if self.straight or abs(self.centre) <= 3 * self.scale:
            beta = self.reporting() @ beta
        else:
            x = f"(({x} - {self.centre!r})/{self.scale!r})".replace("- -", "+ ")
        powers = ["", f"*{x}", *(f"*{x}**{k}" for k in range(2, self.degree + 1))]
        terms = (f"{b:.12g}{power}" for b, power in zip(beta, powers, strict=True))
        return " + ".join(terms).replace("+ -", "- ")

    def _t(self, x: Array) -> Array:
        return (x - self.centre) / self.scale

    def _powers(self, x: Array, top: int) -> list[Array | float]:
        return [1.0, *accumulate([self._t(x)] * top, mul)] if top else [1.0]


def _horner(t: Array, coefficients: Array) -> Array:
    total = t * coefficients[-1]
    for coefficient in coefficients[-2:0:-1]:
        total += coefficient
        total *= t
    total += coefficients[0]
    return total
