"""The table in a spreadsheet (xlsx, xls or ods), with every cell as text."""

import hashlib
import json
import re
import zipfile
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from datetime import date, datetime, time, timedelta
from itertools import zip_longest
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pyarrow as pa

from trueup.errors import InputError
from trueup.readers import header, limits, loggers
from trueup.readers.decimals import find_decimals
from trueup.readers.layout import Details, Layout, Opened, Rows
from trueup.readers.options import ReadOptions, value_columns
from trueup.schemas.columns import BROKEN, BROKEN_CAUSE, BROKEN_LINE
from trueup.writers.workbook import written_by_trueup

if TYPE_CHECKING:
    from python_calamine import CalamineWorkbook

MAX_UNPACKED_BYTES = 1 << 30
MAX_CELLS = 50_000_000
_CELL = re.compile(rb"""[<:]c r=["']([A-Z]{1,3})(\d{1,9})["'][^<>/]*>""")
_HEAD_ROWS = 300
_BLOCK_ROWS = 65_536
#: Up to this many rows, a sheet may be a list that someone keeps by hand, so its cells are hashed.
_LIST_ROWS = 100_000


def recognises(path: Path, head: bytes) -> bool:
    """Zip archives, which xlsx and ods are, and the compound files of xls."""
    return head.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0"))


def open_sheet(path: Path, options: ReadOptions) -> Opened:
    """The sheet that the options name, or else the only visible one that holds a table."""
    with _open_workbook(path) as book:
        name = _choose(book, path, options.sheet)
        sheet = book.get_sheet_by_name(name)
        rows: list[list[Any]] = sheet.to_python()
        top, source = (sheet.start or (0, 0))[0], f"{path}, sheet {name!r}"
        limits.check_columns(sheet.width, source)
        head = _spelt(rows[:_HEAD_ROWS])
        layout = loggers.recognise_rows(head) or replace(
            header.find_layout(head, source, value_columns(options)), kind="excel"
        )
        hints = layout.hints
        if layout.kind == "hoboconnect" and "Details" in book.sheet_names:
            serial = loggers.stated(_head(book, "Details"), "Serial Number")
            hints = replace(hints, instrument=serial)
        notices = []
        if "timestamp" in layout.names and written_by_trueup(path):
            hints = replace(hints, timezone="UTC")
            notices.append(f"{path} was written by trueup, which gives a workbook's times in UTC.")
    table = _table(rows, head, layout, options.decimal, source)

    def blocks() -> Iterator[pa.Table]:
        starts = range(0, max(len(table), 1), _BLOCK_ROWS)
        return layout.apply(table.slice(start, _BLOCK_ROWS) for start in starts)

    details = Details(format=layout.kind, sheet=name, first_row=top + layout.first_row + 1)
    if len(rows) <= _LIST_ROWS:
        # Saving a workbook changes its bytes; this tells that a sheet is still the same.
        cells = json.dumps(rows, default=str).encode()
        details["cells_sha256"] = hashlib.sha256(cells).hexdigest()
    return Opened(blocks, hints, details, tuple(notices))


def _choose(book: "CalamineWorkbook", path: Path, wanted: str | None) -> str:
    from python_calamine import SheetTypeEnum, SheetVisibleEnum

    sheets = [sheet for sheet in book.sheets_metadata if sheet.typ == SheetTypeEnum.WorkSheet]
    if wanted is not None:
        for sheet in sheets:
            if sheet.name.strip().casefold() == str(wanted).strip().casefold():
                return sheet.name
        known = ", ".join(repr(sheet.name) for sheet in sheets)
        raise InputError(f"{path} has no sheet {wanted!r}. Give --sheet one of {known}.")
    visible = [sheet.name for sheet in sheets if sheet.visible == SheetVisibleEnum.Visible]
    if len(visible) == 1:
        return visible[0]
    heads = {name: head for name in visible if (head := _head(book, name))}
    if not heads:
        raise InputError(f"{path} is empty. It needs a row of column names, then the rows.")
    data = loggers.recognise_rows(heads.get("Data", []))
    if data and data.kind == "hoboconnect" and heads.keys() <= {"Data", "Events", "Details"}:
        return "Data"
    tables = [name for name, head in heads.items() if _has_table(head)] or list(heads)
    if len(tables) > 1:
        raise InputError(
            f"{path}: more than one sheet may hold the table ({', '.join(map(repr, tables))}). "
            "Choose one with --sheet."
        )
    return tables[0]


def _has_table(head: Rows) -> bool:
    """Whether there are values under a row of names, unlike in notes or a list of settings."""
    if loggers.recognise_rows(head):
        return True
    head = [[cell.strip() for cell in row] for row in head]
    body = [row for row in head[(header.header_row(head) or 0) + 1 :] if any(row)]
    counts = [sum(map(header.is_value, row)) for row in body]
    return any(n > 1 for n in counts) or 2 * sum(counts) > len(body)


def _head(book: "CalamineWorkbook", name: str) -> Rows:
    return _spelt(book.get_sheet_by_name(name).to_python(nrows=_HEAD_ROWS))


def _spelt(rows: list[list[Any]]) -> Rows:
    return [[_spell(cell) for cell in row] for row in rows]


def _table(
    rows: list[list[Any]], head: Rows, layout: Layout, decimal: str | None, source: str
) -> pa.Table:
    """The rows under the names, less empty rows, notes, and columns with no name or content."""
    body = [
        row
        for row in rows[layout.first_row :]
        # In a list of one column an empty cell holds a sample's place.
        if len(row) == 1 or (row.count("") < len(row) and not _is_note(row, layout.notes))
    ]
    written = {cell.strip() for row in head[: layout.first_row] for cell in row}
    totals: list[str] = []
    while body and header.SUMMARY.fullmatch(
        next((str(c) for c in body[-1] if c != ""), "").strip()
    ):
        totals.insert(0, ",".join(map(_spell, body.pop())))
    columns, typed = {}, []
    for name, cells in zip_longest(layout.names, zip(*body, strict=True), fillvalue=()):
        values = pa.array(_spell_column(cells, decimal or layout.decimal), pa.string())
        if name in written or values.null_count < len(values):
            columns[name] = values
            typed += [name] if all(isinstance(cell, str) for cell in cells) else []
    none = dict.fromkeys(BROKEN, pa.nulls(len(body), pa.string()))
    table = pa.table(columns | none)
    # Numbers that were typed as text have the same doubts as those of a CSV file.
    marks = find_decimals([table.select(typed)], ";", decimal, layout.decimal, source)
    table = marks.apply(table, ";")
    cause = "the row looks like a summary of the rows above it"
    summaries = [{BROKEN_LINE: line, BROKEN_CAUSE: cause} for line in totals]
    return pa.concat_tables([table, pa.Table.from_pylist(summaries, table.schema)])


def _is_note(row: list[Any], marks: tuple[str, ...]) -> bool:
    return bool(marks) and str(next(cell for cell in row if cell != "")).startswith(marks)


@contextmanager
def _open_workbook(path: Path) -> Iterator["CalamineWorkbook"]:
    """The workbook, whatever the file is called. Any fault in reading it is an `InputError`."""
    from python_calamine import CalamineError, CalamineWorkbook

    faults = (CalamineError, zipfile.BadZipFile, zlib.error, EOFError, RuntimeError, OverflowError)
    try:
        if zipfile.is_zipfile(path):
            _refuse_oversize(path)
        with path.open("rb") as file:
            yield CalamineWorkbook.from_filelike(file)
    except BaseException as error:
        # A panic in Rust comes as a class that cannot be imported and is no Exception.
        if not isinstance(error, faults) and type(error).__name__ != "PanicException":
            raise
        raise InputError(
            f"{path} cannot be read as a spreadsheet ({error}). If it is an archive, unpack it; "
            "if it has a password, save it without; if it is damaged, get it again."
        ) from error


def _refuse_oversize(path: Path) -> None:
    """Calamine holds a sheet whole, with the empty cells between its farthest corners."""
    with zipfile.ZipFile(path) as archive:
        if sum(part.file_size for part in archive.infolist()) > MAX_UNPACKED_BYTES:
            raise InputError(
                f"{path} unpacks to more than the limit of {MAX_UNPACKED_BYTES:,} bytes. "
                "Save the sheet as CSV."
            )
        for name in archive.namelist():
            if not re.fullmatch(r"xl/worksheets/[^/]+\.xml", name):
                continue
            height, width, tail = 0, 0, b""
            with archive.open(name) as part:
                while chunk := part.read(1 << 20):
                    if cells := _CELL.findall(tail + chunk):
                        height = max(height, int(cells[-1][1]))
                        width = max(width, *map(_column_number, {cell[0] for cell in cells}))
                    tail = chunk[-200:]
            if height * width > MAX_CELLS:
                raise InputError(
                    f"{path}: a sheet spans {height:,} rows and {width:,} columns, past the limit "
                    f"of {MAX_CELLS:,} cells. Delete any stray far cell, or save the sheet as CSV."
                )


def _column_number(letters: bytes) -> int:
    return sum((letter - 64) * 26**place for place, letter in enumerate(reversed(letters)))


def _spell(cell: object) -> str:
    """A date or time in ISO 8601, or a number in the fewest digits that give it back exactly."""
    if isinstance(cell, float):
        return repr(cell).removesuffix(".0")
    if isinstance(cell, timedelta) and timedelta(0) <= cell < timedelta(days=1):
        cell = (datetime.min + cell).time()
    return cell.isoformat() if isinstance(cell, date | time) else str(cell)


def _spell_column(cells: Sequence[object], decimal: str | None) -> list[str | None]:
    """A column as text. `decimal` is the mark in numbers that were stored as text."""
    kinds = set(map(type, cells))
    if {date, datetime} <= kinds:  # Calamine gives midnight as a bare date.
        cells = [datetime.combine(c, time()) if type(c) is date else c for c in cells]
    if str in kinds:
        cells = [re.sub(r"^\N{MINUS SIGN}(?=\d)", "-", c) if type(c) is str else c for c in cells]
    if decimal == "," and str in kinds:
        cells = [_with_point(cell) if isinstance(cell, str) else cell for cell in cells]
    return [_spell(cell) or None for cell in cells]


def _with_point(text: str) -> str:
    number = re.fullmatch(r"\s*[-+]?\d*,\d+([eE][-+]?\d+)?\s*", text)
    return text.replace(",", ".") if number else text
