"""One channel's campaign, as the arrays that a method fits."""

import hashlib
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from trueup.models.model import Array, take

T = TypeVar("T")


@dataclass(frozen=True)
class Points:
    """x is the model's variable and y its response.

    In the classical direction x is the reference and y the reading; where `inverse` is set they
    have changed places, with their uncertainties. What the campaign does not give is None.
    """

    x: Array
    y: Array
    #: Each point's row number in the campaign, from 1, for messages.
    row: NDArray[np.int64]
    z: dict[str, Array] = field(default_factory=dict)
    u_x: Array | None = None
    u_y: Array | None = None
    weight: Array | None = None
    #: Seconds since 1970 in UTC; NaN for a row with no time.
    time: Array | None = None
    series: NDArray[np.str_] | None = None
    inverse: bool = False
    #: How many readings each point is the mean of; None if one. The reading's stated uncertainty
    #: is then that of the mean, but `weight` is one reading's.
    n_readings: Array | None = None

    def __len__(self) -> int:
        return len(self.x)

    def oriented(self, first: T, second: T) -> tuple[T, T]:
        """From what belongs to x and y to what belongs to the reference and reading, or back."""
        return (second, first) if self.inverse else (first, second)

    @property
    def repeats(self) -> Array | float:
        return 1.0 if self.n_readings is None else self.n_readings

    def relative_sd(self) -> Array:
        """Each point's standard deviation up to a common factor, from its weight and repeats."""
        single = np.ones(len(self)) if self.weight is None else self.weight**-0.5
        return single / np.sqrt(self.repeats)

    def of_one_reading(self, sd: Array) -> Array:
        """From each point's standard deviation to that of a single reading there."""
        if self.n_readings is None:
            return sd
        single = sd * np.sqrt(self.n_readings)
        # Values that differ only by rounding would pass for scatter that changes along the range.
        return np.full(len(sd), single.max()) if np.ptp(single) < 1e-14 * single.max() else single

    def take(self, rows: Any) -> "Points":
        """The points at these positions, or where this mask is true."""
        arrays = {name: values[rows] for name, values in self._arrays().items()}
        return replace(self, z=take(self.z, rows), **arrays)

    def sorted(self) -> "Points":
        """In ascending x and then by content, so that no result depends on the order of rows."""
        return self.take(np.lexsort(self._content()[::-1]))

    def typical(self, rows: int = 1) -> dict[str, Array]:
        """The covariates at their means, for looking at the curve as a whole."""
        return {name: np.full(rows, values.mean()) for name, values in self.z.items()}

    def digest(self) -> str:
        """A hash of the values."""
        return hashlib.sha256(b"".join(a.tobytes() for a in self._content())).hexdigest()

    def _arrays(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if isinstance(value, np.ndarray)}

    def _content(self) -> list[Any]:
        own = [values for name, values in self._arrays().items() if name != "row"]
        return own + [self.z[name] for name in sorted(self.z)]
