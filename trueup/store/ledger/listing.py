"""The calibrations in force, without parsing those that a few numbers describe.

Parsing and checking one takes a millisecond, which a large network cannot spend on every run.
"""

from base64 import b64decode, b64encode
from collections.abc import Callable
from typing import Any, cast

import numpy as np
import sqlalchemy as sa

from trueup.correction.calibration import Calibration
from trueup.store.ledger import tables


def packed_line(calibration: Calibration) -> str | None:
    """`Calibration.line` as the ledger keeps it: little-endian doubles in base 64."""
    line = calibration.line
    return None if line is None else b64encode(np.array(line, "<f8").tobytes()).decode()


class _Listed:
    """A calibration's row in the ledger, which turns to its document for anything more."""

    __slots__ = (
        "_load",
        "id",
        "instrument_id",
        "line",
        "quantity",
        "reference_unit",
        "start",
        "unit",
    )
    parents = ()

    def __init__(self, row: Any, load: Callable[[str], Calibration]) -> None:
        self.id, self.instrument_id, self.quantity, self.start, line = row[:5]
        self.unit, self.reference_unit = row[5:]
        self.line, self._load = line and np.frombuffer(b64decode(line), "<f8"), load

    def __getattr__(self, name: str) -> Any:
        return getattr(self._load(self.id), name)

    def __eq__(self, other: object) -> bool:
        return getattr(other, "id", None) == self.id

    def __hash__(self) -> int:
        return hash(self.id)


def listed(
    db: sa.Connection,
    parse: Callable[[Any], Calibration],
    load: Callable[[str], Calibration],
    *,
    outline: bool = False,
) -> list[Calibration]:
    """Those in force, in order of publication. They serve for correcting, not for publishing.

    An `outline` serves only to see which holds when, and parses nothing but interpolations.
    """
    c = tables.calibrations.c
    in_force = c.state == "published"
    others = sa.select(c.id, c.document).where(in_force, (c.gates if outline else c.line).is_(None))
    parsed = {row.id: parse(row) for row in db.execute(others)}
    query = sa.select(
        c.id, c.instrument_id, c.quantity, c.valid_from, c.line, c.unit, c.reference_unit
    )
    rows = db.execute(query.where(in_force).order_by(c.published_in, c.position))
    return [parsed.get(row[0]) or cast(Calibration, _Listed(row, load)) for row in rows]
