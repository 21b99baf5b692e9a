"""CSV and its relatives: settles a file's encoding, layout and decimal mark, then streams it."""

from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pyarrow as pa

from trueup.errors import InputError
from trueup.readers import loggers
from trueup.readers.layout import Layout, Opened
from trueup.readers.limits import check_columns, read_line
from trueup.readers.options import ReadOptions, value_columns
from trueup.readers.text import dialect
from trueup.readers.text.decimals import find_decimals
from trueup.readers.text.encoding import Text, find_text, glimpse, is_decoded, shown
from trueup.readers.text.header import find_layout, header_row, is_value
from trueup.readers.text.rows import Rows

BLOCK_CHARACTERS = 1 << 20
_HEAD_LINES = 400
_HEAD_CHARACTERS = 1 << 19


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
    sample = [dialect.split(line, separator) for line in lines[layout.first_row :]]
    last_named = max(set(range(len(layout.names))) - set(unnamed), default=0)
    sample = [row for row in sample if any(row) and len(row) > last_named]
    empty = {i for i in unnamed if not any(i < len(row) and row[i] for row in sample)}
    kept = tuple(i for i in range(len(layout.names)) if i not in empty)
    footer: list[str] = []
    summaries: list[str] = []
    if layout.kind == "csv" and len(kept) > 1:
        first_is_value = 2 * sum(is_value(row[0]) for row in sample) >= len(sample)
        text, footer, summaries = dialect.cut_footer(
            text, separator, first_is_value, layout.first_row
        )
    # Only the file's habit excuses a trailing separator: alone, it may be a shifted row.
    usual = Counter(map(len, sample)).most_common(1)[0][0] if sample else 0
    check_columns(usual, source)
    widths = frozenset(w for w in (len(layout.names), kept[-1] + 1, usual) if w > kept[-1])
    rows = Rows(text, layout, separator, kept, widths, tuple(summaries), BLOCK_CHARACTERS)
    decimals = find_decimals(rows.blocks(), separator, options.decimal, layout.decimal, source)

    def blocks() -> Iterator[pa.Table]:
        before = 0
        for block in rows.blocks():
            block = decimals.apply(block, separator)
            yield layout.finish(block, before) if layout.finish else block
            before += len(block)

    details: dict[str, Any] = {
        "format": layout.kind,
        "encoding": text.encoding,
        "separator": separator,
        "decimal": decimals.mark,
    }
    for key, dropped in (("preamble", above), ("footer", footer)):
        if dropped:
            details[key] = [shown(line).replace("\0", "")[:200] for line in dropped]
    return Opened(blocks, layout.hints, details, (*text.notices, *decimals.notices))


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
    separator = dialect.given_separator(options.separator, source)
    if lines and (layout := loggers.recognise(lines)) is not None:
        data = [x for x in lines[layout.first_row :] if x and not x.startswith(layout.notes)]
        separator = separator or layout.separator or dialect.find_separator(data, source, False)
        return layout, separator, [], []
    if lines and (declared := dialect.declared_separator(lines[0])):
        separator, lines = separator or declared, ["", *lines[1:]]
    separator = separator or dialect.find_separator(lines, source)
    rows = [dialect.split(line, separator) for line in lines]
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
