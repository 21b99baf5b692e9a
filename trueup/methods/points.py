"""One channel's campaign, as the arrays that a method fits."""

import hashlib
from dataclasses import dataclass, field, fields, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from trueup.models.model import Array, take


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

    def __len__(self) -> int:
        return len(self.x)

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
        every = {f.name: getattr(self, f.name) for f in fields(self)}
        return {name: value for name, value in every.items() if isinstance(value, np.ndarray)}

    def _content(self) -> list[Any]:
        own = [values for name, values in self._arrays().items() if name != "row"]
        return own + [self.z[name] for name in sorted(self.z)]
