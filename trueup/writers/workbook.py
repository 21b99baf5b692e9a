"""An Excel workbook written row by row, in which text stays text and numbers stay numbers."""

import math
import re
import zipfile
from collections.abc import Sequence
from contextlib import suppress
from datetime import datetime
from functools import cache
from pathlib import Path
from typing import BinaryIO

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from trueup.errors import InputError

MAX_ROWS = 1_048_576
_AUTHOR = "trueup"
# XlsxWriter puts the author in both fields. A program that saves the file again may change one.
_SIGNED = re.compile(rf"[<:](creator|lastModifiedBy)\b[^<>]*>{_AUTHOR}<".encode())
_WIDEST = 42
_VARIANCES = ("variance", "variance_random", "variance_systematic")
_DECIMALS = np.array([None, "0", *("0." + "0" * n for n in range(1, 13))], object)
_GENERAL_WIDTH = 11

#: Each cell's number format, None being Excel's General, and the characters that the widest needs.
Look = tuple[list[str | None], int]


def written_by_trueup(path: Path) -> bool:
    """Whether the workbook began as one of trueup's, though it may have been saved since."""
    with suppress(KeyError, zipfile.BadZipFile), zipfile.ZipFile(path) as book:
        return bool(_SIGNED.search(book.read("docProps/core.xml")))
    return False


def refuse_to_replace(path: Path) -> None:
    """A workbook may hold much besides one table, so only trueup's own single sheet is replaced."""
    if not zipfile.is_zipfile(path):
        return
    if written_by_trueup(path):
        with zipfile.ZipFile(path) as book:
            if sum(name.startswith("xl/worksheets/sheet") for name in book.namelist()) == 1:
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
        codes, widths = zip(*(_look(table, name) for name in table.column_names), strict=True)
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


def _look(table: pa.Table, name: str) -> Look:
    """How to show one column of a table that has rows. The cells keep their full values."""
    column, rows = table[name], len(table)
    if column.null_count == rows:
        return [None] * rows, 0
    if pa.types.is_timestamp(column.type):
        fraction = pc.any(pc.not_equal(pc.subsecond(column), 0)).as_py()
        code = f'yyyy-mm-dd hh:mm:ss{".000" * fraction}"Z"'
        return [code] * rows, len(code) - 2
    if not pa.types.is_floating(column.type):
        return [None] * rows, _longest(column)
    result = "corrected" if "corrected" in table.column_names else "mean"
    if name in (result, "lower", "upper") and "variance" in table.column_names:
        return _to_its_uncertainty(column.to_numpy(), table["variance"].to_numpy())
    if name in _VARIANCES or name.startswith("covariance_"):
        return ["0.00E+00"] * rows, 10
    if name == "dof":
        return ["0.0"] * rows, 10
    return [None] * rows, min(_longest(column), _GENERAL_WIDTH)


def _longest(column: pa.ChunkedArray) -> int:
    return int(pc.max(pc.utf8_length(column.cast(pa.string()))).as_py())


def _to_its_uncertainty(values: np.ndarray, variance: np.ndarray) -> Look:
    """Each value to the second significant digit of its standard uncertainty (GUM 7.2.6)."""
    with np.errstate(all="ignore"):
        decimals = np.maximum(1 - np.floor(np.log10(variance) / 2), 0)
        digits = np.floor(np.log10(np.maximum(np.abs(values), 1))) + 1
    fixed = (decimals < len(_DECIMALS) - 1) & (digits + decimals <= 15)
    widths = np.where(fixed, digits + decimals + 2, _GENERAL_WIDTH)
    return _DECIMALS[np.where(fixed, decimals + 1, 0).astype(int)].tolist(), int(widths.max())
