"""The file behind ``--out``: Parquet, CSV, or CSV on standard output, written batch by batch."""

import os
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import BinaryIO

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv
import pyarrow.parquet as pq

from trueup.errors import InputError

STDOUT = "-"
_STORE_FOLDERS = ("campaigns", "corrected", "history", "quarantine", "inbox")


def check_output(out: str | Path, store: Path, inputs: Sequence[str | Path] = ()) -> None:
    """Refuse, before any work is done, an output that cannot be written or would do harm."""
    if str(out) == STDOUT:
        return
    path = Path(out).resolve()
    if Path(out).suffix.lower() not in (".csv", ".parquet") or path.is_dir():
        raise InputError(f"--out {out}: name a .parquet or .csv file, or - for standard output.")
    if not path.parent.is_dir():
        raise InputError(f"--out {out}: there is no folder {path.parent}. Create it first.")
    if any(path.is_relative_to(Path(each).resolve()) for each in inputs):
        raise InputError(f"--out {out} would change the input. Choose another place.")
    if any(path.is_relative_to((store / name).resolve()) for name in _STORE_FOLDERS):
        raise InputError(f"--out {out} is among the store's own files. Choose another place.")


@contextmanager
def open_output(out: str | Path, schema: pa.Schema) -> Iterator[Callable[[pa.Table], None]]:
    """A function that appends a table. The file gets its name only once it is complete."""
    with ExitStack() as stack:
        sink = sys.stdout.buffer if str(out) == STDOUT else stack.enter_context(_aside(Path(out)))
        if Path(out).suffix.lower() == ".parquet":
            yield stack.enter_context(pq.ParquetWriter(sink, schema)).write_table
        else:
            header = _for_spreadsheets(schema.empty_table()).schema
            writer = stack.enter_context(pyarrow.csv.CSVWriter(sink, header))
            yield lambda table: writer.write_table(_for_spreadsheets(table))


@contextmanager
def _aside(path: Path) -> Iterator[BinaryIO]:
    partial = path.with_name(f".{path.name}.{os.getpid()}.partial")
    try:
        with partial.open("wb") as file:
            yield file
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def _for_spreadsheets(table: pa.Table) -> pa.Table:
    """The table with an apostrophe before any text that a spreadsheet would run as a formula."""
    columns = [
        _as_text(column) if column.type in (pa.string(), pa.large_string()) else column
        for column in table.columns
    ]
    return pa.table(columns, names=_as_text(pa.array(table.column_names)).to_pylist())


def _as_text(text: pa.Array) -> pa.Array:
    formula = pc.match_substring_regex(text, r"^[=+\-@\t\r]")
    if not pc.any(formula).as_py():
        return text
    number = pc.match_substring_regex(text, r"^[+-][0-9.]*([eE][+-]?[0-9]+)?$")
    quoted = pc.replace_substring_regex(text, r"(?s)^(.*)$", r"'\1", max_replacements=1)
    return pc.if_else(pc.and_not(formula, number), quoted, text)
