"""Decimal commas and thousands marks in columns of text.

`1,5` and `1.234,5` can be read one way only. `1,234` and `1.234` cannot: they follow the other
numbers of their column, else of their file, and are refused where those do not settle it.
"""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import pyarrow as pa
import pyarrow.compute as pc

from trueup.errors import InputError
from trueup.readers.layout import with_column
from trueup.schemas.columns import BROKEN, BROKEN_CAUSE, BROKEN_LINE

_OTHER = {".": ",", ",": "."}
_WORDS = {"point": ".", "dot": ".", "comma": ","}
_LABEL = re.compile(r"(.*[\W_])?id|instrument|quantity|series|unit", re.IGNORECASE)
_NUMERIC = r"^\s*[-+\x{2212}]?[.,]?\d[\d.,' \x{a0}\x{202f}]*([eE][-+]?\d+)?\s*$"
_SAMPLE_ROWS = 2000


def _decimal(mark: str) -> str:
    return rf"^\s*[-+]?\d*[{mark}]\d+([eE][-+]?\d+)?\s*$"


def _ambiguous(mark: str) -> str:
    return rf"^\s*[-+]?[1-9]\d{{0,2}}[{mark}]\d{{3}}\s*$"


def _grouping(mark: str) -> str:
    return rf"[{_OTHER[mark]}' \x{{a0}}\x{{202f}}]"


def _grouped(mark: str, fraction: str = "") -> str:
    return rf"^\s*[-+]?[1-9]\d{{0,2}}({_grouping(mark)}\d{{3}})+([{mark}]\d+){fraction}\s*$"


def _matches(cells: pa.Array, pattern: str) -> pa.Array:
    return pc.match_substring_regex(cells, pattern).fill_null(False)


def _certain(cells: pa.Array, mark: str) -> pa.Array:
    return pc.and_not(_matches(cells, _decimal(mark)), _matches(cells, _ambiguous(mark)))


def _holds(cells: pa.Array, mark: str) -> bool:
    """A search of the raw bytes, which keeps clean columns cheap."""
    data = cells.buffers()[2]
    return data is not None and mark.encode() in data.to_pybytes()


@dataclass(frozen=True)
class Decimals:
    """The file's decimal mark, each numeric column's, and the columns with thousands marks."""

    mark: str
    columns: Mapping[str, str]
    grouped: frozenset[str]
    notices: tuple[str, ...] = ()

    def apply(self, table: pa.Table, separator: str) -> pa.Table:
        """The block with decimal points; a row with a number in doubt becomes a broken line."""
        given, causes = table, None
        for name, mark in self.columns.items():
            cells = table[name].combine_chunks()
            if _holds(cells, "\N{MINUS SIGN}"):
                cells = pc.replace_substring_regex(cells, r"^\x{2212}(\d)", r"-\1")
                table = with_column(table, name, cells)
            grouped = name in self.grouped
            if not (grouped or _holds(cells, ",") or (mark == "," and _holds(cells, "."))):
                continue
            if grouped:
                bare = pc.replace_substring_regex(cells, _grouping(mark), "")
                cells = pc.if_else(_matches(cells, _grouped(mark, "?")), bare, cells)
            if _holds(cells, _OTHER[mark]):
                doubtful = _matches(cells, _ambiguous(_OTHER[mark]))
                if pc.any(doubtful).as_py():
                    cause = f"{name} may have a thousands mark; settle it with --decimal"
                    causes = pc.if_else(
                        doubtful, cause, table[BROKEN_CAUSE] if causes is None else causes
                    )
            if mark == ",":
                pointed = pc.replace_substring(cells, ",", ".")
                cells = pc.if_else(_matches(cells, _decimal(",")), pointed, cells)
            table = with_column(table, name, cells)
        if causes is None:
            return table
        names = [name for name in table.column_names if name not in BROKEN]
        lines = pc.binary_join_element_wise(
            *(given[name] for name in names), separator, null_handling="replace"
        )
        broken = pc.is_valid(causes)
        none = pa.scalar(None, pa.string())
        columns = {name: pc.if_else(broken, none, table[name]) for name in names}
        columns[BROKEN_LINE] = pc.coalesce(table[BROKEN_LINE], pc.if_else(broken, lines, none))
        return pa.table(columns | {BROKEN_CAUSE: causes})


def find_decimals(
    blocks: Iterable[pa.Table], separator: str, option: str | None, stated: str | None, source: str
) -> Decimals:
    """Settle the marks, reading only until a number shows them. `stated` is a logger's mark."""
    if option is not None and (option := _WORDS.get(option.lower(), option)) not in _OTHER:
        raise InputError(f"{source}: --decimal must be a point or a comma, not {option!r}.")
    seen: dict[str, set[str]] = {}
    grouped: set[str] = set()
    doubts: dict[str, tuple[str, str]] = {}
    for block in blocks:
        for name in block.column_names:
            if name in BROKEN or _LABEL.fullmatch(name):
                continue
            cells = block[name].drop_null()[:_SAMPLE_ROWS].combine_chunks()
            cells = cells.filter(_matches(cells, r"\d"))
            if 2 * _matches(cells, _NUMERIC).true_count < len(cells):
                continue
            marks = seen.setdefault(name, set())
            for mark in filter(lambda m: _holds(cells, m), _OTHER):
                if _matches(cells, _grouped(mark)).true_count:
                    grouped.add(name)
                    marks.add(mark)
                if _certain(cells, mark).true_count:
                    marks.add(mark)
                if len(found := cells.filter(_matches(cells, _ambiguous(mark)))):
                    doubts.setdefault(mark, (name, found[0].as_py()))
        plain_csv = separator == "," and "," not in doubts
        if len(block) and (option or stated or plain_csv or any(seen.values())):
            break
    if option:
        return Decimals(option, dict.fromkeys(seen, option), frozenset(seen))
    shown = {stated} if stated else set().union(*seen.values())
    notices = [
        f"Column {name!r} has thousands marks, which were removed." for name in sorted(grouped)
    ]
    if not shown and doubts:
        name, cell = doubts.get(",") or doubts["."]
        doubt = f"{cell!r} in column {name!r} may have a decimal mark or a thousands mark"
        if "," in doubts or separator == ";":
            raise InputError(
                f"{source}: {doubt}, and no other number shows which. "
                "Give the decimal mark: --decimal . or --decimal ,"
            )
        if separator != ",":
            notices.append(f"{doubt}. It was read as a decimal; --decimal settles it.")
    mark = "," if shown == {","} else "."
    columns = {name: min(marks) if len(marks) == 1 else mark for name, marks in seen.items()}
    if len(shown) > 1:
        notices.append(
            "Both decimal points and decimal commas were found; each column has its own."
        )
    return Decimals(mark, columns, frozenset(grouped), tuple(notices))
