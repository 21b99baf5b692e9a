"""A model that the user writes as a formula in x."""

from collections.abc import Iterable, Sequence
from typing import Any, ClassVar

import numpy as np

from trueup.errors import InputError
from trueup.models.expression import Program, derivative, names, parse, rename
from trueup.models.model import Array, Covariates, Model, columns, take


class Formula(Model):
    """Every name in `formula` other than x is a covariate if listed as one, else a parameter."""

    kind: ClassVar[str] = "formula"

    def __init__(
        self,
        formula: str,
        covariates: Iterable[str] = (),
        spec: str | None = None,
        order: Sequence[str] = (),
    ):
        self.formula = formula
        self.spec = spec or formula
        f = parse(formula)
        used, known = names(f), set(covariates)
        if "x" not in used:
            raise InputError(
                f"The formula {formula!r} does not use x. x stands for the reference "
                "(for the reading, in the inverse direction); for example 'b0 + b1*x'."
            )
        self.covariates = tuple(name for name in used if name in known and name != "x")
        self.names = tuple(name for name in used if name not in known and name != "x")
        self.names = tuple(order) or self.names
        if not self.names:
            raise InputError(f"The formula {formula!r} has no parameter to fit; add one, as b0.")
        slope, gradients = derivative(f, "x"), [derivative(f, name) for name in self.names]
        self._f, self._slope, self._gradient = Program([f]), Program([slope]), Program(gradients)
        self._slope_gradient = Program([derivative(slope, name) for name in self.names])
        self.linear = not any(set(names(g)) & set(self.names) for g in gradients)
        for name, gradient in zip(self.names, gradients, strict=True):
            if not {name, *self.linear_in} & set(names(gradient)):
                self.linear_in += (name,)
        self.straight = "x" not in names(slope) and "sign" not in formula

    def value(self, x: Array, beta: Array, z: Covariates) -> Array:
        return self._evaluate(self._f, x, beta, z)[:, 0]

    def slope(self, x: Array, beta: Array, z: Covariates) -> Array:
        return self._evaluate(self._slope, x, beta, z)[:, 0]

    def gradient(self, x: Array, beta: Array, z: Covariates) -> Array:
        gradient = self._evaluate(self._gradient, x, beta, z)
        if not self.linear and len(rows := np.flatnonzero(np.isnan(gradient).any(axis=1))):
            # At a blank, (x/c)**b is 0 whatever b and c are, but the chain rule meets 0 · ∞.
            gradient[rows] = self._evaluate(self._gradient, x[rows], beta, take(z, rows), True)
        return gradient

    def slope_gradient(self, x: Array, beta: Array, z: Covariates) -> Array:
        return self._evaluate(self._slope_gradient, x, beta, z)

    def text(self, beta: Array, x: str = "x") -> str:
        numbers = [f"{b:.12g}" if b >= 0 else f"({b:.12g})" for b in beta]
        return rename(self.formula, {"x": x, **dict(zip(self.names, numbers, strict=True))})

    def to_dict(self) -> dict[str, Any]:
        return {
            "kind": self.kind,
            "formula": self.formula,
            "covariates": sorted(self.covariates),
            "spec": self.spec,
            "order": list(self.names),  # β's meaning must not rest on how a parser walks
        }

    def _evaluate(
        self, program: Program, x: Array, beta: Array, z: Covariates, limit: bool = False
    ) -> Array:
        values = {**z, **dict(zip(self.names, beta, strict=True)), "x": x}
        with np.errstate(all="ignore"):  # outside its domain a formula is NaN, which callers flag
            return columns(program.run(values, limit), len(x))
