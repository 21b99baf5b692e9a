"""Where a file's table is, and what the file says about it."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import pyarrow as pa


@dataclass(frozen=True)
class Hints:
    """What a file states of itself. The user's options override every one."""

    instrument: str | None = None
    #: A zone that `find_zone` knows, and the words in which the file stated one, known or not.
    timezone: str | None = None
    zone_statement: str | None = None
    #: The time column; or the date and the time, and perhaps the fraction of a second.
    time: tuple[str, ...] = ()
    dayfirst: bool | None = None
    #: Each column's unit, by its name.
    units: Mapping[str, str] = field(default_factory=dict)
    #: The format's own marks for a missing value.
    missing: tuple[str, ...] = ()
    #: The columns that hold measurements, where the format tells them from counters and notes.
    readings: tuple[str, ...] = ()


@dataclass(frozen=True)
class Layout:
    """The table in a text file or a sheet. Lines and rows count from 0."""

    #: "csv", "excel", or the logger's format, such as "toa5".
    kind: str
    #: One for each column, stripped and all different.
    names: tuple[str, ...]
    first_row: int
    hints: Hints = field(default_factory=Hints)
    #: For text. None leaves it to be detected from the data rows.
    separator: str | None = None
    decimal: str | None = None
    #: Lines among the data that start with one of these are notes, not rows.
    notes: tuple[str, ...] = ()
    #: A row may leave out its last cells.
    ragged: bool = False
    #: Reshapes each block, given the number of rows before it: to make times, for example.
    finish: Callable[[pa.Table, int], pa.Table] | None = None


@dataclass(frozen=True)
class Opened:
    """A file whose format is settled, ready to be read any number of times."""

    #: The rows in order, in tables of one schema and bounded size; at least one. Columns have
    #: the file's own names, and numbers in text have a decimal point.
    blocks: Callable[[], Iterator[pa.Table]]
    hints: Hints = field(default_factory=Hints)
    #: What was detected, as JSON values, for `inspect` and the ledger; "format" at least.
    details: Mapping[str, Any] = field(default_factory=dict)
    notices: tuple[str, ...] = ()
