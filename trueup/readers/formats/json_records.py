"""JSON lines, a JSON array of objects, or an object that holds one such array; all streamed.

Numbers keep their own spelling, as text, and so pass through the same checks as CSV's.
"""

import json
import re
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple, TextIO

import pyarrow as pa

from trueup.errors import InputError
from trueup.readers.encoding import Text, find_text, glimpse, is_decoded, shown
from trueup.readers.layout import Details, Opened, TextRow, text_table
from trueup.readers.limits import MAX_LINE_CHARACTERS, check_columns, long_line, read_line
from trueup.readers.options import ReadOptions
from trueup.schemas.columns import BROKEN, refuse_repeats

_BLOCK_CELLS = 200_000
_BLOCK_CHARACTERS = 1 << 22
_COMMENTS = ("#", "//")
_SPACE = re.compile(r"\s*")
# Objects come as tuples of pairs, so that a repeated key is seen.
_DECODER = json.JSONDecoder(
    parse_float=str, parse_int=str, parse_constant=str, object_pairs_hook=tuple
)
#: Beside the array, these apply to every record that does not have its own.
_SHARED = ("instrument_id", "quantity", "unit")


class _Record(NamedTuple):
    cells: dict[str, str | None]
    text: str
    cause: str | None = None


def recognises(path: Path, head: bytes) -> bool:
    """Text that opens an object or an array of them; `[Header]` is a logger's."""
    start = "".join(_filled_lines(glimpse(head)))
    return re.match(r'\{\s*["}]|\[\s*[{\[\]]', start) is not None


def _filled_lines(text: str) -> Iterator[str]:
    """The lines that are neither blank nor comments, whatever ends them."""
    lines = (found[0].strip() for found in re.finditer(r"[^\r\n]+", text))
    return (line for line in lines if line and not line.startswith(_COMMENTS))


def open_json(path: Path, options: ReadOptions) -> Opened:
    """The file is read through once to find its columns, since any record may bring a new one."""
    text = find_text(path, options.encoding)
    by_line = _is_lines(text)
    beside: dict[str, str] = {}

    def records() -> Iterator[_Record]:
        with text.open() as file:
            yield from _lines(file, path) if by_line else _Document(file, path).records(beside)

    found: dict[str, str | None] = {}
    for record in records():
        found.update(record.cells)
        check_columns(len(found), str(path))
    if not found:
        raise InputError(
            f'{path} holds no records that can be read. Each row is an object: {{"reading": 1.5}}.'
        )
    shared = {name: beside[name] for name in _SHARED if name in beside}
    names = list(found | shared)
    refuse_repeats(str(path), [*names, *BROKEN])

    def blocks() -> Iterator[pa.Table]:
        rows: list[TextRow] = []
        size = 0
        for cells, raw, cause in records():
            if cause:
                rows.append([*[None] * len(names), shown(raw).replace("\0", "\\x00"), cause])
            else:
                rows.append([*map((shared | cells).get, names), None, None])
            size += len(raw)
            if len(rows) * len(names) >= _BLOCK_CELLS or size >= _BLOCK_CHARACTERS:
                yield text_table(names, rows)
                rows, size = [], 0
        yield text_table(names, rows)

    details: Details = {"format": "jsonl" if by_line else "json", "encoding": text.encoding}
    if beside:
        details["preamble"] = [f"{key}: {value}"[:200] for key, value in beside.items()][:100]
    return Opened(blocks, details=details, notices=text.notices)


def is_document(path: Path, head: bytes, encoding: str | None) -> bool:
    """Whether the file is surely one JSON document, which cannot be read a line at a time."""
    return recognises(path, head) and _is_lines(find_text(path, encoding)) is False


def _is_lines(text: Text) -> bool | None:
    """Whether one of the first two lines is a whole record, not part of a larger document.

    None if there is but one unfinished line, which may become either.
    """
    with text.open() as file:
        lines = list(islice(_filled_lines(file.read(MAX_LINE_CHARACTERS)), 2))
    if not lines or lines[0].startswith("["):
        return False
    for line in lines:
        try:
            value = _DECODER.decode(line)
        except (ValueError, RecursionError):
            if line.endswith(("[", "{")):
                return False
            continue
        if isinstance(value, tuple):
            holds = any(isinstance(v, list) and v and isinstance(v[0], tuple) for _, v in value)
            return len(lines) > 1 or not holds
    return False if len(lines) > 1 else None


def _lines(file: TextIO, path: Path) -> Iterator[_Record]:
    while line := read_line(file, str(path)):
        if (line := line.strip()) and not line.startswith(_COMMENTS):
            try:
                yield _record(_DECODER.decode(line), line)
            except (ValueError, RecursionError):
                yield _Record({}, line, "the line is not valid JSON")


def _record(value: Any, text: str) -> _Record:
    if not isinstance(value, tuple):
        return _Record({}, text, "the record is not a JSON object")
    try:
        pairs = list(_flat(value, ""))
    except RecursionError:
        return _Record({}, text, "the record is nested too deeply")
    if len(cells := dict(pairs)) < len(pairs):
        return _Record({}, text, "the record has a key twice")
    if not is_decoded(
        "".join(key + (cell or "") for key, cell in pairs) if "\\u" in text else text
    ):
        return _Record({}, text, "the record has characters that are not valid (see --encoding)")
    return _Record(cells, text) if is_decoded(text) else _Record({}, text, "the record is damaged")


def _flat(pairs: tuple[tuple[str, Any], ...], prefix: str) -> Iterator[tuple[str, str | None]]:
    for key, value in pairs:
        if isinstance(value, tuple):
            yield from _flat(value, f"{prefix}{key}.")
        elif value is None or isinstance(value, str):
            yield prefix + key, value or None
        else:
            yield prefix + key, json.dumps(value)


class _Document:
    """Walks one JSON document, holding little more than a record of it."""

    def __init__(self, file: TextIO, path: Path) -> None:
        self._file, self._path = file, path
        self._text, self._at, self._lines = "", 0, 1

    def records(self, beside: dict[str, str]) -> Iterator[_Record]:
        """The records; the plain values of an enclosing object go into `beside`."""
        while self._peek():
            if self._peek() == "[":
                yield from (_record(*self._value()) for _ in self._items("[", "]"))
            else:
                yield from self._holder(beside)
            if self._peek():
                raise self._fault("there is more after the end of the document")

    def _holder(self, beside: dict[str, str]) -> Iterator[_Record]:
        holder = None
        for _ in self._items("{", "}"):
            key = shown(str(self._value()[0]))
            self._take(":")
            if self._peek() != "[":
                value, raw = self._value()
                if value is not None:
                    beside[key] = shown(value if isinstance(value, str) else raw)
                continue
            for position, _ in enumerate(self._items("[", "]")):
                value, raw = self._value()
                if isinstance(value, tuple) and holder != key:
                    if holder is not None or position:
                        raise InputError(
                            f"{self._path}: it is not clear that {key!r} holds the rows. "
                            "Save one array, of objects only."
                        )
                    holder = key
                if holder == key:
                    yield _record(value, raw)

    def _items(self, opening: str, closing: str) -> Iterator[None]:
        self._take(opening)
        while self._peek() != closing:
            yield
            if self._peek() != closing:
                self._take(",")
        self._take(closing)

    def _peek(self) -> str:
        """The next character that is not a space, with a record's worth of text behind it."""
        while True:
            if len(self._text) - self._at < MAX_LINE_CHARACTERS and (
                more := self._file.read(2 * MAX_LINE_CHARACTERS)
            ):
                self._lines += self._text.count("\n", 0, self._at)
                self._text, self._at = self._text[self._at :] + more, 0
            space = _SPACE.match(self._text, self._at)
            if space is None or space.end() == self._at:
                return self._text[self._at : self._at + 1]
            self._at = space.end()

    def _take(self, expected: str) -> None:
        if self._peek() != expected:
            raise self._fault(f"{expected!r} was expected")
        self._at += 1

    def _value(self) -> tuple[Any, str]:
        self._peek()
        start = self._at
        try:
            value, self._at = _DECODER.raw_decode(self._text, start)
        except json.JSONDecodeError as error:
            raise self._fault(
                f"{error.msg}, or a record is past the limit of {MAX_LINE_CHARACTERS:,} characters"
            ) from None
        except RecursionError:
            raise self._fault("it is nested too deeply") from None
        if self._at - start >= MAX_LINE_CHARACTERS:
            raise long_line(str(self._path))
        return value, self._text[start : self._at]

    def _fault(self, cause: str) -> InputError:
        line = self._lines + self._text.count("\n", 0, self._at)
        return InputError(
            f"{self._path}, line {line}: this is not valid JSON ({cause}). "
            "If the file was copied only in part, get it again from its source."
        )
