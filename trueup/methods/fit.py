"""A fitted model with its covariance: what every method returns and the corrector applies."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, fields
from typing import Any, TypeVar, cast, get_origin

import numpy as np

from trueup.methods.scatter import Scatter
from trueup.models import model_from_dict
from trueup.models.model import Array, Covariates, Model

Record = TypeVar("Record")


@dataclass(frozen=True)
class Term:
    """An error other than the scatter and the fitted parameters'. By default all readings share it.

    Its standard deviation is `constant` + `gain` · (v − `centre`). The sign matters, because the
    covariance of two readings is the product of their two standard deviations.
    """

    name: str
    constant: float
    gain: float = 0.0
    centre: float = 0.0
    #: v is the size of the reference value, and the error is in the reference's unit.
    #: Otherwise v is the model's x, and the error is in the unit of its response.
    of_reference: bool = False
    dof: float = np.inf
    #: The error is in the reading's unit, and is `constant`.
    of_reading: bool | None = None
    #: The gain error has the sign of the reference value. Older calibrations took its size.
    signed: bool | None = None
    #: "random", or "steady": see `Part`.
    nature: str | None = None
    #: Names the error, if calibrations of other channels may share it.
    source: str | None = None
    #: As the user stated it; it is shown in the budget.
    distribution: str | None = None

    def loadings(self, x: Array, y: Array, slope: Array, inverse: bool) -> Array:
        """A row for each point (x, y), whose length is the error's standard deviation there.

        It is in the unit of the response.
        """
        if self.of_reading:
            return (self.constant * (slope if inverse else np.ones(len(x))))[:, None]
        if not self.of_reference:
            return (self.constant + self.gain * (x - self.centre))[:, None]
        return self.at(y) if inverse else self.at(x) * slope[:, None]

    def at(self, value: Array) -> Array:
        """The loadings of a term `of_reference` at these values, in their unit."""
        first = self.constant + self.gain * (value if self.signed else np.abs(value))
        if not (self.signed and self.constant):
            return first[:, None]
        # Below zero the two parts pull against each other. The second column makes that up.
        return np.column_stack([first, 2 * np.sqrt(self.constant * self.gain * (-value).clip(0))])


@dataclass(frozen=True, eq=False)
class Inherited:
    """An error of the reference values, which reached the parameters through the fit.

    The fields after `root` are those of the `Part` that it was.
    """

    name: str
    #: The change of β for each of the source's independent errors, as parameters × errors.
    root: Array
    dof: float
    source: str
    estimate: str
    steady: bool = False
    age: float | None = None
    span: float = np.inf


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

    def dof(self, variance: Array, scatter: Array | float, x: Array, loadings: Array) -> Array:
        """Of each `variance`, the sum of `scatter`, the terms at x, and the curve's variance."""
        distance, spread = (x - self.centre) ** 2, np.zeros(len(x))
        for j, matrix in enumerate(self.curve):
            change = self.scatter[j] * scatter + self.constant[j] + self.quadratic[j] * distance
            change += np.einsum("ij,ij->i", loadings @ matrix, loadings)
            spread += (change / variance) ** 2
        return np.maximum(2 / spread, 1.0)


@dataclass(frozen=True, eq=False)
class Fit:
    model: Model
    #: The parameters, in the model's working basis.
    beta: Array
    #: R with Σβ = R R'. A variance formed as |g R|² is never negative and keeps twice the digits.
    root: Array
    #: Degrees of freedom of Σβ; infinite where it comes from stated uncertainties.
    root_dof: float
    scatter: Scatter
    #: The residual standard deviation (at weight 1), or the typical stated uncertainty.
    sigma: float
    #: Points less free parameters.
    dof: float
    #: Errors other than the scatter and the parameters'.
    terms: tuple[Term, ...] = ()
    #: Where several variances were estimated together; it then gives their degrees of freedom.
    sensitivity: Sensitivity | None = None
    #: Reported parameters that were held at a value rather than estimated.
    held: Mapping[str, float] = field(default_factory=dict)
    #: The method's own results, as JSON values.
    details: Mapping[str, Any] = field(default_factory=dict)
    #: What the user should know, each saying what to do.
    warnings: tuple[str, ...] = ()
    inherited: tuple[Inherited, ...] | None = None
    #: Inverse direction: the share of the residual variance that is a pull to the campaign's mean.
    pull: float | None = None
    #: For directions, a whole turn. The fit is of pairs that were unwrapped onto one scale.
    turn: float | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "root_dof", float(self.root_dof))  # a count is written as 5.0

    def loadings(self, x: Array, z: Covariates) -> Array:
        """L, with a row for each x, for which L L' is the covariance of the fitted curve."""
        return (self.root.T @ self.model.gradient(x, self.beta, z).T).T

    def reported(self) -> tuple[Array, Array]:
        """The parameters as users see them, and their covariance."""
        matrix = self.model.reporting()
        values, root = matrix @ self.beta, matrix @ self.root
        for name, value in self.held.items():
            values[self.model.names.index(name)] = value
            root[self.model.names.index(name)] = 0.0
        return values, root @ root.T

    def to_dict(self) -> dict[str, Any]:
        parts = {"scatter": asdict(self.scatter), "terms": [asdict(term) for term in self.terms]}
        joint = self.sensitivity and vars(self.sensitivity)
        more = {"sensitivity": joint, "inherited": self.inherited and [*map(vars, self.inherited)]}
        return {**vars(self), **parts, **more, "model": self.model.to_dict()}

    @classmethod
    def from_dict(cls, stored: Mapping[str, Any]) -> "Fit":
        """The inverse of `to_dict`, after JSON."""
        joint = stored.get("sensitivity")
        parts = {
            "scatter": restore(Scatter, stored["scatter"]),
            "model": model_from_dict(stored["model"]),
            "terms": [restore(Term, term) for term in stored["terms"]],
            "sensitivity": restore(Sensitivity, joint) if joint else None,
            "inherited": tuple(restore(Inherited, e) for e in stored.get("inherited", ())) or None,
        }
        return restore(cls, {**stored, **parts})


def restore(record: type[Record], stored: Mapping[str, Any]) -> Record:
    """A dataclass from JSON, which has lists for its arrays and tuples, and "inf" for infinity."""
    values = dict(stored)
    for each in fields(cast(Any, record)):
        if each.type is Array:
            values[each.name] = np.array(stored[each.name], float)
        elif get_origin(each.type) is tuple:
            values[each.name] = tuple(stored[each.name])
        elif each.type is float and stored.get(each.name) == "inf":
            values[each.name] = np.inf
    return record(**values)


def squares(loadings: Array) -> Array:
    """Each row's sum of squares: the variances that go with `loadings`."""
    return np.einsum("ij,ij->i", loadings, loadings)


def root_of(covariance: Array) -> Array:
    """R with R R' = `covariance`, which may be singular and of very mixed scales."""
    scale = np.sqrt(np.diag(covariance))
    safe = np.where(scale > 0, scale, 1.0)
    values, vectors = np.linalg.eigh(covariance / np.outer(safe, safe))
    return scale[:, None] * vectors * np.sqrt(np.maximum(values, 0.0))
