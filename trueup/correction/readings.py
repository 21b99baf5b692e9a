"""What goes into a transform and what comes out, as arrays with one value for each row."""

from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from trueup.correction.flags import NO_VALUE, Reason, Reasons, mark
from trueup.models.model import Array, take

#: The numeric result columns, in the corrected table's order.
NUMBERS = (
    "corrected",
    "variance",
    "variance_random",
    "variance_systematic",
    "dof",
    "lower",
    "upper",
)


@dataclass(frozen=True)
class Readings:
    """A column that the feed lacks is None; a cell that it lacks is NaN."""

    reading: Array
    z: dict[str, Array] = field(default_factory=dict)
    n_readings: Array | None = None
    u_reading: Array | None = None
    weight: Array | None = None
    #: Microseconds since 1970, in UTC.
    time: NDArray[np.int64] | None = None
    #: True where the row states a unit that is not the calibration's.
    wrong_unit: NDArray[np.bool_] | None = None
    #: The standard uncertainties of a transform's `inputs`, as rows × inputs.
    u_inputs: Array | None = None
    #: Those of the covariates that have any.
    u_z: dict[str, Array] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.reading)

    def age(self, since: pd.Timestamp) -> Array:
        """Seconds from `since` to each reading. A reading with no time counts as made now."""
        if self.time is None:
            return np.full(len(self), (pd.Timestamp.now("UTC") - since).total_seconds())
        return self.time / 1e6 - since.timestamp()

    def take(self, rows: Any) -> "Readings":
        own = {f.name: getattr(self, f.name) for f in fields(self) if f.name not in ("z", "u_z")}
        parts = {name: values[rows] for name, values in own.items() if values is not None}
        return Readings(z=take(self.z, rows), u_z=take(self.u_z, rows), **parts)


@dataclass(frozen=True)
class Results:
    #: One row of this matrix for each of `NUMBERS`; NaN where there is no value.
    numbers: Array
    reasons: Reasons

    @classmethod
    def uncalibrated(cls, reading: Array) -> "Results":
        """The results of readings that no calibration applies to."""
        known = np.isfinite(reading)
        reasons = mark(known, Reason.NO_CALIBRATION) | mark(~known, Reason.MISSING)
        return cls(np.full((len(NUMBERS), len(reading)), np.nan), reasons)

    def __getitem__(self, name: str) -> Array:
        return self.numbers[NUMBERS.index(name)]

    def put(self, rows: Any, part: "Results") -> None:
        for column, values in zip(self.numbers, part.numbers, strict=True):
            column[rows] = values
        self.reasons[rows] = part.reasons

    def turn_to(self, centre: Array | float, turn: float) -> None:
        """Move directions, with their intervals, to within half a turn of `centre`."""
        turns = np.floor((self.numbers[0] - centre) / turn + 0.5)
        self.numbers[[0, -2, -1]] -= turn * turns

    def absent(self) -> NDArray[np.bool_]:
        """The rows that have no corrected value."""
        return (self.reasons & NO_VALUE) > 0


def microseconds(when: pd.Timestamp) -> int:
    """Microseconds since 1970, in UTC."""
    return int(when.as_unit("us").asm8.view(np.int64))
