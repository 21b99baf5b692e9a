"""Comma-separated text in UTF-8, with the column names in its first line.

Every cell is read as text: types guessed from the first rows would turn `007` into 7, and
fail on the first bad cell after them. Arrow parses each block of regular lines. A block with
an irregular one is read line by line, since Arrow would let one unclosed quote swallow the
rows that follow it.
"""

import csv
import io
from collections.abc import Iterator
from pathlib import Path
from typing import TextIO

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv as arrow_csv

from trueup.errors import InputError
from trueup.schemas.columns import BROKEN, free_name, refuse_repeats

BLOCK_CHARACTERS = 1 << 20
MAX_LINE_CHARACTERS = 1 << 20
MAX_LINES_IN_A_ROW = 100
_CELL = r'("([^"\r\n]|"")*"|[^",\r\n][^,\r\n]*)?'
_REGULAR = rf"^{_CELL}([,\r\n]{_CELL})*$"


def recognises(path: Path, head: bytes) -> bool:
    """Any text that is not JSON."""
    return b"\0" not in head and not head.lstrip().startswith((b"{", b"[{"))


def blocks(path: Path) -> Iterator[pa.Table]:
    """The rows as text. A broken line keeps its place, with its text and cause beside it."""
    with path.open(encoding="utf-8-sig", errors="surrogateescape", newline="") as file:
        names = _header(file, path)
        schema = pa.schema((name, pa.string()) for name in (*names, *BROKEN))
        yield schema.empty_table()
        while text := file.read(BLOCK_CHARACTERS):
            rest = _line(file, path)
            # Blank lines at the end of a file are not rows, even if it has only one column.
            if text := text + rest if rest else text.rstrip("\r\n"):
                table = _regular(text, names)
                yield _line_by_line(text, file, path, schema) if table is None else table


def _line(file: TextIO, path: Path) -> str:
    line = file.readline(MAX_LINE_CHARACTERS)
    if len(line) == MAX_LINE_CHARACTERS:
        raise InputError(
            f"{path}: a line is longer than the limit of {MAX_LINE_CHARACTERS:,} characters. "
            "Check that this is a CSV file with one row to a line."
        )
    return line


def _header(file: TextIO, path: Path) -> list[str]:
    while not (line := _line(file, path)).strip():
        if not line:
            raise InputError(f"{path} is empty. It needs a line of column names, then the rows.")
    if not _is_utf8(line):
        raise InputError(f"{path}: the column names are not in UTF-8. Save the file as UTF-8 CSV.")
    try:
        given = [name.strip() for name in next(csv.reader([line], skipinitialspace=True))]
    except csv.Error as error:
        raise InputError(f"{path}: the first line must name the columns ({error}).") from None
    names = [name or free_name(f"column_{i}", given) for i, name in enumerate(given, 1)]
    refuse_repeats(str(path), [*names, *BROKEN])
    return names


def _is_utf8(text: str) -> bool:
    try:
        text.encode()
    except UnicodeEncodeError:
        return False
    return True


def _regular(text: str, names: list[str]) -> pa.Table | None:
    """The block's rows if each is one line with the right number of cells, else None."""
    try:
        if '"' in text and not pc.match_substring_regex(pa.scalar(text), _REGULAR).as_py():
            return None
        table = arrow_csv.read_csv(
            pa.BufferReader(text.encode()),
            arrow_csv.ReadOptions(column_names=names, use_threads=False, block_size=1 << 24),
            # In a list of one column a blank line is an empty cell, and holds a sample's place.
            arrow_csv.ParseOptions(ignore_empty_lines=len(names) > 1),
            arrow_csv.ConvertOptions(
                column_types=dict.fromkeys(names, pa.string()),
                null_values=[""],
                strings_can_be_null=True,
            ),
        )
    except (pa.ArrowInvalid, UnicodeEncodeError):
        return None
    for name in BROKEN:
        table = table.append_column(name, pa.nulls(len(table), pa.string()))
    return table


def _line_by_line(text: str, file: TextIO, path: Path, schema: pa.Schema) -> pa.Table:
    lines = list(io.StringIO(text, newline=""))
    width = len(schema) - len(BROKEN)

    def lines_from(start: int) -> Iterator[str]:
        for position in range(start, start + MAX_LINES_IN_A_ROW):
            if position == len(lines):  # A quoted cell runs past the end of the block.
                if not (line := _line(file, path)):
                    return
                lines.append(line)
            yield lines[position]

    rows: list[list[str | None]] = []
    start = 0
    while start < len(lines):
        line = lines[start].rstrip("\r\n")
        cells, used = line.split(","), 1
        cause = None
        if '"' in line:
            reader = csv.reader(lines_from(start), strict=True)
            try:
                cells, used = next(reader), reader.line_num
            except csv.Error:
                cause = "the line has a quote that is not closed properly"
        if cause is None and len(cells) != width:
            cause = f"the line has {len(cells)} field(s) where the header has {width}"
        if cause is None and not _is_utf8("".join(cells)):
            cause = "the line is not in UTF-8"
        if cause is None:
            rows.append([*(cell or None for cell in cells), None, None])
        elif line.strip():
            shown = line.encode(errors="surrogateescape").decode(errors="backslashreplace")
            rows.append([*[None] * width, shown, cause])
        # After a broken line the next gets its own chance, whatever the quotes said.
        start += used if cause is None else 1
    if not rows:
        return schema.empty_table()
    return pa.table([pa.array(c, pa.string()) for c in zip(*rows, strict=True)], schema=schema)
