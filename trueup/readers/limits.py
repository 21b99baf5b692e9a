"""The limits on an input, each far above ordinary use."""

from typing import TextIO

from trueup.errors import InputError

MAX_COLUMNS = 4096
MAX_LINE_CHARACTERS = 1 << 20
MAX_LINES_IN_A_ROW = 100
#: What Arrow can hold of one column of text in one piece.
MAX_TEXT_BYTES = 2 << 30
MAX_DECOMPRESSED_BYTES = 8 << 30
#: Past `EXPANSION_FREE_BYTES`, how many times its own size a gzip file may unpack to.
MAX_EXPANSION = 500
EXPANSION_FREE_BYTES = 64 << 20


def read_line(file: TextIO, source: str) -> str:
    """The next line with its ending, or nothing at the end of the file."""
    line = file.readline(MAX_LINE_CHARACTERS)
    if len(line) == MAX_LINE_CHARACTERS:
        raise long_line(source)
    return line


def long_line(source: str) -> InputError:
    """The refusal of a line, or a JSON record, that is too long."""
    return InputError(
        f"{source}: a line or record is longer than the limit of {MAX_LINE_CHARACTERS:,} "
        "characters. Check that the file is a whole table, with one row to a line or record."
    )


def check_columns(count: int, source: str) -> None:
    """Refuse a table that is too wide."""
    if count > MAX_COLUMNS:
        raise InputError(
            f"{source} has {count:,} columns or more; the limit is {MAX_COLUMNS:,}. "
            "Save the columns that you need, with one row for each time."
        )
