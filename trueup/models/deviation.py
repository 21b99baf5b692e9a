"""Schmidt's correction function: a model of the deviations k = y − x."""

from typing import Any, ClassVar

from trueup.models.model import Array, Covariates, Model


class Deviation(Model):
    """y = x + k(x). The parameters are k's, so without a linear term the slope is exactly 1."""

    kind: ClassVar[str] = "deviation"

    def __init__(self, inner: Model):
        self.inner = inner
        self.spec, self.names, self.covariates = inner.spec, inner.names, inner.covariates
        self.linear, self.straight = inner.linear, inner.straight
        self.linear_in, self.fixed, self.notes = inner.linear_in, inner.fixed, inner.notes

    def value(self, x: Array, beta: Array, z: Covariates) -> Array:
        return x + self.inner.value(x, beta, z)

    def slope(self, x: Array, beta: Array, z: Covariates) -> Array:
        return 1 + self.inner.slope(x, beta, z)

    def gradient(self, x: Array, beta: Array, z: Covariates) -> Array:
        return self.inner.gradient(x, beta, z)

    def slope_gradient(self, x: Array, beta: Array, z: Covariates) -> Array:
        return self.inner.slope_gradient(x, beta, z)

    def reporting(self) -> Array:
        return self.inner.reporting()

    def text(self, beta: Array, x: str = "x") -> str:
        return f"{x} + ({self.inner.text(beta, x)})"

    def to_dict(self) -> dict[str, Any]:
        return {"kind": self.kind, "inner": self.inner.to_dict()}
