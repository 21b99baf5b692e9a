"""The version of the rules of correcting, and what each later version has mended.

The ledger notes which version made a file's rows. A row that an older version made may come out
otherwise today. If a mend explains the difference, the row is out of date and not faulty:
`verify --replay` passes it, and `reprocess` renews it.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from trueup.correction.flags import FAIL

Mask = NDArray[np.bool_]


@dataclass(frozen=True)
class Mend:
    """One change to the rules. It should explain as few differences as it can."""

    #: The first version that has it.
    version: int
    #: What it does, to follow "trueup now ...".
    words: str
    #: The flags of the stored rows that it may concern, so that other files need not be opened.
    flags: tuple[int, ...]
    #: Given rows as they are stored and as they come out today, which differences it explains.
    explains: Callable[[pa.Table, pa.Table], Mask]


def _root_found(stored: pa.Table, today: pa.Table) -> Mask:
    before, now = (
        pc.equal(rows["reasons"].cast(pa.string()), "no_solution").to_numpy()
        for rows in (stored, today)
    )
    return np.asarray(before & ~now & stored["corrected"].is_null().to_numpy())


MENDS = (Mend(2, "finds a root on a narrow range far from zero", (FAIL,), _root_found),)

#: The present version. Files whose event names none were made by version 1.
RULES = MENDS[-1].version


def mends_since(version: int) -> list[Mend]:
    """The mends that rows made by this version of the rules have not had."""
    return [mend for mend in MENDS if mend.version > version]


def mended(stored: pa.Table, today: pa.Table, version: int) -> Mask:
    """Which of the rows that `version` made are out of date because the rules were mended."""
    found = np.zeros(len(stored), bool)
    for mend in mends_since(version):
        found |= np.isin(stored["flag"].to_numpy(), mend.flags) & mend.explains(stored, today)
    return found
