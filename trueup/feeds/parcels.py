"""What a feed hands to the loop, and what it gets back."""

import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from trueup.correction.canonical import plain
from trueup.errors import TrueupError
from trueup.schemas.corrected import CORRECTED_ARROW, flatten
from trueup.schemas.extras import ExtraColumns
from trueup.schemas.screen import Checked
from trueup.store import Input
from trueup.summary import Json

#: One reading as it was sent, or as it is answered.
Record = Json


@dataclass(frozen=True)
class Unreadable:
    """A message or line that is not a reading. It is quarantined in a record's place."""

    cause: str
    text: str


@dataclass(eq=False, slots=True)
class Parcel:
    """Either a few `records`, which share a commit with others of their feed, or one `table`."""

    #: The name of its feed, such as "mqtt".
    feed: str
    #: Called on the loop's thread, in order of submission, once the parcel is committed or refused.
    done: Callable[["Outcome"], None]
    records: Sequence[Record | Unreadable] = ()
    #: A batch that `check_feed` has passed, with the input that it came from.
    table: tuple[Checked, Input] | None = None
    #: Wait out a fault of the store, instead of being answered with it.
    patient: bool = True
    arrived: float = field(default_factory=time.time)
    #: How the `records` were read, for the ledger. Parcels share a commit only if it is the same.
    details: Mapping[str, Any] | None = None
    #: The instrument and the quantity of those `records` that name none.
    instrument: str | None = None
    quantity: str | None = None

    def __len__(self) -> int:
        if self.table is None:
            return len(self.records)
        return len(self.table[0].rows) + len(self.table[0].rejected)


@dataclass(frozen=True)
class Stored:
    """What one commit made of its rows, which may come from many parcels."""

    #: The stored version of each accepted reading, duplicates included, and its row's number.
    rows: pa.Table
    numbers: np.ndarray
    #: Whether each of them is new to the store.
    new: np.ndarray
    #: The cause for each row that was quarantined, by its number.
    causes: dict[int, str]
    notices: list[str]
    #: What was said of the units that were converted.
    conversions: list[str]
    #: The records that were sent, if the rows came from records.
    sent: Sequence[Any] = ()

    @cached_property
    def records(self) -> list[Record]:
        if not self.sent:
            return json_rows(flatten(self.rows))
        # A record gets its own other keys back as it sent them, whatever else is in the commit.
        names = ExtraColumns.of(self.rows)
        answers = json_rows(flatten(self.rows, ExtraColumns(covariance=names.covariance)))
        extras = {*names.covariates, *names.labels}
        for answer, number in zip(answers, self.numbers, strict=True) if extras else ():
            for key, value in self.sent[number - 1].items():
                if key in extras:
                    answer[f"feed_{key}" if key in CORRECTED_ARROW.names else key] = plain(value)
        return answers


@dataclass(frozen=True, slots=True)
class Outcome:
    """One parcel's share of a commit: its rows are numbered from `first` up to `stop` there."""

    stored: Stored | None
    first: int = 0
    stop: int = 0
    #: Why nothing was stored, where `stored` is None.
    error: TrueupError | None = None

    @property
    def rows(self) -> pa.Table:
        """The corrected rows as stored."""
        assert self.stored is not None
        return self.stored.rows[self._span()]

    @property
    def records(self) -> list[Record]:
        """The corrected rows, flat and as JSON values."""
        assert self.stored is not None
        return self.stored.records[self._span()]

    @property
    def rejections(self) -> list[Record]:
        """The quarantined rows: `row`, counted from 1 in the parcel, and `cause`."""
        assert self.stored is not None
        causes = self.stored.causes
        own = (n for n in range(self.first, self.stop) if n in causes) if causes else ()
        return [{"row": n - self.first + 1, "cause": causes[n]} for n in own]

    @property
    def counts(self) -> dict[str, int]:
        assert self.stored is not None
        new, bad = self.stored.new[self._span()], len(self.rejections)
        fresh = int(new.sum())
        return {
            "rows": len(new) + bad,
            "corrected": fresh,
            "duplicates": len(new) - fresh,
            "quarantined": bad,
        }

    def _span(self) -> slice:
        assert self.stored is not None
        return slice(*self.stored.numbers.searchsorted((self.first, self.stop)).tolist())


def json_rows(flat: pa.Table) -> list[Record]:
    """Rows as strict JSON values: times in ISO 8601, infinity as text.

    A column that no row fills is left out, unless it is a result.
    """
    columns: dict[str, list[Any]] = {}
    results = flat.column_names[flat.column_names.index("corrected") :]
    for name, column in zip(flat.column_names, flat.columns, strict=True):
        if column.null_count == len(column) and name not in (*results, "reading"):
            continue
        if pa.types.is_timestamp(column.type):
            columns[name] = np.datetime_as_string(column.to_numpy(), timezone="UTC").tolist()
            continue
        columns[name] = values = column.to_pylist()
        if pa.types.is_floating(column.type):
            for row in np.flatnonzero(pc.invert(pc.is_finite(column)).fill_null(False)):
                values[row] = None if np.isnan(values[row]) else str(values[row])
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
