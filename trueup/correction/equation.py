"""A measurement equation, such as d = q - p: its value, its derivatives, and where they mislead."""

import re
from collections.abc import Iterator, Mapping
from itertools import combinations, product

import numpy as np
from numpy.typing import NDArray

from trueup.correction.curve import MAX_BEND
from trueup.errors import InputError
from trueup.models import formula
from trueup.models.formula import Expression, Program
from trueup.models.model import Array, columns


def split(text: str) -> tuple[str, Expression]:
    """The name and the right-hand side of "d = q - p"."""
    if not (found := re.fullmatch(r"\s*([^\W\d][\w.]*)\s*=([^=]+)", text)):
        raise InputError(f"The formula {text!r}: write NAME = EXPRESSION, such as 'd = q - p'.")
    return found[1], formula.parse(found[2].strip())


class Equation:
    """An expression, for arrays that have a row for each result and a column for each name."""

    def __init__(self, expression: Expression) -> None:
        self.names = formula.names(expression)
        slopes = [formula.derivative(expression, name) for name in self.names]
        self.linear = not any(map(formula.names, slopes)) and "sign" not in str(expression)
        self._value, self._slopes = Program([expression]), Program(slopes)

    def value(self, x: Array) -> Array:
        return self._run(self._value, x)[:, 0]

    def slopes(self, x: Array) -> Array:
        return self._run(self._slopes, x)

    def bends(
        self, x: Array, u: Array, correlation: Array, t: Array, U: Array
    ) -> NDArray[np.bool_]:
        """The rows in which the tangent plane misses the formula by more than `MAX_BEND` · U.

        It is tried at inputs that are `t` standard uncertainties away, given their correlation.
        At that limit the 95% interval of a reciprocal still covers 94.9%.
        """
        sizes, axes = np.linalg.eigh(correlation)
        root = u[:, :, None] * (axes * np.sqrt(sizes.clip(min=0))[:, None, :]) @ axes.swapaxes(1, 2)
        value, slopes = self.value(x), self.slopes(x)
        allowed = MAX_BEND * U + 1e-12 * (np.abs(value) + np.abs(slopes * x).sum(axis=1))
        bent = np.zeros(len(x), bool)
        for direction in _directions(len(self.names)):
            step = t[:, None] * (root @ direction)
            bent |= ~(np.abs(self.value(x + step) - value - (slopes * step).sum(axis=1)) <= allowed)
        return bent

    def _run(self, program: Program, x: Array) -> Array:
        values: Mapping[str, Array] = dict(zip(self.names, x.T, strict=True))
        with np.errstate(all="ignore"):  # outside its domain a formula is NaN, which is flagged
            return columns(program.run(values), len(x))


def _directions(n: int) -> Iterator[Array]:
    """Unit vectors along each axis, and between each two: a product bends only between them."""
    axes = np.eye(n)
    yield from (*axes, *-axes)
    for (a, b), (s, t) in product(combinations(axes, 2), product((1, -1), repeat=2)):
        yield (s * a + t * b) / np.sqrt(2)
