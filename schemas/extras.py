"""The columns that trueup has no name for: covariates (numbers) and labels (text).

A feed's cells are stored one by one, with no regard to the rest of their column, because a live
reading comes with no column to judge by. A column is given a role only when it is shown.
"""

import re
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import ArrayLike

from trueup.schemas.cells import (
    as_text,
    blank_out,
    filled_text,
    is_numeric,
    mask,
    nulls,
    parse_numbers,
    plain,
    trimmed_text,
)

COVARIATE, LABEL = b"covariate", b"label"
ROLE = b"trueup.role"
"""The key, in a field's metadata, under which a reader fixes a column's role for a whole file."""
#: The two columns in which a stored reading keeps its extra cells, and their types.
NESTED = ("covariates", "labels")
NUMBER_MAP, TEXT_MAP = pa.map_(pa.string(), pa.float64()), pa.map_(pa.string(), pa.string())

#: How many cells decide a column's role in one input, and in stored rows from many.
_SAMPLE, _STORED_SAMPLE = 1000, 100_000
# As floats these would lose their leading zeros or last digits.
_CODE = r"^(0\d+|[+-]?\d{16,})$"
# Sample 1.10 is not sample 1.1. Alone, "no" is nitric oxide, and "PID" is a sensor.
_NAMES_THINGS = re.compile(
    r"(?i:(.*[\W_])?(id|name|barcode)|(sample|serial|lot|batch)[\W_]*(id|name|no|nr|number|code)?)"
    r"\W*|.*[a-z]I[Dd]"
)
#: Whether a column is named like an id, so that its cells are text whatever they look like.
names_things = _NAMES_THINGS.fullmatch


class Extras(NamedTuple):
    """One table's extra columns. `strays` holds the text of covariates' unreadable cells."""

    covariates: dict[str, pa.Array]
    labels: dict[str, pa.Array]
    strays: dict[str, pa.Array]


def decide_roles(
    tables: Iterable[pa.Table], names: Iterable[str], size: int = _SAMPLE
) -> dict[str, bytes]:
    """Each named column's role, from its name, its type or else its first `size` filled cells.

    `tables` are consecutive parts of one input, and are read only as far as needed.
    """
    samples = {name: pa.array([], pa.string()) for name in names}
    roles = {name: LABEL for name in samples if names_things(name)}
    samples = {name: sample for name, sample in samples.items() if name not in roles}
    for table in tables if samples else ():
        for name in list(samples):
            column = table[name]
            if pa.types.is_floating(column.type) or pa.types.is_decimal(column.type):
                roles[name] = COVARIATE
                del samples[name]
                continue
            for start in range(0, len(column), 10 * size):
                cells = filled_text(column[start : start + 10 * size]).drop_null()
                samples[name] = pa.concat_arrays([samples[name], cells])[:size]
                if len(samples[name]) == size:
                    roles[name] = _role(samples.pop(name))
                    break
        if not samples:
            break
    return roles | {name: _role(sample) for name, sample in samples.items()}


def _role(sample: pa.Array) -> bytes:
    numbers = sample.filter(parse_numbers(sample).values.is_valid())
    whole = mask(pc.match_substring_regex(numbers, r"^[+-]?\d+$")).all()
    codes = whole and mask(pc.match_substring_regex(numbers, _CODE)).any()
    return COVARIATE if 2 * len(numbers) >= len(sample) and not codes else LABEL


def split_extras(raw: pa.Table, names: list[str]) -> Extras:
    """The named columns as covariates and labels, in the roles that a reader gave them, if any."""
    roles = _roles(raw, names)
    extras = Extras({}, {}, {})
    for name in names:
        if roles[name] == LABEL:
            extras.labels[name] = _label(raw[name])
            continue
        extras.covariates[name], faults = parse_numbers(raw[name])
        for _, unreadable in faults:
            extras.strays[name] = blank_out(as_text(raw[name]), ~unreadable)
    return extras


def _roles(raw: pa.Table, names: list[str]) -> dict[str, bytes | None]:
    roles = {name: (raw.schema.field(name).metadata or {}).get(ROLE) for name in names}
    return roles | decide_roles([raw], [name for name in names if roles[name] is None])


def _label(column: pa.Array | pa.ChunkedArray) -> pa.Array:
    text = (trimmed_text if pa.types.is_floating(column.type) else as_text)(column)
    return blank_out(text, pc.equal(text, ""))


def stray_notices(extras: Extras, source: str, input_rows: ArrayLike) -> list[str]:
    """One notice for each covariate with cells that are not numbers."""
    notices = []
    for name, text in extras.strays.items():
        rows = np.flatnonzero(mask(text.is_valid()))
        numbers = np.unique(np.asarray(input_rows)[rows])
        notices.append(
            f"{source}: {len(numbers)} cell(s) of column {name!r} are not numbers and count as "
            f"missing; the first is {text[rows[0]].as_py()!r} in row {numbers[0]}."
        )
    return notices


def nest_cells(
    raw: pa.Table, names: list[str], readings: Mapping[str, pa.Array]
) -> tuple[dict[str, pa.Array], Extras]:
    """The named columns, and the parsed `readings`, as a map of numbers and a map of text a row.

    A cell that is a number, or stands for no value, is among the numbers. Its text is kept too,
    unless the number gives it back exactly. A column named like an id has text alone.
    Also returned are the columns that are mostly numbers, which the caller looks over for notices.
    """
    every = np.ones(len(raw), bool)
    numbers = {name: (values, every) for name, values in readings.items()}
    texts, roles, extras = {}, _roles(raw, names), Extras({}, {}, {})
    for name in names:
        column = plain(raw[name])
        if names_things(name):
            texts[name] = _label(column), every
            continue
        if _holds_plain_numbers(column):
            values, is_word = parse_numbers(column).values, ~every
        else:
            text = _label(column)
            values, is_word, spelt = read_cells(text)
            texts[name] = text, spelt
        numbers[name] = values, ~is_word
        if roles[name] == COVARIATE:
            extras.covariates[name] = values
            if is_word.any():
                extras.strays[name] = blank_out(text, ~is_word)
    maps = _nest(numbers, NUMBER_MAP, len(raw)), _nest(texts, TEXT_MAP, len(raw))
    return dict(zip(NESTED, maps, strict=True)), extras


def _holds_plain_numbers(column: pa.Array) -> bool:
    if pa.types.is_integer(column.type):
        return all(abs(end.as_py() or 0) < 10**15 for end in pc.min_max(column).values())
    return is_numeric(column.type)


def read_cells(text: pa.Array) -> tuple[pa.Array, np.ndarray, np.ndarray]:
    """The cells as numbers, which of them are no numbers, and which must keep their text."""
    coded = text.dictionary_encode()  # so that each spelling is looked at only once
    values, faults = parse_numbers(spellings := coded.dictionary)
    # Large numbers always keep their text: they may be codes, and Arrow gives them an exponent.
    exact = pc.and_(pc.equal(spellings, as_text(values)), pc.less(pc.abs(values), 1e9))
    unreadable = faults[0][1] if faults else np.zeros(len(values), bool)
    is_word, spelt = (mask(pa.array(m).take(coded.indices)) for m in (unreadable, ~mask(exact)))
    return values.take(coded.indices), is_word, spelt


def _nest(
    columns: Mapping[str, tuple[pa.Array, np.ndarray]], kind: pa.DataType, rows: int
) -> pa.Array:
    """One map a row, from each column's values and the mask of the rows that have an entry.

    Keys are sorted, so that the order of a file's columns makes no difference to a reading.
    A row with no entries is null.
    """
    names = sorted(name for name, (_, present) in columns.items() if present.any())
    if not names:
        return nulls(rows, kind)
    present = np.stack([columns[name][1] for name in names], axis=1)
    row, key = np.nonzero(present)
    counts = present.sum(axis=1)
    return pa.MapArray.from_arrays(
        pa.array(np.concatenate([[0], counts.cumsum()]), pa.int32()),
        pa.array(names).take(key),
        pa.concat_arrays([columns[name][0] for name in names]).take(key * rows + row),
        type=kind,
        mask=pa.array(counts == 0),
    )


class StoredCells:
    """One extra column of stored rows. It reads the same whichever map holds a cell."""

    def __init__(self, table: pa.Table, name: str) -> None:
        self._name = name
        self._numbers, self._text = (unnest(table[nested], name) for nested in NESTED)

    def numbers(self) -> pa.Array:
        """The cells that are numbers."""
        if self._text.null_count == len(self._text):
            return self._numbers
        only_text = blank_out(self._text, self._numbers.is_valid())
        return pc.coalesce(self._numbers, parse_numbers(only_text).values)

    def text(self) -> pa.Array:
        """Every cell, as it was written."""
        if self._numbers.null_count == len(self._numbers):
            return self._text
        return pc.coalesce(self._text, trimmed_text(self._numbers))

    def has_text(self) -> np.ndarray:
        """Which cells were stored with their text."""
        return mask(self._text.is_valid())

    def words(self) -> pa.Array:
        """The cells that a number cannot stand for: words, codes such as 007, and ids."""
        if names_things(self._name):
            return self.text()
        return blank_out(self._text, ~are_words(self._text))


def are_words(text: pa.Array) -> np.ndarray:
    """Which cells are neither plain numbers nor ways to write "no value"."""
    coded = plain(text).dictionary_encode()
    words = mask(pc.match_substring_regex(coded.dictionary, _CODE))
    for _, unreadable in parse_numbers(coded.dictionary).faults:
        words = words | unreadable
    return mask(pa.array(words).take(coded.indices))


class ExtraColumns(NamedTuple):
    """The names nested in corrected tables, each of which `flatten` makes a column.

    A column that has both numbers and words is among both the covariates and the labels.
    """

    covariates: Sequence[str] = ()
    labels: Sequence[str] = ()
    covariance: Sequence[str] = ()

    @classmethod
    def of(cls, table: pa.Table) -> "ExtraColumns":
        """The names that occur in one table."""
        present = table.column_names
        numbers, texts, covariance = (
            nested_names(table[nested]) if nested in present else [] for nested in cls._fields
        )
        if both := {*texts} & {*numbers}:  # some may have text only to keep a number's spelling
            keys, cells = _entries(table["labels"]).flatten()
            worded = pc.unique(keys.filter(are_words(cells))).to_pylist()
            texts = [n for n in texts if n not in both or n in worded or names_things(n)]
        return cls(numbers, texts, covariance)

    def union(self, other: "ExtraColumns") -> "ExtraColumns":
        """The names in either."""
        return ExtraColumns(*(sorted({*a, *b}) for a, b in zip(self, other, strict=True)))

    def with_roles(self, tables: Iterable[pa.Table]) -> "ExtraColumns":
        """Without the covariates that are mostly words in `tables`, and so are shown as text.

        The tables are read only as far as is needed to tell, which is usually not at all.
        """
        mixed = [name for name in self.covariates if name in self.labels]
        texts = (pa.table({n: StoredCells(table, n).text() for n in mixed}) for table in tables)
        roles = decide_roles(texts, mixed, _STORED_SAMPLE)
        return self._replace(covariates=[n for n in self.covariates if roles.get(n) != LABEL])


def nested_names(column: pa.ChunkedArray) -> list[str]:
    """The keys that occur in a column of maps, sorted."""
    if column.null_count == len(column):
        return []
    return sorted(pc.unique(pc.struct_field(_entries(column), 0)).to_pylist())


def _entries(column: pa.ChunkedArray) -> pa.ChunkedArray:
    kind = column.type
    return pc.list_flatten(column.cast(pa.list_(pa.struct([kind.key_field, kind.item_field]))))


def unnest(column: pa.ChunkedArray, name: str) -> pa.Array:
    """One key's values from a column of maps, null where a row does not have it."""
    return plain(pc.map_lookup(column, pa.scalar(name, pa.string()), "first"))
