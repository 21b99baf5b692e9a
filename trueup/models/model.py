"""What every calibration function offers: its value and its derivatives."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from typing import Any, ClassVar, cast

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
Covariates = Mapping[str, Array]


class Model(ABC):
    """A function y = f(x, z; β) of one variable x and any covariates z.

    β is in the model's working basis, which is chosen for accuracy; `reporting` maps it to the
    parameters that users see. Every method takes and returns one value for each row.
    """

    kind: ClassVar[str]
    #: What the user asked for, such as "poly:2".
    spec: str
    #: The reported parameters.
    names: tuple[str, ...]
    covariates: tuple[str, ...] = ()
    #: f is linear in β, so least squares needs no iteration.
    linear: bool
    #: f is linear in x, so it inverts in closed form.
    straight: bool
    #: In a nonlinear model, parameters in which f is linear once the others are given.
    linear_in: tuple[str, ...] = ()

    # What steers a fit, by reported parameter. None of it is stored with the function.
    start: Mapping[str, float] = {}
    bounds: Mapping[str, tuple[float, float]] = {}
    fixed: Mapping[str, float] = {}
    #: Doubts about how the request was understood, to be reported with the fit.
    notes: tuple[str, ...] = ()

    @abstractmethod
    def value(self, x: Array, beta: Array, z: Covariates) -> Array:
        """f."""

    @abstractmethod
    def slope(self, x: Array, beta: Array, z: Covariates) -> Array:
        """∂f/∂x."""

    @abstractmethod
    def gradient(self, x: Array, beta: Array, z: Covariates) -> Array:
        """∂f/∂β, as rows × parameters."""

    @abstractmethod
    def slope_gradient(self, x: Array, beta: Array, z: Covariates) -> Array:
        """∂²f/∂x∂β, as rows × parameters."""

    @abstractmethod
    def text(self, beta: Array, x: str = "x") -> str:
        """The function with its numbers put in and its variable named `x`."""

    def to_dict(self) -> dict[str, Any]:
        """Its `kind`, and the arguments that build it again. For a dataclass, its fields."""
        return {"kind": self.kind, **asdict(cast(Any, self))}

    def reporting(self) -> Array:
        """The matrix A for which A β are the reported parameters."""
        return np.eye(len(self.names))


def columns(values: Sequence[Array | float], rows: int) -> Array:
    """Stack arrays and constants as the columns of a matrix, each contiguous in memory."""
    matrix = np.empty((len(values), rows))
    for column, value in zip(matrix, values, strict=True):
        column[:] = value
    return matrix.T


def take(z: Covariates, rows: Any) -> dict[str, Array]:
    """The covariates of the given rows."""
    return {name: values[rows] for name, values in z.items()}
