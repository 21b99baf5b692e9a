"""Columns as they arrive, turned into text and numbers one cell at a time.

No cell's result depends on its neighbours, so a row reads the same in any batch.
"""

import json
from typing import NamedTuple
from unicodedata import normalize

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

NAME = pa.dictionary(pa.int32(), pa.string())
_NUMBER = r"(?i)^[+-]?((\d+\.?\d*|\.\d+)(e[+-]?\d+)?|inf|infinity|nan)$"
_NO_VALUE = pa.array(
    ["", "nan", "na", "n/a", "n.a.", "-nan", "--", "---", "#n/a", "<na>", "null", "none"]
)

Faults = list[tuple[str, np.ndarray]]
"""Causes, each with the mask of the rows that it applies to."""


class Parsed(NamedTuple):
    """A column's values, and the cells that are null because they could not be read."""

    values: pa.Array
    faults: Faults


def mask(condition: pa.Array | pa.ChunkedArray) -> np.ndarray:
    """A condition as numpy booleans, false where it is unknown."""
    return np.asarray(condition.fill_null(False), dtype=bool)


def blank_out(values: pa.Array, where: pa.Array | np.ndarray) -> pa.Array:
    """The values, null where the condition holds."""
    where = pa.array(where) if isinstance(where, np.ndarray) else where.fill_null(False)
    if not pc.any(where).as_py():
        return values
    return pc.if_else(where, pa.scalar(None, values.type), values)


def plain(column: pa.Array | pa.ChunkedArray) -> pa.Array:
    """The column in one piece, without dictionary encoding."""
    if pa.types.is_dictionary(column.type):
        column = column.cast(column.type.value_type)
    if isinstance(column, pa.ChunkedArray):
        return column.chunk(0) if column.num_chunks == 1 else column.combine_chunks()
    return column


def is_numeric(kind: pa.DataType) -> bool:
    """Whether the type holds numbers."""
    return pa.types.is_floating(kind) or pa.types.is_integer(kind) or pa.types.is_decimal(kind)


def as_text(column: pa.Array | pa.ChunkedArray) -> pa.Array:
    """A column of any type as text: nested values as JSON, undecodable bytes as hexadecimal."""
    values = plain(column)
    try:
        return values.cast(pa.string())
    except (pa.ArrowInvalid, pa.ArrowNotImplementedError):
        return pa.array([_spell(value) for value in values.to_pylist()], pa.string())


def _spell(value: object) -> str | None:
    if value is None:
        return None
    return value.hex() if isinstance(value, bytes) else json.dumps(value, default=str)


def trimmed_text(column: pa.Array | pa.ChunkedArray) -> pa.Array:
    """Text without the spaces around it, null where nothing is left."""
    values = plain(column)
    if pa.types.is_floating(values.type):
        values = blank_out(values, pc.is_nan(values))
    text = pc.utf8_trim_whitespace(as_text(values))
    return blank_out(text, pc.equal(text, ""))


def filled_text(column: pa.Array | pa.ChunkedArray) -> pa.Array:
    """Trimmed text, null also for the usual ways to write "no value" (NaN, NA, null ...)."""
    text = trimmed_text(column)
    return blank_out(text, pc.is_in(pc.ascii_lower(text), _NO_VALUE))


def parse_text(column: pa.ChunkedArray) -> Parsed:
    """Free text, such as a reading's id."""
    return Parsed(trimmed_text(column), [])


def parse_names(column: pa.ChunkedArray) -> Parsed:
    """Text with few distinct values, dictionary-encoded, so that each is trimmed only once."""
    if pa.types.is_dictionary(column.type) and all(
        chunk.dictionary.null_count == 0 for chunk in column.chunks
    ):
        coded = column.cast(pa.dictionary(pa.int32(), column.type.value_type)).combine_chunks()
    else:
        values = plain(column)
        simple = pa.types.is_integer(values.type) or pa.types.is_floating(values.type)
        coded = (values if simple else as_text(values)).dictionary_encode()
    text = trimmed_text(coded.dictionary)
    if not pc.all(pc.string_is_ascii(text), min_count=0).as_py():
        # macOS writes ü as two characters. Both spellings must name the same instrument.
        text = pa.array([t and normalize("NFC", t) for t in text.to_pylist()], text.type)
    names = text.dictionary_encode()
    return Parsed(
        pa.DictionaryArray.from_arrays(names.indices.take(coded.indices), names.dictionary), []
    )


def repeated_name(name: str, rows: int) -> pa.Array:
    """One name for every row."""
    return pa.DictionaryArray.from_arrays(np.zeros(rows, np.int32), pa.array([name], pa.string()))


def parse_numbers(column: pa.Array | pa.ChunkedArray) -> Parsed:
    """float64, null where the cell is empty or NaN. Infinities are kept."""
    values = plain(column)
    faults: Faults = []
    if pa.types.is_floating(values.type) or pa.types.is_integer(values.type):
        numbers = values.cast(pa.float64(), safe=False)
    else:
        # Decimals too go by way of text: Arrow's direct cast is not correctly rounded.
        text = as_text(values)
        try:
            numbers = text.cast(pa.float64())
        except pa.ArrowInvalid:
            text = filled_text(text)
            unreadable = mask(pc.invert(pc.match_substring_regex(text, _NUMBER)))
            numbers = blank_out(text, unreadable).cast(pa.float64())
            if unreadable.any():
                faults.append(("is not a number", unreadable))
    return Parsed(blank_out(numbers, pc.is_nan(numbers)), faults)
