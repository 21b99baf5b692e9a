"""Choosing stored readings by channel and time."""

from dataclasses import dataclass
from datetime import datetime
from typing import Self

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from trueup.errors import InputError
from trueup.store.ledger import tables

When = datetime | str | None


@dataclass(frozen=True)
class Selection:
    """Readings by channel, and by time in microseconds in [start, end). None means any."""

    instrument: str | None = None
    quantity: str | None = None
    start: int | None = None
    end: int | None = None

    @classmethod
    def of(cls, instrument: str | None, quantity: str | None, start: When, end: When) -> Self:
        """The selection with these times, each of which must have a zone."""
        return cls(instrument, quantity, _micros(start, "start"), _micros(end, "end"))

    @property
    def last(self) -> int | None:
        """The last time that is included."""
        return None if self.end is None else self.end - 1

    def conditions(self) -> list[pc.Expression]:
        """What a row must meet."""
        time = pc.field("timestamp").cast(pa.int64())
        tests = (
            (pc.equal, pc.field("instrument_id"), self.instrument),
            (pc.equal, pc.field("quantity"), self.quantity),
            (pc.greater_equal, time, self.start),
            (pc.less, time, self.end),
        )
        return [compare(column, value) for compare, column, value in tests if value is not None]


def _micros(when: When, name: str) -> int | None:
    if when is None:
        return None
    try:
        time = pd.Timestamp(when)
    except ValueError:
        time = pd.NaT
    if time is pd.NaT or time.tzinfo is None:
        raise InputError(
            f"{name} is {str(when)!r}, which is not a time with a zone. "
            "Write it like 2025-03-01T00:00Z or 2025-03-01T00:00+01:00."
        )
    return tables.to_micros(time)
