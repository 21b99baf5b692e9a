"""Comparing two versions of the same readings, row against row."""

from collections.abc import Iterator

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from trueup.schemas.extras import nested_names
from trueup.store.files.parquet import NESTED

_PLAIN = ("reading", "n_readings", "u_reading", "weight", "unit")
_MISSING = 9
#: The columns that `Comparison` needs.
COMPARED = [*_PLAIN, *NESTED, "flag"]


class Comparison:
    """Two tables of equal length, compared on what was sent, never on what was computed.

    `same`: every value is equal, null and NaN both meaning absent.
    `fills`: `old` is missing, and `new` brings its reading, or else adds to it and alters nothing.
    `first_difference`: the name of the first column that differs, or null.
    """

    def __init__(self, new: pa.Table, old: pa.Table) -> None:
        names: list[str] = []
        first = np.full(new.num_rows, -1)
        alters = np.zeros(new.num_rows, dtype=bool)
        for name, a, b in _pairs(new, old):
            had, has = (~_mask(pc.is_null(c, nan_is_null=True)) for c in (b, a))
            differs = (had | has) & ~_mask(pc.equal(a, b))
            first[differs & (first < 0)] = len(names)
            names.append(name)
            alters |= differs & had
        self.same = first < 0
        adds = (old["flag"].to_numpy() == _MISSING) & ~self.same & ~alters
        # A quantity computed from several readings may have no `reading` of its own, yet be whole.
        self.fills = (is_missing(old) & _has_no_reading(old) & ~_has_no_reading(new)) | adds
        self.first_difference = pa.array(names).take(pa.array(first, mask=self.same))


def is_missing(table: pa.Table) -> np.ndarray:
    """Which rows lack their reading, or a covariate that their calibration needs."""
    return table["flag"].to_numpy() == _MISSING


def _has_no_reading(table: pa.Table) -> np.ndarray:
    reading = table["reading"].to_numpy()
    return np.isnan(reading) | (np.isinf(reading) & (table["flag"].to_numpy() == _MISSING))


def _mask(condition: pa.ChunkedArray) -> np.ndarray:
    return condition.fill_null(False).to_numpy()


def _pairs(a: pa.Table, b: pa.Table) -> Iterator[tuple[str, pa.ChunkedArray, pa.ChunkedArray]]:
    for name in _PLAIN:
        kind = pa.string() if name == "unit" else pa.float64()
        yield name, a[name].cast(kind), b[name].cast(kind)
    for nested in NESTED:
        for name in dict.fromkeys(nested_names(a[nested]) + nested_names(b[nested])):
            yield (
                name,
                pc.map_lookup(a[nested], name, "first"),
                pc.map_lookup(b[nested], name, "first"),
            )
