"""The version of the rules of correcting, and what each later version has mended.

The ledger notes which version made a file's rows. A row that comes out otherwise today, but just
as it was stored under that version, is out of date and not faulty: `verify --replay` passes it,
and `reprocess` renews it.

To mend a rule, keep the old behaviour behind a context variable, and add a line to `MENDS`.
`reprocess` looks again at old files that have one of the mend's `flags`, or that used a curve for
which `is_affected` holds. So a mend that changes plain lines must name the flags of their rows.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, replace

import numpy as np

from trueup.correction.calibration import Calibration
from trueup.correction.flags import FAIL
from trueup.correction.transform import EXACT_COVARIATES
from trueup.models.inversion import STRICT


@dataclass(frozen=True)
class Mend:
    """One change to the rules."""

    #: The first version that has it.
    version: int
    #: What it does, to follow "trueup now ...".
    words: str
    #: While this is true, the rule is as it was before.
    old_behaviour: ContextVar[bool]
    #: The flags that the old rule gave by mistake. Files that have them are looked at again.
    flags: tuple[int, ...] = ()


MENDS = (
    Mend(2, "finds roots on a narrow range far from zero", STRICT, (FAIL,)),
    Mend(3, "counts a covariate's stated uncertainty", EXACT_COVARIATES),
)

#: The present version. Files whose event names none were made by version 1.
RULES = MENDS[-1].version


def mends_since(version: int) -> list[Mend]:
    """The mends that rows made by this version of the rules have not had."""
    return [mend for mend in MENDS if mend.version > version]


@contextmanager
def under_rules(version: int) -> Iterator[None]:
    """Correct as this version of the rules did, on the present thread."""
    tokens = [mend.old_behaviour.set(True) for mend in mends_since(version)]
    try:
        yield
    finally:
        for token in tokens:
            token.var.reset(token)


def is_affected(calibration: Calibration) -> bool:
    """Whether the mends change any result of this calibration across its range."""
    if calibration.covariates and not calibration.transform.inputs:
        return True  # its rows may state a covariate's uncertainty
    readings = calibration.transform.across(201)
    time = np.full(len(readings), (calibration.start or 0) + 10**11)
    readings = replace(readings, time=time)
    today = calibration.apply(readings, 0.95).numbers
    with under_rules(1):
        return not np.array_equal(today, calibration.apply(readings, 0.95).numbers, equal_nan=True)
