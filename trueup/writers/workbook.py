"""An Excel workbook written row by row, in which text stays text and numbers stay numbers."""

import math
import zipfile
from collections.abc import Sequence
from contextlib import suppress
from datetime import datetime
from functools import cache
from pathlib import Path
from typing import BinaryIO

import pyarrow as pa

from trueup.errors import InputError
from trueup.writers.looks import look

MAX_ROWS = 1_048_576
_AUTHOR = "trueup"
_WIDEST = 42


def refuse_to_replace(path: Path) -> None:
    """A workbook may hold much besides one table, so only trueup's own single sheet is replaced."""
    if not zipfile.is_zipfile(path):
        return
    with suppress(KeyError, zipfile.BadZipFile), zipfile.ZipFile(path) as book:
        sheets = [name for name in book.namelist() if name.startswith("xl/worksheets/sheet")]
        if len(sheets) == 1 and f">{_AUTHOR}</".encode() in book.read("docProps/core.xml"):
            return
    raise InputError(
        f"{path} has sheets that trueup did not write, and they would be lost. "
        "Choose another name to write to, or delete that file first."
    )


class _Exact(float):
    """XlsxWriter formats a number to 16 digits, and a double may need 17."""

    def __format__(self, _: str) -> str:
        return float.__repr__(self).upper()


class Workbook:
    """One sheet, with the column names in its first row. `out` names it in messages."""

    def __init__(self, file: BinaryIO, names: list[str], out: str) -> None:
        import xlsxwriter

        self._book = xlsxwriter.Workbook(file, {"constant_memory": True, "remove_timezone": True})
        self._book.set_properties({"author": _AUTHOR})
        self._style = cache(lambda code: code and self._book.add_format({"num_format": code}))
        self._sheet = self._book.add_worksheet()
        self._out, self._row, self._closed = out, 0, False
        self._widths = [len(name) + 2 for name in names]  # with room for the filter's button
        self._sheet.freeze_panes(1, 0)
        self._write_row(names, [self._book.add_format({"bold": True, "bottom": 1})] * len(names))

    def write_table(self, table: pa.Table) -> None:
        """Add the table's rows."""
        if self._row + len(table) > MAX_ROWS:
            raise InputError(
                f"{self._out}: an Excel sheet holds {MAX_ROWS:,} rows at most. "
                "Write .parquet or .csv instead."
            )
        codes, widths = zip(*(look(table, name) for name in table.column_names), strict=True)
        self._widths = list(map(max, self._widths, widths))
        rows = zip(*(column.to_pylist() for column in table.columns), strict=True)
        for row, own in zip(rows, zip(*codes, strict=True), strict=True):
            self._write_row(row, list(map(self._style, own)))

    def close(self) -> None:
        """Finish the file."""
        if self._closed:
            return
        self._closed = True
        for column, width in enumerate(self._widths):
            self._sheet.set_column(column, column, min(width + 2, _WIDEST))
        if self._widths:
            self._sheet.autofilter(0, 0, self._row - 1, len(self._widths) - 1)
        self._book.close()

    def _write_row(self, cells: Sequence[object], styles: Sequence[object]) -> None:
        for column, (cell, style) in enumerate(zip(cells, styles, strict=True)):
            if cell is None:
                continue
            if isinstance(cell, bool):
                fault = self._sheet.write_boolean(self._row, column, cell)
            elif isinstance(cell, int):
                fault = self._sheet.write_number(self._row, column, cell)
            elif isinstance(cell, float) and math.isfinite(cell):
                exact = int(cell) if cell.is_integer() and abs(cell) < 1e15 else _Exact(cell)
                fault = self._sheet.write_number(self._row, column, exact, style)
            elif isinstance(cell, datetime):  # in UTC; Excel has no zones
                fault = self._sheet.write_datetime(self._row, column, cell, style)
            else:
                fault = self._sheet.write_string(self._row, column, str(cell), style)
            if fault:
                raise InputError(
                    f"{self._out}: row {self._row + 1}, column {column + 1} does not fit in an "
                    "Excel cell. Write .parquet or .csv instead."
                )
        self._row += 1
