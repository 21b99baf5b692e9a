"""Finding the column names among the first rows of a text file or a sheet."""

import re
from collections import Counter
from collections.abc import Sequence

from trueup.errors import InputError
from trueup.readers.layout import Hints, Layout, Rows
from trueup.readers.names import folded, split_unit
from trueup.schemas.columns import BROKEN, free_name, refuse_repeats

_VALUE = re.compile(
    r"[-+\u2212]?[.,]?\d[\d\s.,:/'+TZ-]*([eE][-+]?\d+|[AaPp][Mm]|UTC|GMT)?"
    r"|\d{1,2}[- ][A-Za-z]{3,9}[- ]\d{2,4}.*|[A-Za-z]{3,9} \d{1,2}, \d{4}.*"
)
_USUAL_NAME = re.compile(
    r"(u.)?(reading|reference|ref|time.?stamp|date.?time|time|date|value|quantity"
    r"|(instrument|sensor)(.?id)?)( ?[(\[].*)?",
    re.IGNORECASE,
)
_SYMBOL = (
    r"([kMhdcmµμun]?(g|m|s|V|A|W|Pa|bar|[lL]|S|Hz|N|J|mol|Ω|[Oo]hms?)|K|[°º] ?[CF]?|deg ?[CF]?|C|F"
    r"|pp[mbt]v?|%( ?RH)?|‰|psi|[mi][mn]Hg|h|min|lux|lx|NTU|pH|dB|counts?|ft|in|mph)\^?-?[23²³]?"
)
_UNIT = re.compile(rf"{_SYMBOL}([ /*·]{_SYMBOL})*|\[.*\]|\(.*\)")
_NO_UNIT = re.compile(r"-*|\[-?\]|\(-?\)|#? ?units?:?|text|utc|local|iso.?8601|[ymdhs:/. tz-]{5,}")
#: The first cell of a closing row that sums up the rows above it.
SUMMARY = re.compile(
    r"((grand )?totals?|sum|mean|average|avg|median|min(imum)?|max(imum)?|count|std ?dev):?",
    re.IGNORECASE,
)


def is_value(cell: str) -> bool:
    """Whether the cell looks like a number, a date or a time."""
    return _VALUE.fullmatch(cell.strip()) is not None


def find_layout(rows: Rows, source: str, named: Sequence[str]) -> Layout:
    """The names, below any title or preamble, and the first row, below any row of units.

    There is a name for each cell of the header row; an empty cell's is like `column_3`.
    """
    rows = [[cell.strip() for cell in row] for row in rows]
    at = header_row(rows, named)
    if at is None:
        raise InputError(f"{source} is empty. It needs a line of column names, then the rows.")
    names = [name or free_name(f"column_{i}", rows[at]) for i, name in enumerate(rows[at], 1)]
    refuse_repeats(source, [*names, *BROKEN])
    below = next((i for i in range(at + 1, len(rows)) if any(rows[i])), None)
    if below is not None and _states_units(rows[below], rows[below + 1 :]):
        units = {
            name: cell[1:-1].strip() if cell[0] in "[(" else cell
            for name, cell in zip(names, rows[below], strict=False)
            if _UNIT.fullmatch(cell) and not _NO_UNIT.fullmatch(cell.lower())
        }
        return Layout("csv", tuple(names), below + 1, Hints(units=units))
    return Layout("csv", tuple(names), at + 1)


def header_row(rows: Rows, named: Sequence[str] = ()) -> int | None:
    """The position of the names among rows of stripped cells; None if all are empty.

    Where the likeliest row has none of the `named` columns, it is the row with most of them.
    """
    at, wanted = _likeliest(rows), {folded(name) for name in named} - {""}
    if at is None or not wanted:
        return at

    def matches(i: int) -> int:
        cells = (cell for cell in rows[i] if cell and not is_value(cell))
        return len(wanted & {folded(name) for c in cells for name in (c, split_unit(c)[0])})

    if matches(at):
        return at
    # A row with values is a fact in a preamble, or data with a label.
    return max([at, *(i for i, row in enumerate(rows) if "9" not in _shape(row))], key=matches)


def _likeliest(rows: Rows) -> int | None:
    """The row that looks most like names, of those above the first that is shaped like the data."""
    shapes = [_shape(row) for row in rows]
    filled = [i for i, shape in enumerate(shapes) if shape]
    if not filled:
        return None
    with_values = [shape for shape in shapes if "9" in shape] or [shapes[filled[0]]]
    # The usual shape of a data row. Only the later half counts, as a long preamble has values too.
    body = Counter(reversed(with_values[len(with_values) // 2 :])).most_common(1)[0][0]
    width = _count(body)
    best, best_score = None, (0, 0)
    for i in filled:
        count = _count(shapes[i])
        # Nothing at or below a row of data is the header; "Serial,1234" may not be one.
        if shapes[i] == body and "9" in body and body != "a9":
            break
        if best is not None and shapes[i][0] == "9" and count >= width:
            break
        if count == 2 and rows[i][0].endswith(":") and not any(c[-1:] == ":" for c in rows[i][1:]):
            continue  # Such as "Analyst:" and a name.
        usual = sum(_USUAL_NAME.fullmatch(cell) is not None for cell in rows[i])
        if "9" in shapes[i] and (count <= 2 or not usual):
            continue
        if not usual and (count < min(2, width) or 2 * count < width):
            continue
        score = (usual if count > 1 or width == 1 else 0, min(count, width))
        if "9" in shapes[i]:  # Instruments may be named by numbers, but so may a preamble's facts.
            score = (0, 1)
        after_gap = i > 0 and not shapes[i - 1] and not usual and "9" in body and body != "a9"
        if score > best_score or (score == best_score and after_gap and count >= width):
            best, best_score = i, score
    if best is not None:
        return best
    return next((i for i in filled if _count(shapes[i]) >= min(2, width)), filled[0])


def _shape(row: list[str]) -> str:
    """A character for each cell up to the last filled: 9 for a value, a for words, or a space."""
    return "".join("9" if is_value(cell) else "a" if cell else " " for cell in row).rstrip()


def _count(shape: str) -> int:
    return len(shape) - shape.count(" ")


def _states_units(row: list[str], below: Rows) -> bool:
    """Whether this row, which follows the names, gives their units.

    Only known spellings count. Any other row is data, and is quarantined if it is bad.
    """
    stated = [i for i, cell in enumerate(row) if not _NO_UNIT.fullmatch(cell.lower())]
    return (
        bool(stated)
        and all(_UNIT.fullmatch(row[i]) for i in stated)
        # "A" or "m" above a column of words is a label.
        and all(
            not below or any(i < len(r) and is_value(r[i]) for r in below[:50])
            for i in stated
            if row[i].isalnum() and len(row[i]) < 3
        )
    )
