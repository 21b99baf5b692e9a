"""Columns as they arrive, turned into text and numbers one cell at a time.

No cell's result depends on its neighbours, so a row reads the same in any batch.
"""

import json
from contextlib import suppress
from functools import lru_cache
from typing import NamedTuple
from unicodedata import normalize

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from trueup.schemas.columns import MAX_NAME, name_fault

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


@lru_cache(16)
def nulls(length: int, kind: pa.DataType) -> pa.Array:
    """An empty column. It takes as much memory as a full one, so columns and batches share it."""
    return pa.nulls(length, kind)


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
    if pa.types.is_duration(values.type):  # The bare count depends on how the column was stored.
        return pc.binary_join_element_wise(values.cast(pa.string()), values.type.unit, " ")
    if values.type != pa.uuid():  # Its bytes may happen to be valid text.
        with suppress(pa.ArrowInvalid, pa.ArrowNotImplementedError):
            return values.cast(pa.string())
    return pa.array([_spell(value) for value in values.to_pylist()], pa.string())


def _spell(value: object) -> str | None:
    if value is None:
        return None
    if isinstance(value, bytes):
        try:
            return value.decode()
        except UnicodeDecodeError:
            return value.hex()
    return json.dumps(value, default=str) if isinstance(value, list | dict) else str(value)


def trimmed_text(column: pa.Array | pa.ChunkedArray) -> pa.Array:
    """Text without the spaces around it, null where nothing is left."""
    values = plain(column)
    if pa.types.is_floating(values.type):
        values = _spell_floats(values)
    text = pc.utf8_trim_whitespace(as_text(values))
    return blank_out(text, pc.equal(text, ""))


def _spell_floats(values: pa.Array) -> pa.Array:
    """pandas makes floats of ids with gaps, and Arrow would spell 12345678901 with an exponent."""
    numbers = values.cast(pa.float64())
    whole = pc.and_(pc.equal(pc.floor(numbers), numbers), pc.less(pc.abs(numbers), 2.0**53))
    digits = pc.if_else(whole, numbers, 0.0).cast(pa.int64()).cast(pa.string())
    return blank_out(pc.if_else(whole, digits, as_text(values)), pc.is_nan(numbers))


def filled_text(column: pa.Array | pa.ChunkedArray) -> pa.Array:
    """Trimmed text, null also for the usual ways to write "no value" (NaN, NA, null ...)."""
    text = trimmed_text(column)
    return blank_out(text, pc.is_in(pc.ascii_lower(text), _NO_VALUE))


def parse_names(column: pa.ChunkedArray) -> pa.Array:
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
    return pa.DictionaryArray.from_arrays(names.indices.take(coded.indices), names.dictionary)


def fit_to_keep(values: pa.Array) -> Parsed:
    """Names or ids, less those with a `name_fault`."""
    coded = pa.types.is_dictionary(values.type)
    text = values.dictionary if coded else values
    data, longest = text.buffers()[2], pc.max(pc.binary_length(text)).as_py()
    if not longest or (longest <= MAX_NAME and np.frombuffer(data, np.uint8).all()):
        return Parsed(values, [])
    causes = pa.array([cell and name_fault(cell) for cell in text.to_pylist()], pa.string())
    causes = causes.take(values.indices) if coded else causes
    kept = blank_out(plain(values), causes.is_valid())
    faults = [(c, mask(pc.equal(causes, c))) for c in causes.drop_null().unique().to_pylist()]
    return Parsed(kept.dictionary_encode() if coded else kept, faults)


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
