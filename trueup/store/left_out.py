"""Which readings a mean leaves out, whether they may bias it, and what to advise about them."""

from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyarrow as pa
from numpy.typing import NDArray

from trueup.correction.feed import FeedColumns, codes
from trueup.correction.flags import GOOD, SUSPECT
from trueup.correction.trust import READING, VALUE
from trueup.errors import InputError
from trueup.logger_codes import is_code
from trueup.models.model import Array
from trueup.quality.settings import TESTS
from trueup.store.flags import ACCEPTED
from trueup.store.marks import BELOW_DETECTION_LIMIT
from trueup.store.registry import Registry

Mask = NDArray[np.bool_]
ABSURD = "absurd"
#: These doubt the correction, and say nothing against the reading.
OF_CALIBRATION = ("extrapolated", "expired", "weak_slope")
_OF_PEOPLE = ("suspect",)
#: A value is absurd if it is this many times the calibrated range's size outside that range.
_FAR = 10
#: How absurd a reading is, from 0. One that is only far out may be real, as smoke is; no code is.
_FAR_OUT, _CODE = 1, 2
Grades = NDArray[np.int_]


@dataclass(frozen=True)
class Sorted:
    """What becomes of some rows."""

    usable: Mask
    #: Left out, though only in doubt: they may be what the mean lacks, as a true peak is.
    credible: Mask
    absurd: Mask
    #: Each row's position in `reasons`, which lists what is held against it.
    which: NDArray[np.intp]
    reasons: list[tuple[str, ...]]


def check_allowed(allow: Collection[str]) -> None:
    for reason in allow:
        if reason not in (known := (*OF_CALIBRATION, *TESTS, *_OF_PEOPLE)):
            raise InputError(
                f"--allow {reason!r}: that is not a reason for which a reading is suspect. Those "
                f"are {', '.join(known)}. A reading that failed is never in a mean."
            )


def sort(
    rows: pa.Table, registry: Registry, include_suspect: bool, allow: Collection[str] = ()
) -> Sorted:
    """A suspect row is usable if each of its reasons is allowed, and it is not absurd."""
    flag, (which, texts) = rows["flag"].to_numpy(), codes(rows["reasons"])
    reasons, suspect = list(map(_held_against, texts)), flag == SUSPECT

    def only(some: Collection[str]) -> Mask:
        return np.asarray(np.array([set(each) <= set(some) for each in reasons], bool)[which])

    outside = suspect & np.array(["extrapolated" in each for each in reasons], bool)[which]
    grade = np.zeros(len(rows), int)
    if outside.any():
        grade[outside] = _absurdity(rows.filter(outside), registry)
    absurd = grade > 0
    usable = (flag == GOOD) | (suspect & (include_suspect | (only(allow) & ~absurd)))
    untested = only([*OF_CALIBRATION, *_OF_PEOPLE, *allow])
    credible = suspect & ~usable & (grade < np.where(untested, _CODE, _FAR_OUT))
    renamed = [tuple(ABSURD if r == "extrapolated" else r for r in each) for each in reasons]
    return Sorted(usable, credible, absurd, which + absurd * len(reasons), reasons + renamed)


def _held_against(text: str) -> tuple[str, ...]:
    reasons = text.split(",")
    overruled = (ACCEPTED, *TESTS) if ACCEPTED in reasons else ()
    return tuple(each for each in reasons if each not in ("", BELOW_DETECTION_LIMIT, *overruled))


def _absurdity(rows: pa.Table, registry: Registry) -> Grades:
    """Whether a value or covariate is far outside its ranges, or outside and a logger's code."""
    columns, (which, ids) = FeedColumns(rows), codes(rows["calibration_id"])
    raw, value = rows["reading"].to_numpy(), rows["corrected"].to_numpy()
    found = np.zeros(len(rows), int)
    for k, at in pd.Series(which).groupby(which).indices.items():
        calibration = registry.calibration(ids[k])
        readings, transform = columns.for_calibration(calibration, at), calibration.transform
        own = {**readings.z, VALUE: value[at], READING: readings.reading}
        of_x = READING if transform.inverse else VALUE
        for name, fitted in transform.ranges.items():
            if name == "x" and transform.inputs:
                continue
            written = raw[at] if name == "x" else own[name]
            far = _far(own[of_x if name == "x" else name], written, *fitted)
            for other, trusted in (transform.trust_range or {}).items():
                if other in ((VALUE, READING) if name == "x" else (name,)):
                    far = np.minimum(far, _far(own[other], written, *trusted))
            found[at] = np.maximum(found[at], far)
    return found


def _far(value: Array, written: Array, low: float, high: float) -> Grades:
    outside = np.maximum(low - value, value - high)
    # 999 hPa is a reading if it is near the range. A negative code is never one.
    code = is_code(written)
    code &= outside > np.where(written < 0, 0, high - low)
    return np.where(code, _CODE, _FAR_OUT * (outside > _FAR * max(high - low, abs(low), abs(high))))


def listing(counts: Counter[str]) -> str:
    return ", ".join(f"{reason} ({n:,})" for reason, n in counts.most_common() if n)


def advice(counts: Counter[str], admissible: Counter[tuple[str, ...]], biased: int) -> str:
    """`counts` are by reason, and `admissible` counts the credible readings by all of theirs."""
    said = [f"Left out of the means: {listing(counts)}."]
    if biased:
        said.append(
            f"They would move {biased:,} of the means beyond the interval: those have flag 3 and "
            "the reason biased. `trueup flag` settles a reading as failed or as accepted."
        )
    sound = {each: n for each, n in admissible.items() if n and set(each) <= set(OF_CALIBRATION)}
    if sound:
        options = " ".join(f"--allow {r}" for r in OF_CALIBRATION if any(r in s for s in sound))
        said.append(
            f"If you trust the calibration there, {options} admits {sum(sound.values()):,} of them."
        )
    if counts[ABSURD]:
        said.append(
            "An absurd reading is far outside its calibration, or a logger's code for no value, "
            "such as -999. For a code, load the file again with --missing CODE --amend."
        )
    return " ".join(said)
