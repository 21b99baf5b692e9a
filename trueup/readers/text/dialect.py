"""How a text file's lines divide into cells, and which lines are not part of its table."""

import csv
import re
from dataclasses import replace

from trueup.errors import InputError
from trueup.readers.limits import check_columns
from trueup.readers.text.encoding import Text, is_decoded
from trueup.readers.text.header import header_row, is_value

# A comma is last, so it loses a tie: it is the one that also turns up within cells.
SEPARATORS = ("\t", ";", "|", ",")
_WORDS = {"tab": "\t", "\\t": "\t", "comma": ",", "semicolon": ";", "pipe": "|", "space": " "}
_DECLARED = re.compile(r'"?sep=([^\w"])"?[,;\t]*', re.IGNORECASE)
SUMMARY = re.compile(
    r"((grand )?totals?|sum|mean|average|avg|median|min(imum)?|max(imum)?|count|std ?dev):?",
    re.IGNORECASE,
)
_TAIL_BYTES = 8192


def split(line: str, separator: str) -> list[str]:
    """The stripped cells of one line."""
    cells = line.split(separator)
    if '"' in line:
        try:
            cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
        except csv.Error:
            cells = line.split(separator)
    return [cell.strip() for cell in cells]


def given_separator(option: str | None, source: str) -> str | None:
    """The character that --separator names."""
    if option is None:
        return None
    separator = _WORDS.get(option.lower(), option)
    if not re.fullmatch(r'[^\w"\r\n\0]', separator) or not separator.isascii():
        raise InputError(
            f"{source}: --separator {option!r} is not usable. Give , or ; or | or tab."
        )
    return separator


def declared_separator(line: str) -> str | None:
    """The separator of a line such as `sep=;`, which Excel reads."""
    found = _DECLARED.fullmatch(line)
    return found[1] if found and found[1].isascii() and found[1] != "\0" else None


def find_separator(lines: list[str], source: str, headed: bool = True) -> str:
    """The separator that gives a header and the most rows that match it."""
    best, best_score = None, (False, 0)
    for separator in SEPARATORS:
        if not (most := max((line.count(separator) for line in lines), default=0)):
            continue
        check_columns(most + 1, source)
        rows = [split(line, separator) for line in lines]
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


def cut_footer(
    text: Text, separator: str, first_is_value: bool, after: int
) -> tuple[Text, list[str], list[str]]:
    """The text less its closing lines; those that are prose; and those that are summaries.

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
        first, *rest = split(line, separator)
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
