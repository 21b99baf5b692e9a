"""Reading the statements that loggers put above their tables."""

import re
from collections.abc import Callable, Iterable, Sequence

import pyarrow as pa
import pyarrow.compute as pc

from trueup.errors import InputError
from trueup.schemas.columns import BROKEN_LINE, free_name

Rows = list[list[str]]

# Abbreviations with one meaning. PST, CST, AST, BST and IST each name several zones.
_OFFSETS = {
    "EST": "-05:00", "EDT": "-04:00", "MST": "-07:00", "MDT": "-06:00", "PDT": "-07:00",
    "AKST": "-09:00", "AKDT": "-08:00", "HST": "-10:00", "NST": "-03:30", "NDT": "-02:30",
    "WET": "+00:00", "WEST": "+01:00", "CET": "+01:00", "CEST": "+02:00", "EET": "+02:00",
    "EEST": "+03:00", "SAST": "+02:00", "JST": "+09:00", "AWST": "+08:00", "ACST": "+09:30",
    "ACDT": "+10:30", "AEST": "+10:00", "AEDT": "+11:00", "NZST": "+12:00", "NZDT": "+13:00",
}  # fmt: skip


def find_row(rows: Rows, pattern: str, start: int = 0) -> int | None:
    """The first row whose cells, joined by tabs, begin with the pattern in any letter case."""
    begins = re.compile(pattern, re.IGNORECASE).match
    return next((i for i in range(start, len(rows)) if begins("\t".join(rows[i]))), None)


def stated(rows: Rows, key: str) -> str | None:
    """The value of `key: value` or `key = value`, or the filled cell after one holding `key`."""
    pattern = re.compile(rf"(?:{key})\s*(?:[:=]\s*(.*))?", re.IGNORECASE)
    for row in rows:
        filled = [cell for cell in row if cell]
        found = pattern.fullmatch(filled[0]) if filled else None
        if found and (value := found[1] or "".join(filled[1:2])):
            return value
    return None


def column_names(row: Sequence[str]) -> tuple[str, ...]:
    """The row as names, with one made up for each cell that is empty or repeated."""
    names: dict[str, None] = {}
    for position, cell in enumerate(row, 1):
        if not cell or cell in names:
            cell = free_name(f"{cell or 'column'}_{position}", {*row, *names})
        names[cell] = None
    return tuple(names)


def units_in(names: Iterable[str], pattern: str) -> dict[str, str]:
    """Each name's unit, which is the pattern's first group, for the names that have one."""
    return {name: found[1].strip() for name in names if (found := re.search(pattern, name))}


def fixed_zone(statement: str | None) -> str | None:
    """The offset that a statement stands for all year, if there is no doubt of it.

    "(UTC-05:00) Eastern Time" has none: it does not say whether the clock kept summer time.
    """
    words = (statement or "").strip()
    if re.fullmatch(r"UTC|GMT|(\(UTC\) )?Coordinated Universal Time", words, re.IGNORECASE):
        return "UTC"
    if found := re.fullmatch(r"(?:GMT|UTC)? ?([+-])(0?\d|1[0-4])(?::?([0-5]\d))?(?::00)?", words):
        return f"{found[1]}{int(found[2]):02}:{found[3] or '00'}"
    return _OFFSETS.get(words)


def dotted_dayfirst(rows: Rows) -> bool | None:
    """True if the rows start with dates such as 08.05.2013, which no locale writes month first."""
    return True if find_row(rows, r"\d\d?\.\d\d?\.\d{4}") is not None else None


def refuse_second_table(block: pa.Table, before: int, pattern: str) -> None:
    """Stop at a row that starts another table, whose columns or clock may be different."""
    for name in {block.column_names[0], BROKEN_LINE} & set(block.column_names):
        found = pc.match_substring_regex(block[name], pattern, ignore_case=True)
        if (row := pc.index(found, True).as_py()) >= 0:
            raise InputError(
                f"a second header starts at data row {before + row + 1}, and the rows under it may "
                "have other columns or another start time. Save each table as a file of its own."
            )


def one_table(pattern: str) -> Callable[[pa.Table, int], pa.Table]:
    """A layout's `finish` that changes nothing, but refuses a second table."""

    def finish(block: pa.Table, before: int) -> pa.Table:
        refuse_second_table(block, before, pattern)
        return block

    return finish


def with_column(block: pa.Table, name: str, values: pa.Array | pa.ChunkedArray) -> pa.Table:
    """The block with other values in one column."""
    return block.set_column(block.column_names.index(name), name, values)
