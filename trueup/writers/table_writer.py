"""Flat tables written batch by batch to Parquet, CSV, Excel or standard output."""

import os
import re
import secrets
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO, Self

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv as arrow_csv
import pyarrow.parquet as pq

from trueup.errors import InputError
from trueup.schemas.cells import plain
from trueup.writers.workbook import Workbook, refuse_to_replace

_FORMULA = r"^(\s*[=+\-@]|[\t\r])"


class TableWriter:
    """A context manager that writes tables of one schema to a file, or `-` for stdout.

    A file appears whole when the block ends, or not at all: after an error, any earlier file
    of that name is as it was. `rows` counts the rows written.
    """

    def __init__(self, out: str | os.PathLike[str]) -> None:
        self.out = os.fspath(out)
        self.rows = 0
        self._suffix = Path(self.out).suffix.lower()
        if self.out != "-" and self._suffix not in (".parquet", ".csv", ".xlsx"):
            raise InputError(
                f"{self.out}: cannot tell which format to write. End the name in .parquet, "
                ".csv or .xlsx, or give - for CSV on standard output."
            )
        self._schema: pa.Schema | None = None
        self._encoder: pq.ParquetWriter | Workbook | None = None
        self._file: BinaryIO

    def __enter__(self) -> Self:
        if self.out == "-":
            sys.stdout.flush()
            self._file = sys.stdout.buffer
            return self
        self._target = Path(self.out).resolve()
        if self._target.exists() and not self._target.is_file():
            raise InputError(f"{self.out} is not a file. Choose another name to write to.")
        if self._suffix == ".xlsx":
            refuse_to_replace(Path(self.out))
        self._draft = self._target.with_name(f".trueup-{secrets.token_hex(8)}.part")
        with self._reporting_faults():
            self._file = self._draft.open("xb")
        return self

    def check(self) -> None:
        """Refuse now what entering would refuse later, and write nothing."""
        self.__enter__().__exit__(InputError)

    def write(self, table: pa.Table) -> None:
        """Add a table's rows. The first table, even if it is empty, sets the columns."""
        first = self._schema is None
        if first:
            self._schema = table.schema
        elif not table.schema.equals(self._schema):
            raise ValueError(f"{self.out}: every batch must have the columns of the first")
        with self._reporting_faults():
            if self._suffix in ("", ".csv"):
                options = arrow_csv.WriteOptions(include_header=first)
                arrow_csv.write_csv(for_csv(table), self._file, options)
            else:
                if self._encoder is None and self._suffix == ".xlsx":
                    self._encoder = Workbook(self._file, table.column_names, self.out)
                if self._encoder is None:
                    # Measurements seldom repeat, so a dictionary of them only costs time.
                    coded = [f.name for f in table.schema if pa.types.is_string(f.type)]
                    self._encoder = pq.ParquetWriter(self._file, table.schema, use_dictionary=coded)
                if len(table):
                    self._encoder.write_table(table)
        self.rows += len(table)

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        if self.out == "-":
            if kind is None:
                self._file.flush()
            return
        try:
            if kind is None:
                self._finish()
        finally:
            # The fault that led here, such as a full disk, is the one to report.
            for opened in (self._encoder, self._file):
                with suppress(OSError):
                    if opened is not None:
                        opened.close()
            self._draft.unlink(missing_ok=True)

    def _finish(self) -> None:
        if self._schema is None and self._suffix != ".csv":
            self.write(pa.table({}))
        with self._reporting_faults():
            if self._encoder is not None:
                self._encoder.close()
            self._file.flush()
            os.fsync(self._file.fileno())
            self._file.close()
            if self._target.exists():
                self._draft.chmod(self._target.stat().st_mode)
            self._draft.replace(self._target)

    @contextmanager
    def _reporting_faults(self) -> Iterator[None]:
        try:
            yield
        except BrokenPipeError:
            raise  # The reader, such as `head`, has had enough: the command decides what to do.
        except OSError as error:
            raise InputError(
                f"{self.out} cannot be written: {error.strerror or error}. Check that its folder "
                "exists, is writable and has room."
            ) from error


def for_csv(table: pa.Table) -> pa.Table:
    """The table with its times in ISO 8601, and with no text that a spreadsheet would run."""
    columns = []
    for column in map(plain, table.columns):
        if pa.types.is_string(column.type) or pa.types.is_large_string(column.type):
            column = _inert(column)
        elif pa.types.is_timestamp(column.type) and column.type.tz not in (None, "UTC"):
            column = pa.array([t and t.isoformat() for t in column.to_pylist()], pa.string())
        elif pa.types.is_timestamp(column.type) and column.type.tz is not None:
            clock = column.cast(pa.timestamp(column.type.unit)).cast(pa.string())
            column = pc.binary_join_element_wise(pc.utf8_replace_slice(clock, 10, 11, "T"), "Z", "")
        columns.append(column)
    return pa.table(columns, names=_inert(pa.array(table.column_names, pa.string())).to_pylist())


def _inert(text: pa.Array) -> pa.Array:
    """An apostrophe before text that a spreadsheet would run as a formula."""
    return pc.replace_substring_regex(text, _FORMULA, r"'\1")


def safe_text(text: str) -> str:
    """`_inert`, for one cell."""
    return re.sub(_FORMULA, r"'\1", text)
