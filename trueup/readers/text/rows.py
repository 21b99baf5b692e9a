"""The rows of a delimited text file whose layout is known.

Arrow parses each block of regular lines. A block with an irregular one is read line by line,
since Arrow would let one unclosed quote swallow the rows that follow it.
"""

import csv
import io
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import TextIO

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv as arrow_csv

from trueup.readers.layout import Layout
from trueup.readers.limits import MAX_LINES_IN_A_ROW, read_line
from trueup.readers.text.dialect import split
from trueup.readers.text.encoding import Text, is_decoded, shown
from trueup.readers.text.header import is_value
from trueup.schemas.columns import BROKEN

Row = Sequence[str | None]


def text_table(names: Sequence[str], rows: Sequence[Row]) -> pa.Table:
    """Rows of cells, each followed by a broken line's text and cause, as a table."""
    schema = pa.schema((name, pa.string()) for name in (*names, *BROKEN))
    if not rows:
        return schema.empty_table()
    return pa.table([pa.array(c, pa.string()) for c in zip(*rows, strict=True)], schema=schema)


@dataclass(frozen=True)
class Rows:
    """`kept` are the positions of the columns in use; a line has one of `widths` cells."""

    text: Text
    layout: Layout
    separator: str
    kept: tuple[int, ...]
    widths: frozenset[int]
    #: Closing lines such as totals, which follow the rows as broken lines.
    summaries: tuple[str, ...]
    block_characters: int

    @property
    def _names(self) -> list[str]:
        return [self.layout.names[i] for i in self.kept]

    def blocks(self) -> Iterator[pa.Table]:
        """The rows as text. A broken line keeps its place, with its text and cause beside it."""
        yield text_table(self._names, [])
        with self.text.open() as file:
            for _ in range(self.layout.first_row):
                self._line(file)
            while text := file.read(self.block_characters):
                rest = self._line(file)
                # Blank lines at the end of a file are not rows, even if it has only one column.
                if text := text + rest if rest else text.rstrip("\r\n"):
                    table = self._regular(text)
                    yield self._line_by_line(text, file) if table is None else table
        if self.summaries:
            cause = "the line looks like a summary of the rows above it"
            yield text_table(self._names, [self._broken(line, cause) for line in self.summaries])

    def _line(self, file: TextIO) -> str:
        return read_line(file, str(self.text.path))

    def _spaced(self, text: str) -> bool:
        """Whether a space comes before an opening quote, as in `1, "a"`."""
        return re.search(re.escape(self.separator) + r' "[\w-]', text) is not None

    def _broken(self, line: str, cause: str) -> Row:
        return [*[None] * len(self.kept), shown(line).replace("\0", "\\x00"), cause]

    def _regular(self, text: str) -> pa.Table | None:
        """The block's rows if each is one line with the same, right number of cells, else None."""
        if "\0" in text or any(
            text.startswith(note) or f"\n{note}" in text or f"\r{note}" in text
            for note in self.layout.notes
        ):
            return None
        mark = f"\\x{ord(self.separator):02x}"
        cell = rf'("([^"\r\n]|"")*"|[^"{mark}\r\n][^{mark}\r\n]*)?'
        width = len(self.layout.names)
        if len(self.widths) > 1 and (first := re.search(r"[^\r\n]+", text)):
            width = len(split(first[0], self.separator))
        if width not in self.widths or ('"' in text and self._spaced(text)):
            return None
        names = [str(i) for i in range(width)]
        try:
            regular = rf"^{cell}([{mark}\r\n]{cell})*$"
            if '"' in text and not pc.match_substring_regex(pa.scalar(text), regular).as_py():
                return None
            table = arrow_csv.read_csv(
                pa.BufferReader(text.encode()),
                arrow_csv.ReadOptions(column_names=names, use_threads=False, block_size=1 << 24),
                # In a list of one column a blank line is an empty cell, and holds a sample's place.
                arrow_csv.ParseOptions(delimiter=self.separator, ignore_empty_lines=width > 1),
                arrow_csv.ConvertOptions(
                    column_types=dict.fromkeys(names, pa.string()),
                    null_values=[""],
                    strings_can_be_null=True,
                ),
            )
        except (pa.ArrowInvalid, UnicodeEncodeError):
            return None
        if any(table[i].null_count < len(table) for i in set(range(width)) - set(self.kept)):
            return None
        table = table.select(self.kept).rename_columns(self._names)
        if len(self.kept) > 1 and all(column.null_count for column in table.columns):
            table = table.filter(reduce(pc.or_, map(pc.is_valid, table.columns)))
        for name in BROKEN:
            table = table.append_column(name, pa.nulls(len(table), pa.string()))
        return table

    def _line_by_line(self, text: str, file: TextIO) -> pa.Table:
        lines = list(io.StringIO(text, newline=""))

        def lines_from(start: int) -> Iterator[str]:
            for position in range(start, start + MAX_LINES_IN_A_ROW):
                if position == len(lines):  # A quoted cell runs past the end of the block.
                    if not (line := self._line(file)):
                        return
                    lines.append(line)
                yield lines[position]

        rows: list[Row] = []
        start = 0
        while start < len(lines):
            line = lines[start].rstrip("\r\n")
            blank = all(cell.strip() in ("", '""') for cell in line.split(self.separator))
            if line.startswith(self.layout.notes) or (blank and len(self.kept) > 1):
                start += 1
                continue
            cells, used, cause = [""] * max(self.widths), 1, None
            if '"' in line and not blank:
                reader = csv.reader(
                    lines_from(start),
                    delimiter=self.separator,
                    strict=True,
                    skipinitialspace=self._spaced(line),
                )
                try:
                    cells, used = next(reader), reader.line_num
                except csv.Error:
                    cause = "the line has a quote that is not closed properly"
                if self._are_rows(lines[start : start + used]):
                    cause = "the line has a quote that is closed only in a later row"
            elif not blank:
                cells = line.split(self.separator)
            if self.layout.ragged:
                cells += [""] * (len(self.layout.names) - len(cells))
            if cause := cause or self._fault(cells):
                # After a broken line the next gets its own chance, whatever the quotes said.
                rows.append(self._broken(line, cause))
                start += 1
                continue
            if any(cells) or len(self.kept) == 1:
                rows.append([*(cells[i] or None for i in self.kept), None, None])
            start += used
        return text_table(self._names, rows)

    def _are_rows(self, lines: list[str]) -> bool:
        """Whether one quoted cell spans what look like rows, as between two ditto marks."""
        first, *others = (line.rstrip("\r\n").split(self.separator) for line in lines)
        values = [i for i, cell in enumerate(first) if others and is_value(cell)]
        return (bool(values) and len(first) in self.widths) and any(
            len(row) == len(first) and all(is_value(row[i]) for i in values) for row in others
        )

    def _fault(self, cells: list[str]) -> str | None:
        width = len(self.layout.names)
        spare = len(cells) > width and any(cell.strip() for cell in cells[width:])
        if spare or (len(cells) not in self.widths and not self.layout.ragged):
            return f"the line has {len(cells)} field(s) where the header has {width}"
        if len(self.kept) < width and any(
            cell.strip() for i, cell in enumerate(cells) if i not in self.kept
        ):
            return "the line has a value in a column with no name"
        if not is_decoded(joined := "".join(cells)):
            return self.text.fault
        return "the line has zero bytes, as after a power cut" if "\0" in joined else None
