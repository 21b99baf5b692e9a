"""What a format gives the reader: where a file's table is, and what the file says about it."""

import csv
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import TypedDict

import pyarrow as pa
import pyarrow.compute as pc

from trueup.errors import InputError
from trueup.schemas.columns import BROKEN, BROKEN_LINE

#: The first rows of a text file or a sheet, split into cells.
Rows = list[list[str]]
#: One row's cells, followed by the line's text and the cause if it could not be split.
TextRow = Sequence[str | None]
#: Changes a block, such as by making its times. It is also given the number of rows before it.
Finish = Callable[[pa.Table, int], pa.Table]


class TimeDetails(TypedDict, total=False):
    """How a file's times were read."""

    columns: list[str]
    zone_statement: str
    timezone: str | None
    format: str
    #: For times written as numbers, a typical date, by which a wrong epoch can be seen.
    around: str
    dayfirst: bool | None
    #: A date that can be read in one order only, such as 25/03/2024.
    order_shown_by: str


class Details(TypedDict, total=False):
    """What was detected about a file, as JSON values, for `inspect` and the ledger."""

    format: str
    compression: str
    # Text files. The preamble and the footer are the lines left out above and below the table.
    encoding: str
    separator: str
    decimal: str
    preamble: list[str]
    footer: list[str]
    # Spreadsheets.
    sheet: str
    first_row: int
    cells_sha256: str
    # Certificates.
    certificate: str
    table: str
    # Any format. The reader adds these, and leaves out those that are empty.
    time: TimeDetails
    renamed: dict[str, str]
    readings: list[str]
    added: dict[str, str | list[str | None] | None]
    left_out: list[str]
    missing: list[str]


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
    #: The pattern of a row that starts another table, whose columns or clock may be different.
    second_header: str | None = None
    finish: Finish | None = None
    #: Other names for some of the columns, which they get last.
    renamed: Mapping[str, str] = field(default_factory=dict)

    def apply(self, blocks: Iterable[pa.Table]) -> Iterator[pa.Table]:
        """The table's blocks, checked for a second header, finished and renamed."""
        before = 0
        for block in blocks:
            if self.second_header:
                _refuse_second_table(block, before, self.second_header)
            block = self.finish(block, before) if self.finish else block
            yield block.rename_columns([self.renamed.get(n, n) for n in block.column_names])
            before += len(block)


def _refuse_second_table(block: pa.Table, before: int, pattern: str) -> None:
    for name in {block.column_names[0], BROKEN_LINE} & set(block.column_names):
        found = pc.match_substring_regex(block[name], pattern, ignore_case=True)
        if (row := pc.index(found, True).as_py()) >= 0:
            raise InputError(
                f"a second header starts at data row {before + row + 1}, and the rows under it may "
                "have other columns or another start time. Save each table as a file of its own."
            )


@dataclass(frozen=True)
class Opened:
    """A file whose format is settled, ready to be read any number of times."""

    #: The rows in order, in tables of one schema and bounded size; at least one. Columns have
    #: the file's own names, and numbers in text have a decimal point.
    blocks: Callable[[], Iterator[pa.Table]]
    hints: Hints = field(default_factory=Hints)
    details: Details = field(default_factory=Details)
    notices: tuple[str, ...] = ()


def split_line(line: str, separator: str, spaced: bool = True) -> list[str]:
    """The stripped cells of one line. `spaced`: spaces may come before an opening quote."""
    cells = line.split(separator)
    if '"' in line:
        with suppress(csv.Error):
            cells = next(csv.reader([line], delimiter=separator, skipinitialspace=spaced))
    return [cell.strip() for cell in cells]


def with_column(block: pa.Table, name: str, values: pa.Array | pa.ChunkedArray) -> pa.Table:
    """The block with other values in one column."""
    return block.set_column(block.column_names.index(name), name, values)


def text_table(names: Sequence[str], rows: Sequence[TextRow]) -> pa.Table:
    """The rows as a table of text, with the two columns for broken lines after the named ones."""
    schema = pa.schema((name, pa.string()) for name in (*names, *BROKEN))
    if not rows:
        return schema.empty_table()
    return pa.table([pa.array(c, pa.string()) for c in zip(*rows, strict=True)], schema=schema)
