"""An Excel workbook written row by row, in which text stays text and numbers stay numbers."""

import math
import zipfile
from collections.abc import Sequence
from contextlib import suppress
from datetime import datetime
from pathlib import Path
from typing import BinaryIO

import pyarrow as pa

from trueup.errors import InputError

MAX_ROWS = 1_048_576
_AUTHOR = "trueup"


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


class Workbook:
    """One sheet, with the column names in its first row. `out` names it in messages."""

    def __init__(self, file: BinaryIO, names: list[str], out: str) -> None:
        import xlsxwriter

        self._book = xlsxwriter.Workbook(file, {"constant_memory": True, "remove_timezone": True})
        self._book.set_properties({"author": _AUTHOR})
        self._time = self._book.add_format({"num_format": 'yyyy-mm-dd hh:mm:ss"Z"'})
        self._sheet = self._book.add_worksheet()
        self._out, self._row, self._closed = out, 0, False
        self._sheet.set_column(0, len(names), 21)
        self._write_row(names)

    def write_table(self, table: pa.Table) -> None:
        """Add the table's rows."""
        if self._row + len(table) > MAX_ROWS:
            raise InputError(
                f"{self._out}: an Excel sheet holds {MAX_ROWS:,} rows at most. "
                "Write .parquet or .csv instead."
            )
        for row in zip(*(column.to_pylist() for column in table.columns), strict=True):
            self._write_row(list(row))

    def close(self) -> None:
        """Finish the file."""
        if not self._closed:
            self._closed = True
            self._book.close()

    def _write_row(self, cells: Sequence[object]) -> None:
        for column, cell in enumerate(cells):
            if cell is None:
                continue
            if isinstance(cell, bool):
                fault = self._sheet.write_boolean(self._row, column, cell)
            elif isinstance(cell, int | float) and math.isfinite(cell):
                fault = self._sheet.write_number(self._row, column, cell)
            elif isinstance(cell, datetime):  # in UTC; Excel has no zones
                fault = self._sheet.write_datetime(self._row, column, cell, self._time)
            else:
                fault = self._sheet.write_string(self._row, column, str(cell))
            if fault:
                raise InputError(
                    f"{self._out}: row {self._row + 1}, column {column + 1} does not fit in an "
                    "Excel cell. Write .parquet or .csv instead."
                )
        self._row += 1
