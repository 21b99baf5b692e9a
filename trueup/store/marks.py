"""Reasons that are added to stored rows as they are read. They leave the flag as it is."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from trueup.correction.feed import codes
from trueup.correction.units import has_arbitrary_zero

BELOW_DETECTION_LIMIT = "below_detection_limit"
#: The columns from which the marks follow.
MARKED_BY = ("corrected", "calibration_id")

#: Gives the detection limit of each calibration with these ids; NaN where it has none.
Limits = Callable[[Sequence[str]], Sequence[float]]


def marked(rows: pa.Table, limits: Limits) -> pa.Table:
    """Stored rows as every reader and output has them."""
    if not len(rows):
        return rows
    which, ids = codes(rows["calibration_id"])
    # A selection's column still lists the ids of its whole file.
    used = np.flatnonzero(np.bincount(which + 1)[1:])
    limit = np.full(len(ids) + 1, np.nan)
    limit[used] = limits([ids[k] for k in used])
    if np.isnan(limit).all():
        return rows
    return with_reason(rows, rows["corrected"].to_numpy() < limit[which], BELOW_DETECTION_LIMIT)


def with_reason(rows: pa.Table, where: NDArray[np.bool_], reason: str) -> pa.Table:
    """The rows, with `reason` after their other reasons wherever `where` is true."""
    if not where.any():
        return rows
    which, texts = codes(rows["reasons"])
    words = pa.array([*texts, *(f"{text},{reason}".lstrip(",") for text in texts)], pa.string())
    reasons = pa.DictionaryArray.from_arrays((which + where * len(texts)).astype(np.int32), words)
    field = rows.schema.field("reasons")
    return rows.set_column(rows.column_names.index("reasons"), field, reasons.cast(field.type))


def detection_limit(document: Mapping[str, Any]) -> float:
    """The value below which a calibration's results are marked; NaN if none are.

    It is read from the document, which is several times quicker than restoring the calibration.
    """
    if "parents" in document:  # an interpolation
        return float(np.fmax.reduce([detection_limit(each) for each in document["parents"]]))
    checks = document["fit"]["details"].get("diagnostics", {})
    limit = checks.get("detection_limit", {}).get("detection_limit")
    unit = document.get("reference_unit") or document.get("unit")
    if limit is None or document["ranges"]["x"][0] < 0:
        return np.nan
    return np.nan if has_arbitrary_zero(unit, document["quantity"]) else float(limit)
