"""CSV and its relatives.

`open_text` settles the encoding, the separator, the header, the footer and the decimal mark, in
that order. `_Body` then streams the rows.
"""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import reduce
from pathlib import Path
from typing import TextIO

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv as arrow_csv

from trueup.errors import InputError
from trueup.readers import loggers
from trueup.readers.decimals import find_decimals
from trueup.readers.encoding import Text, find_text, glimpse, is_decoded, shown
from trueup.readers.header import SUMMARY, find_layout, header_row, is_value
from trueup.readers.layout import Details, Layout, Opened, TextRow, split_line, text_table
from trueup.readers.limits import MAX_LINES_IN_A_ROW, check_columns, read_line
from trueup.readers.options import ReadOptions, value_columns
from trueup.schemas.columns import BROKEN

BLOCK_CHARACTERS = 1 << 20
_HEAD_LINES = 400
_HEAD_CHARACTERS = 1 << 19
# A comma is last, so it loses a tie: it is the one that also turns up within cells.
_SEPARATORS = ("\t", ";", "|", ",")
_WORDS = {"tab": "\t", "\\t": "\t", "comma": ",", "semicolon": ";", "pipe": "|", "space": " "}
_DECLARED = re.compile(r'"?sep=([^\w"])"?[,;\t]*', re.IGNORECASE)
_TAIL_BYTES = 8192


def recognises(path: Path, head: bytes) -> bool:
    """Any text. A logger that lost power may leave zeros, but not in its first line."""
    return path.is_file() and "\0" not in glimpse(head).lstrip().partition("\n")[0]


def open_text(path: Path, options: ReadOptions) -> Opened:
    """Every cell is text: a guessed type would turn `007` into 7, and fail on a later bad cell."""
    source = str(path)
    text = find_text(path, options.encoding)
    lines = _head(text)
    layout, separator, above, unnamed = _lay_out(lines, options, source)
    check_columns(len(layout.names), source)
    if not is_decoded("".join(layout.names) + "".join(layout.hints.units.values())):
        raise InputError(
            f"{path}: the column names are not in {text.encoding.upper()}. "
            "Name the file's encoding with --encoding, or save it as UTF-8."
        )
    sample = [split_line(line, separator) for line in lines[layout.first_row :]]
    last_named = max(set(range(len(layout.names))) - set(unnamed), default=0)
    sample = [row for row in sample if any(row) and len(row) > last_named]
    empty = {i for i in unnamed if not any(i < len(row) and row[i] for row in sample)}
    kept = tuple(i for i in range(len(layout.names)) if i not in empty)
    footer: list[str] = []
    summaries: list[str] = []
    if layout.kind == "csv" and len(kept) > 1:
        first_is_value = 2 * sum(is_value(row[0]) for row in sample) >= len(sample)
        text, footer, summaries = _cut_footer(text, separator, first_is_value, layout.first_row)
    # A trailing separator is allowed only if most rows have one. In one row it may mean a shift.
    usual = Counter(map(len, sample)).most_common(1)[0][0] if sample else 0
    check_columns(usual, source)
    widths = frozenset(w for w in (len(layout.names), kept[-1] + 1, usual) if w > kept[-1])
    body = _Body(text, layout, separator, kept, widths, tuple(summaries))
    decimals = find_decimals(body.blocks(), separator, options.decimal, layout.decimal, source)

    def blocks() -> Iterator[pa.Table]:
        return layout.apply(decimals.apply(block, separator) for block in body.blocks())

    details: Details = {
        "format": layout.kind,
        "encoding": text.encoding,
        "separator": separator,
        "decimal": decimals.mark,
    }
    if above:
        details["preamble"] = _excerpts(above)
    if footer:
        details["footer"] = _excerpts(footer)
    return Opened(blocks, layout.hints, details, (*text.notices, *decimals.notices))


def _excerpts(lines: list[str]) -> list[str]:
    return [shown(line).replace("\0", "")[:200] for line in lines]


def _head(text: Text) -> list[str]:
    lines: list[str] = []
    size = 0
    with text.open() as file:
        while len(lines) < _HEAD_LINES and (size < _HEAD_CHARACTERS or len(lines) < 10):
            if not (line := read_line(file, str(text.path))):
                break
            lines.append(line.rstrip("\r\n"))
            size += len(line)
    return lines


def _lay_out(
    lines: list[str], options: ReadOptions, source: str
) -> tuple[Layout, str, list[str], list[int]]:
    """The layout, the separator, the lines above the header, and the columns with no name."""
    separator = _given_separator(options.separator, source)
    if lines and (layout := loggers.recognise(lines)) is not None:
        data = [x for x in lines[layout.first_row :] if x and not x.startswith(layout.notes)]
        separator = separator or layout.separator or _find_separator(data, source, False)
        return layout, separator, [], []
    if lines and (declared := _declared_separator(lines[0])):
        separator, lines = separator or declared, ["", *lines[1:]]
    separator = separator or _find_separator(lines, source)
    rows = [split_line(line, separator) for line in lines]
    check_columns(max(map(len, rows), default=0), source)
    layout = find_layout(rows, source, value_columns(options))
    at = header_row(rows, value_columns(options)) or 0
    if all(is_value(cell) for cell in rows[at] if cell):
        raise InputError(
            f"{source}: line {at + 1} holds values where the column names should be. "
            "Add a line of names above the rows."
        )
    above = [line for line, row in zip(lines[:at], rows, strict=False) if any(row)]
    return layout, separator, above, [i for i, cell in enumerate(rows[at]) if not cell]


def _given_separator(option: str | None, source: str) -> str | None:
    """The character that --separator names."""
    if option is None:
        return None
    separator = _WORDS.get(option.lower(), option)
    if not re.fullmatch(r'[^\w"\r\n\0]', separator) or not separator.isascii():
        raise InputError(
            f"{source}: --separator {option!r} is not usable. Give , or ; or | or tab."
        )
    return separator


def _declared_separator(line: str) -> str | None:
    """The separator of a line such as `sep=;`, which Excel reads."""
    found = _DECLARED.fullmatch(line)
    return found[1] if found and found[1].isascii() and found[1] != "\0" else None


def _find_separator(lines: list[str], source: str, headed: bool = True) -> str:
    """The separator that gives a header and the most rows that match it."""
    best, best_score = None, (False, 0)
    for separator in _SEPARATORS:
        if not (most := max((line.count(separator) for line in lines), default=0)):
            continue
        check_columns(most + 1, source)
        rows = [split_line(line, separator) for line in lines]
        at = (header_row(rows) or 0) if headed else 0
        if len(rows[at]) < 2:
            continue
        named = sum(bool(cell) and not is_value(cell) for cell in rows[at])
        if headed and not named:
            continue
        width = len(rows[at])
        matching = sum(len(r) > 1 and width - 1 <= len(r) and not any(r[width:]) for r in rows[at:])
        if (score := (named > 1 and headed and matching > 1, matching)) > best_score:
            best, best_score = separator, score
    if best is not None:
        return best
    # One column. Where most of its lines have a comma, that is within the cell.
    return ";" if 2 * sum("," in line for line in lines) >= len(lines) - 1 > 0 else ","


def _cut_footer(
    text: Text, separator: str, first_is_value: bool, after: int
) -> tuple[Text, list[str], list[str]]:
    """Returns the text without its closing lines, then the prose and the summaries among them.

    `after` is the number of lines before the first row, none of which is cut.
    """
    skipped = max(text.end - text.start - _TAIL_BYTES, 0) // 4 * 4
    with replace(text, start=text.start + skipped).open() as file:
        lines = list(file)[1 if skipped else after :]
    prose: list[str] = []
    summaries: list[str] = []
    end = text.end
    for i in reversed(range(len(lines))):
        if not is_decoded(lines[i]):
            break
        line = lines[i].rstrip("\r\n")
        first, *rest = split_line(line, separator)
        set_apart = i > 0 and not lines[i - 1].strip(separator + " \r\n")
        if SUMMARY.fullmatch(first):
            summaries.insert(0, line)
        elif any(rest):
            break
        elif first.strip("\x1a"):
            # Two numbers in a row of text may be a reading with the wrong separator.
            is_prose = re.match(r"[^\w\"]*[^\W\d]{2}|[-=*_#]{3}", first) and not re.search(
                r"[,;\t|]\s*[-+]?\d", first
            )
            # A word or two may be what is left of a row that was cut short.
            spoken = len(first.split()) > (1 if first_is_value else 2) or first[0] in "#-=*_"
            if not is_prose or not (set_apart or spoken):
                break
            prose.insert(0, first)
        end -= len(lines[i].encode(text.encoding, "replace"))
    return replace(text, end=end), prose, summaries


@dataclass(frozen=True)
class _Body:
    """The rows of a file whose layout is known.

    Arrow parses each block of regular lines. A block with an irregular one is read line by line,
    since Arrow would let one unclosed quote swallow the rows that follow it.
    """

    text: Text
    layout: Layout
    separator: str
    #: The positions of the columns in use.
    kept: tuple[int, ...]
    #: The numbers of cells that a sound line may have.
    widths: frozenset[int]
    #: Closing lines such as totals, which follow the rows as broken lines.
    summaries: tuple[str, ...]

    @property
    def _names(self) -> list[str]:
        return [self.layout.names[i] for i in self.kept]

    def blocks(self) -> Iterator[pa.Table]:
        """The rows as text. A broken line keeps its place, with its text and cause beside it."""
        yield text_table(self._names, [])
        with self.text.open() as file:
            for _ in range(self.layout.first_row):
                self._line(file)
            while text := file.read(BLOCK_CHARACTERS):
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

    def _broken(self, line: str, cause: str) -> TextRow:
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
            width = len(split_line(first[0], self.separator))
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

        rows: list[TextRow] = []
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
