"""Numbers that an instrument seems to write for "no value", but that nobody declared."""

from collections.abc import Mapping

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from trueup.logger_codes import LIKELY_MARKS
from trueup.schemas.columns import own_name


def sentinel_notices(source: str, raw: pa.Table, columns: Mapping[str, pa.Array]) -> list[str]:
    """One notice for each such number, which is a column's extreme and apart from the rest."""
    found: dict[float, list[str]] = {}
    for name, column in columns.items():
        for end in {each.as_py() for each in pc.min_max(column).values()} - {None}:
            # A float32 holds -999.9 only roughly.
            near = LIKELY_MARKS[np.abs(LIKELY_MARKS - end) <= 1e-7 * np.abs(LIKELY_MARKS)]
            if len(near) and _stands_apart(end, column.to_numpy(zero_copy_only=False)):
                found.setdefault(float(near[0]), []).append(own_name(raw, name))
    return [
        f"{source}: {value:.11g} in {', '.join(map(repr, names))} looks like a mark for a missing "
        f"value, but is used as a number. If it is one, add --missing {value:.11g}."
        for value, names in sorted(found.items())
    ]


def are_likely_marks(values: pa.Array) -> np.ndarray:
    """Which numbers, read from text, could draw a notice."""
    return np.isin(values.to_numpy(zero_copy_only=False), LIKELY_MARKS)


def _stands_apart(value: float, values: np.ndarray) -> bool:
    others = values[np.isfinite(values) & (values != value)]
    if not len(others):
        return value <= -999
    distinct = np.unique(others)
    gap = np.abs(distinct - value).min()
    if value < 0 <= distinct[0]:
        return len(distinct) == 1 or bool(gap > 2 * np.median(np.diff(distinct)))
    return bool(gap > max(np.ptp(distinct), abs(value) / 4))
