"""Why a corrected value is in doubt or absent, and the QARTOD flag that follows from it."""

from enum import IntFlag

import numpy as np
import pyarrow as pa
from numpy.typing import ArrayLike, NDArray

GOOD, NOT_EVALUATED, SUSPECT, FAIL, MISSING = 1, 2, 3, 4, 9

Reasons = NDArray[np.uint8]


class Reason(IntFlag):
    """One bit for each reason, so that a row's reasons are one byte."""

    EXTRAPOLATED = 1
    EXPIRED = 2
    WEAK_SLOPE = 4
    NO_SOLUTION = 8
    AMBIGUOUS = 16
    UNIT_MISMATCH = 32
    NO_CALIBRATION = 64
    MISSING = 128


_FAILURES = Reason.NO_SOLUTION | Reason.AMBIGUOUS | Reason.UNIT_MISMATCH
#: Rows with any of these reasons have no corrected value.
NO_VALUE = int(_FAILURES | Reason.NO_CALIBRATION | Reason.MISSING)


def _flag(bits: int) -> int:
    if bits & Reason.MISSING:
        return MISSING
    if bits & Reason.NO_CALIBRATION:
        return NOT_EVALUATED
    if bits & _FAILURES:
        return FAIL
    return SUSPECT if bits else GOOD


_RANK = np.zeros(MISSING + 1, np.int8)
_RANK[[GOOD, SUSPECT, NOT_EVALUATED, FAIL, MISSING]] = range(5)
_FLAGS = np.array([_flag(bits) for bits in range(256)], np.int8)
_TEXTS = [",".join(str(r.name).lower() for r in Reason if bits & r.value) for bits in range(256)]


def mark(where: NDArray[np.bool_], reason: Reason) -> Reasons:
    """`reason` in the rows where `where` is true, and none elsewhere."""
    return where.view(np.uint8) * np.uint8(reason)


def worst(a: ArrayLike, b: ArrayLike) -> NDArray[np.int8]:
    """The worse of two flags. From the worst, the order is 9, 4, 2, 3, 1."""
    return np.where(_RANK[np.asarray(a)] >= _RANK[np.asarray(b)], a, b).astype(np.int8)


def flags(reasons: Reasons) -> NDArray[np.int8]:
    return _FLAGS.take(reasons)


def texts(reasons: Reasons) -> pa.DictionaryArray:
    """The `reasons` column: names joined by commas, and empty where all is well."""
    used = np.bincount(reasons, minlength=256) > 0
    index = (np.cumsum(used) - 1).astype(np.int32)
    words = pa.array([_TEXTS[bits] for bits in np.flatnonzero(used)], pa.string())
    return pa.DictionaryArray.from_arrays(index.take(reasons), words)
