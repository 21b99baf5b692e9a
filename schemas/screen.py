"""Screening a raw table, campaign or feed: parse its cells, apply the rules, set bad rows aside."""

import json
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from pandera.pyarrow import DataFrameSchema

from trueup.errors import InputError
from trueup.schemas import cells, times
from trueup.schemas.cells import Faults, Parsed, as_text, mask, trimmed_text
from trueup.schemas.columns import (
    BROKEN,
    BROKEN_CAUSE,
    BROKEN_LINE,
    CHANNEL,
    WIDTH,
    check_names,
    misnamed_notices,
    missing_column,
    name_fault,
    own_name,
)
from trueup.schemas.rules import broken_rules
from trueup.times import find_zone

REJECTED_ARROW = pa.schema(
    [("input_row", pa.int64()), ("cause", pa.string()), ("values", pa.string())]
)


@dataclass(frozen=True)
class Checked:
    """A table split in two; every row that came in is in `rows` or in `rejected`.

    `rows` is an Arrow table for a feed and a DataFrame for a campaign. `rejected` has the
    schema `REJECTED_ARROW`, whose `values` is the raw row as a JSON object.
    """

    rows: Any
    rejected: pa.Table = field(default_factory=REJECTED_ARROW.empty_table)
    notices: list[str] = field(default_factory=list)
    #: For a feed with several readings in a row, their columns, which are among the covariates.
    inputs: tuple[str, ...] = ()


NAMES = (*CHANNEL, "unit")
TEXTS = ("reading_id", "series")
NUMBERS = ("reference", "reading", "u_reference", "u_reading", "weight", "n_readings")


#: The instrument or quantity of rows that name none: one for all, or one for each row.
Default = str | list[str | None] | None


def as_arrow(raw: pa.Table | pd.DataFrame, source: str) -> pa.Table:
    """A DataFrame as an Arrow table. A named index, or one of times, counts as a column."""
    if isinstance(raw, pa.Table):
        return raw
    if not isinstance(raw, pd.DataFrame):
        raise InputError(f"{source}: expected a DataFrame, not {type(raw).__name__}.")
    if isinstance(raw.index, pd.DatetimeIndex) and raw.index.name is None:
        raw = raw.rename_axis("timestamp")
    if levels := [name for name in raw.index.names if name is not None and name not in raw]:
        raw = raw.reset_index(levels)
    columns = []
    for _, values in raw.items():
        try:
            if values.dtype == object:  # Arrow would take naive times among aware ones as UTC.
                values = values.map(str, na_action="ignore").astype("string")
            columns.append(pa.array(values, from_pandas=True))
        except (pa.ArrowException, TypeError):
            columns.append(pa.array(values.astype("string"), from_pandas=True))
    return pa.table(columns, names=[str(name) for name in raw.columns])


def width_of(raw: pa.Table) -> int:
    """How many rows of a batch were made from each row of its file."""
    return int((raw.schema.metadata or {}).get(WIDTH, 1))


def file_rows(raw: pa.Table, first_row: int = 1) -> np.ndarray:
    """The file's own number for each row of a batch."""
    numbers, width = np.arange(first_row, first_row + len(raw), dtype=np.int64), width_of(raw)
    return numbers if width == 1 else (numbers - 1) // width + 1


def parse_column(name: str, column: pa.ChunkedArray, timezone: str | None) -> Parsed:
    """One of the columns that trueup knows by name, in its proper type."""
    if name == "timestamp":
        return times.parse_times(column, None if timezone is None else find_zone(timezone))
    if name not in (*NAMES, *TEXTS):
        return cells.parse_numbers(column)
    return cells.fit_to_keep(cells.parse_names(column) if name in NAMES else trimmed_text(column))


def refuse_unreadable(source: str, name: str, raw: pa.Table, parsed: Parsed) -> None:
    """Refuse a column in which no cell can be read: the fault is the table's, not the rows'."""
    column = raw[name]
    if parsed.values.null_count < len(column):
        return
    for cause, rows in parsed.faults:
        if cause == times.NO_OFFSET:
            fix = "Name the clock's zone, such as --timezone Europe/Rome or --timezone UTC."
        elif cause == times.NOT_A_TIME:
            fix = "Write the times in that form, or name another column with --time COLUMN."
        elif name.startswith(("reading_", "reference_")) and name not in TEXTS and rows.sum() > 1:
            fix = "Write plain numbers such as 12.5, or rename it if it holds something else."
        elif name in ("reading", "reference") and rows.sum() > 1:
            fix = f"Write plain numbers such as 12.5, or name another column with --{name} COLUMN."
        else:
            continue
        row = int(rows.argmax())
        raise InputError(
            f"{source}: no cell of column {own_name(raw, name)!r} can be used: "
            f"{as_text(column[row : row + 1])[0].as_py()[:80]!r} in row {row + 1} {cause}. {fix}"
        )


def check_default(source: str, option: str, given: str | None) -> str | None:
    """The name that an option gives to rows that have none, or `InputError`."""
    if given is None:
        return None
    if not (value := str(given).strip()):
        raise InputError(f"{source}: {option} is empty. Give a name, or leave it out.")
    if fault := name_fault(value):
        raise InputError(f"{source}: {option} {fault}. Give another name.")
    return value


@dataclass
class Screening:
    """One raw table on its way through a schema.

    Only an input's first batch can be refused, so that a refusal leaves nothing half done:
    what would refuse a later batch quarantines its rows.
    """

    schema: DataFrameSchema
    raw: pa.Table
    source: str
    #: The number of the first row, or of each row if they are loose records.
    first_row: int | np.ndarray = 1
    columns: dict[str, pa.Array] = field(default_factory=dict)
    notices: list[str] = field(default_factory=list)
    _faults: dict[str, Faults] = field(default_factory=dict)

    @property
    def extra_names(self) -> list[str]:
        """The raw columns that the schema does not name."""
        names = self.raw.column_names
        return [name for name in names if name not in self.schema.columns and name not in BROKEN]

    @property
    def is_first(self) -> bool:
        """Whether this is the start of an input that can be refused whole."""
        return not isinstance(self.first_row, np.ndarray) and self.first_row == 1

    @cached_property
    def input_rows(self) -> pa.Array:
        """Each row's number in the input."""
        if isinstance(self.first_row, np.ndarray):
            return pa.array(self.first_row, pa.int64())
        return pa.array(file_rows(self.raw, self.first_row))

    def time_like(self) -> str | None:
        """An extra column that seems to hold the rows' times, if there is one."""
        return next((n for n in self.extra_names if times.looks_like_times(n, self.raw[n])), None)

    def parse(self, instrument: Default, quantity: Default, timezone: str | None) -> None:
        """Fill `columns` with the schema's columns that the table has, and the channel's names."""
        names, known = self.raw.column_names, self.schema.columns
        check_names(self.source, names)
        for name in ("reading", "reference"):
            if name in known and name not in names:
                fix = f"Name the column that holds the {name}s with --{name} COLUMN, or rename it."
                found = {own_name(self.raw, n): n in known for n in names}
                taken = [own for own, is_known in found.items() if is_known]
                raise missing_column(self.source, name, list(found), fix, taken)
        for name in (name for name in known if name in names):
            parsed = parse_column(name, self.raw[name], timezone)
            if self.is_first:
                refuse_unreadable(self.source, name, self.raw, parsed)
            self.columns[name], self._faults[name] = parsed
        self._name_channel("instrument_id", "--instrument", instrument, "default")
        self._name_channel("quantity", "--quantity", quantity, "value")
        if self.is_first or isinstance(self.first_row, np.ndarray):
            self.notices += misnamed_notices(self.source, names, known)

    def _name_channel(self, name: str, option: str, given: Default, default: str) -> None:
        """The one rule for defaults: a row's own name wins, and a default only fills its lack."""
        each = given if isinstance(given, list) else [given]
        values = {one: check_default(self.source, option, one) for one in dict.fromkeys(each)}
        if name in self.columns:
            own = self.columns[name].dictionary.to_pylist()
            self.notices += [
                f"{self.source}: {option} {value} is not used, as there is a column {name!r}."
                for value in values.values()
                if value is not None and own not in ([], [value])
            ]
        elif isinstance(given, list):
            names = pa.array([values[one] or default for one in given], pa.string())
            self.columns[name] = cells.parse_names(pa.chunked_array([names]))
            if any(given):  # so that a quarantined record says whose it was
                self.raw = self.raw.append_column(name, names)
        else:
            self.columns[name] = cells.repeated_name(values[given] or default, self.raw.num_rows)

    def set_aside(self, others: Mapping[str, pa.Array]) -> tuple[pa.Table, pa.Table]:
        """Apply the schema. Returns the good rows, with `others` beside them, and the bad."""
        faults: Faults = []
        broken = broken_rules(self.schema, pa.table(self.columns))
        for name in (*self.columns, ""):
            unread = self._faults.get(name, [])
            # A cell that could not be read is null, but "is empty" would be the wrong cause.
            read = ~np.any([rows for _, rows in unread], axis=0)
            own = unread + [(cause, rows & read) for cause, rows in broken.get(name, [])]
            faults += [(f"{name} {cause}".strip(), rows) for cause, rows in own]
        bad = np.zeros(self.raw.num_rows, bool)
        for _, rows in faults:
            bad |= rows
        if BROKEN_CAUSE in self.raw.column_names:
            bad |= mask(self.raw[BROKEN_CAUSE].is_valid())
        table = pa.table({**self.columns, **others, "input_row": self.input_rows})
        if not bad.any():
            return table, REJECTED_ARROW.empty_table()
        return table.filter(~bad), self._rejected(np.flatnonzero(bad), faults)

    def _rejected(self, rows: np.ndarray, faults: Faults) -> pa.Table:
        raw = self.raw.take(rows)
        records = pa.table([as_text(column) for column in raw.columns], raw.column_names)
        causes, values, wide = [], [], width_of(self.raw) > 1
        for row, record in zip(rows, records.to_pylist(), strict=True):
            line, cause = record.pop(BROKEN_LINE, None), record.pop(BROKEN_CAUSE, None)
            channel = {n: record[n] for n in CHANNEL if wide and record.get(n) is not None}
            why = cause or "; ".join(text for text, where in faults if where[row])
            shown = "/".join(name for name in channel.values() if not name_fault(name))
            causes.append(f"{why} ({shown})" if shown else why)
            kept = {"line": line, **channel} if cause else record
            values.append(json.dumps(kept, ensure_ascii=False))
        return pa.table([self.input_rows.take(rows), causes, values], schema=REJECTED_ARROW)
