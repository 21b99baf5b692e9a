"""Opening a spreadsheet's file safely, and spelling its cells as text."""

import re
import zipfile
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from datetime import date, datetime, time, timedelta
from pathlib import Path
from typing import TYPE_CHECKING

from trueup.errors import InputError

if TYPE_CHECKING:
    from python_calamine import CalamineWorkbook

MAX_UNPACKED_BYTES = 1 << 30
MAX_CELLS = 50_000_000
_CELL = re.compile(rb"""[<:]c r=["']([A-Z]{1,3})(\d{1,9})["'][^<>/]*>""")
_OWN = re.compile(rb"[<:]creator\b[^<>]*>trueup<")


@contextmanager
def open_workbook(path: Path) -> Iterator["CalamineWorkbook"]:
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


def written_by_trueup(path: Path) -> bool:
    """Whether the workbook began as one of trueup's, though it may have been saved since."""
    with suppress(KeyError, zipfile.BadZipFile), zipfile.ZipFile(path) as archive:
        return bool(_OWN.search(archive.read("docProps/core.xml")))
    return False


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


def spell(cell: object) -> str:
    """A date or time in ISO 8601, or a number in the fewest digits that give it back exactly."""
    if isinstance(cell, float):
        return repr(cell).removesuffix(".0")
    if isinstance(cell, timedelta) and timedelta(0) <= cell < timedelta(days=1):
        cell = (datetime.min + cell).time()
    return cell.isoformat() if isinstance(cell, date | time) else str(cell)


def spell_column(cells: Sequence[object], decimal: str | None) -> list[str | None]:
    """A column as text. `decimal` is the mark in numbers that were stored as text."""
    kinds = set(map(type, cells))
    if {date, datetime} <= kinds:  # Calamine gives midnight as a bare date.
        cells = [datetime.combine(c, time()) if type(c) is date else c for c in cells]
    if str in kinds:
        cells = [re.sub(r"^\N{MINUS SIGN}(?=\d)", "-", c) if type(c) is str else c for c in cells]
    if decimal == "," and str in kinds:
        cells = [_with_point(cell) if isinstance(cell, str) else cell for cell in cells]
    return [spell(cell) or None for cell in cells]


def _with_point(text: str) -> str:
    number = re.fullmatch(r"\s*[-+]?\d*,\d+([eE][-+]?\d+)?\s*", text)
    return text.replace(",", ".") if number else text
