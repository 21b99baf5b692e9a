"""The interface of a transform: what turns readings into values and their errors.

A calibration is a record around one transform. There are three kinds, each in its own module:
`Curve`, `Multivariate` and `Interpolation`. Callers use the methods and declarations below, and
never ask which kind they have. tests/correction/test_transform.py holds every kind to them.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from contextvars import ContextVar
from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import NamedTuple, Protocol

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from trueup.correction.averages import near
from trueup.correction.budget import CHANNEL, PULL, Part, Values, total
from trueup.correction.canonical import content_id
from trueup.correction.covariance import joined
from trueup.correction.readings import Readings, Results
from trueup.correction.trust import Outside, Range
from trueup.correction.units import conversion
from trueup.methods.fit import Fit
from trueup.models.model import Array

#: While this is true, a feed's `u_<covariate>` is ignored, as it was by the first rules.
EXACT_COVARIATES = ContextVar("exact_covariates", default=False)
#: Gives the part of some readings' variance that is due to drift.
DriftPart = Callable[[Readings], Part]
#: Gives a table's column by its name. An optional column that the table lacks is all NaN.
Column = Callable[[str], Array]


class Origin(NamedTuple):
    """The calibration that a transform belongs to, after which its errors are named."""

    instrument_id: str
    quantity: str
    fingerprint: str
    points_sha256: str
    #: If `instrument_id` is a pattern, the instrument that gave the readings.
    read_by: str | None = None

    def naming(self, part: Part) -> Part:
        """The part, with a source and an estimate that no other calibration's has by chance."""
        if part.source not in ("", CHANNEL):  # a standard's, or inherited
            return part
        channel, own = content_id([self.instrument_id, self.quantity]), self.fingerprint
        source = f"{channel if part.source else own} {part.name}"
        # A stated figure is one estimate, however many of the channel's calibrations repeat it.
        stated = part.source and part.estimate == part.name
        estimate = source if stated else f"{own} {part.estimate}"
        of = f"{self.instrument_id}/{self.quantity}"
        return self.of_instrument(replace(part, source=source, estimate=estimate, of=of))

    def of_instrument(self, part: Part) -> Part:
        """A fleet shares its equation's errors. One that arises in the field is an instrument's."""
        if self.read_by is None or part.built_in or part.name == PULL:
            return part
        of = f"{self.read_by}/{self.quantity}"
        return replace(part, source=f"{part.source} of {self.read_by}", of=of)


class Parameters(NamedTuple):
    """The fitted numbers as users see them."""

    names: Sequence[str]
    values: Array
    std_errors: Array
    covariance: Array
    #: The residual standard deviation; for a group, that of each quantity.
    sigma: float | dict[str, float]


@dataclass(frozen=True, eq=False)
class Transform(ABC):
    """A new kind provides the abstract methods. The others have defaults for a single reading."""

    fit: Fit
    #: "classical" if the fit gives the reading at a value, and "inverse" if it gives the value.
    direction: str
    #: The fitted range of the model's "x" and of each covariate.
    ranges: Mapping[str, Range]
    #: By variable, a declared range in which a reading is not flagged either. No number uses it.
    trust_range: Mapping[str, Range] | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        self.fit.beta.setflags(write=False)
        self.fit.root.setflags(write=False)

    # Declarations

    @property
    def inverse(self) -> bool:
        return self.direction == "inverse"

    @property
    def covariates(self) -> tuple[str, ...]:
        """The columns that it needs, other than `reading`."""
        return self.fit.model.covariates

    @property
    def inputs(self) -> tuple[str, ...]:
        """The covariates that are its readings, if it takes several in place of `reading`."""
        return ()

    @property
    def outputs(self) -> tuple[str, ...]:
        """All the quantities that are computed from its `inputs`, including its own."""
        return ()

    @property
    def references(self) -> tuple[str, ...]:
        """The columns that `predict` needs."""
        return ("reference", *self.covariates)

    @property
    def straight(self) -> bool:
        """Whether the value is a straight line in `reading`, and depends on nothing else."""
        return False

    @property
    def traced(self) -> bool:
        """Whether it has errors of a standard, or of a reference channel."""
        return bool(self.fit.inherited) or any(term.source for term in self.fit.terms)

    # The value and its error

    @abstractmethod
    def correct(self, readings: Readings, level: float, drift: DriftPart | None = None) -> Results:
        """Each reading's value, variances, interval and reasons for doubt."""

    @abstractmethod
    def parts(self, readings: Readings, origin: Origin) -> list[Part]:
        """The parts that add up to the variance of `correct`, without the `drift` given to it."""

    @abstractmethod
    def estimate(self, readings: Readings) -> tuple[Array, Array]:
        """The values, with only the variance that the fitted parameters give them."""

    @abstractmethod
    def predict(self, column: Column, level: float) -> Results:
        """The reading to expect at each `reference`, with the variance of a new reading."""

    @abstractmethod
    def outside(self, readings: Readings, value: Array) -> list[Outside]:
        """Each cause for which `correct` flags readings, which have these values, extrapolated."""

    def covariances(self, readings: Readings, variance: Array) -> Array:
        """Each row's covariance with each of `outputs`, given the row's own `variance`."""
        return np.empty((len(readings), 0))

    def weights(self, readings: Readings) -> list[Array]:
        """The share of each value that comes from each of its calibration's parents."""
        return []

    # Its readings

    def gather(self, readings: Readings, column: Column) -> Readings:
        """`readings` with the other columns that it uses, as its other methods take them."""
        z = {name: column(name) for name in self.covariates}
        stated = {name: column(f"u_{name}") for name in z if f"u_{name}" not in z}
        u_z = {n: u for n, u in stated.items() if not (EXACT_COVARIATES.get() or np.isnan(u).all())}
        # A covariate whose uncertainty is such as −999 counts as missing itself.
        z |= {name: np.where((u < 0) | np.isinf(u), np.nan, z[name]) for name, u in u_z.items()}
        return replace(readings, z=z, u_z=u_z) if z else readings

    def converted(
        self, readings: Readings, which: NDArray[np.intp], stated: Sequence[str], unit: str
    ) -> Readings:
        """The readings in `unit`. Row i states the unit `stated[which[i]]`, or none for −1."""
        found = [conversion(each, unit) for each in stated] + [(1.0, 0.0)]
        if all(each == (1.0, 0.0) for each in found):
            return readings
        gain, offset = np.array([each or (1.0, 0.0) for each in found])[which].T
        return replace(
            readings,
            reading=gain * readings.reading + offset,
            u_reading=None if readings.u_reading is None else gain * readings.u_reading,
            wrong_unit=np.array([each is None for each in found])[which],
        )

    def across(self, points: int = 21) -> Readings:
        """Readings that span the fitted range, with any covariates at the middle of theirs."""
        x = np.linspace(*self.ranges["x"], points)
        z = {name: np.full(points, np.mean(self.ranges[name])) for name in self.covariates}
        return Readings(x if self.inverse else self.fit.model.value(x, self.fit.beta, z), z)

    # Its description

    @property
    @abstractmethod
    def formula(self) -> str:
        """The function, with its numbers put in."""

    def parameters(self) -> Parameters:
        values, covariance = self.fit.reported()
        errors = np.sqrt(np.diag(covariance))
        return Parameters(self.fit.model.names, values, errors, covariance, self.fit.sigma)

    def split(self) -> dict[str, "Transform"]:
        """If it is a group, which corrects nothing itself, the transform of each quantity."""
        return {}

    def content(self) -> dict[str, object]:
        """Its fields in the calibration's document."""
        return {"fit": self.fit.to_dict(), "direction": self.direction, "ranges": self.ranges}


class Dated(Protocol):
    """A transform, with the time at which it described the instrument. A calibration is one."""

    @property
    def transform(self) -> Transform: ...

    @property
    def date(self) -> pd.Timestamp: ...


def reference_variance(
    a: Transform, of_a: Readings, b: Transform, of_b: Readings, gain: float = 1.0
) -> Values:
    """The variance of `gain` · a − b that is due to their references. What both share cancels."""
    if not (a.traced or b.traced):
        return 0.0
    parts = [
        part.weighted(np.full(len(readings), weight))
        for own, readings, weight in ((a, of_a, gain), (b, of_b, -1.0))
        for part in own.parts(readings, Origin("", "", "", ""))
        if part.built_in and not part.of
    ]
    return total(joined(parts, len(of_a)), random=False)


def observed_rate(history: Sequence[Dated], readings: Readings) -> Array:
    """The variance that these readings' values gained each second, from one transform to the next.

    It is max(0, mean((Δ² − v1 − v2) / Δt)) over successive pairs, where Δ is the change in value
    and v1 and v2 are the two fits' variances, with those of any standards that they do not share.
    It is NaN where no pair has both values.
    """
    changes, count = np.zeros(len(readings)), np.zeros(len(readings))
    states = ((each.transform.estimate(readings), each) for each in history)
    with np.errstate(all="ignore"):
        for ((a, va), first), ((b, vb), second) in pairwise(states):
            apart = reference_variance(first.transform, readings, second.transform, readings)
            seconds = second.date.timestamp() - first.date.timestamp()
            turn = first.transform.fit.turn or second.transform.fit.turn
            change = (near(b - a, 0.0, turn) ** 2 - va - vb - apart) / seconds
            known = np.isfinite(change)
            np.add(changes, change, out=changes, where=known)
            count += known
        return np.maximum(changes / count, 0.0)
