"""The columns that trueup has no name for: covariates (numbers) and labels (text)."""

import re
from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from trueup.schemas.cells import (
    as_text,
    blank_out,
    filled_text,
    mask,
    parse_numbers,
    plain,
    trimmed_text,
)

COVARIATE, LABEL = b"covariate", b"label"
ROLE = b"trueup.role"
"""The key, in a field's metadata, under which a reader fixes a column's role for a whole file."""
_SAMPLE = 1000
# As floats these would lose their leading zeros or last digits.
_CODE = r"^(0\d+|[+-]?\d{16,})$"
# Sample 1.10 is not sample 1.1. Alone, "no" is nitric oxide, and "PID" is a sensor.
_NAMES_THINGS = re.compile(
    r"(?i:(.*[\W_])?(id|name|barcode)|(sample|serial|lot|batch)[\W_]*(id|name|no|nr|number|code)?)"
    r"\W*|.*[a-z]I[Dd]"
)


class Extras(NamedTuple):
    """One table's extra columns. `strays` holds the text of covariates' unreadable cells."""

    covariates: dict[str, pa.Array]
    labels: dict[str, pa.Array]
    strays: dict[str, pa.Array]


def decide_roles(tables: Iterable[pa.Table], names: Iterable[str]) -> dict[str, bytes]:
    """Each named column's role, from its name, its type or else its first thousand filled cells.

    `tables` are consecutive parts of one input, and are read only as far as needed.
    """
    samples = {name: pa.array([], pa.string()) for name in names}
    roles = {name: LABEL for name in samples if _NAMES_THINGS.fullmatch(name)}
    samples = {name: sample for name, sample in samples.items() if name not in roles}
    for table in tables if samples else ():
        for name in list(samples):
            column = table[name]
            if pa.types.is_floating(column.type) or pa.types.is_decimal(column.type):
                roles[name] = COVARIATE
                del samples[name]
                continue
            for start in range(0, len(column), 10 * _SAMPLE):
                cells = filled_text(column[start : start + 10 * _SAMPLE]).drop_null()
                samples[name] = pa.concat_arrays([samples[name], cells])[:_SAMPLE]
                if len(samples[name]) == _SAMPLE:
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
    roles = {name: (raw.schema.field(name).metadata or {}).get(ROLE) for name in names}
    roles |= decide_roles([raw], [name for name in names if roles[name] is None])
    extras = Extras({}, {}, {})
    for name in names:
        if roles[name] == LABEL:
            text = (trimmed_text if pa.types.is_floating(raw[name].type) else as_text)(raw[name])
            extras.labels[name] = blank_out(text, pc.equal(text, ""))
            continue
        extras.covariates[name], faults = parse_numbers(raw[name])
        for _, unreadable in faults:
            extras.strays[name] = blank_out(as_text(raw[name]), ~unreadable)
    return extras


def stray_notices(extras: Extras, source: str, first_row: int, width: int = 1) -> list[str]:
    """One notice for each covariate with cells that are not numbers.

    `width` is the number of rows made from each of the file's.
    """
    notices = []
    for name, text in extras.strays.items():
        rows = np.flatnonzero(mask(text.is_valid()))
        numbers = np.unique((first_row - 1 + rows) // width + 1)
        notices.append(
            f"{source}: {len(numbers)} cell(s) of column {name!r} are not numbers and count as "
            f"missing; the first is {text[rows[0]].as_py()!r} in row {numbers[0]}."
        )
    return notices


def nest(
    columns: Mapping[str, pa.Array], sparse: Mapping[str, pa.Array], kind: pa.DataType, rows: int
) -> pa.Array:
    """One map a row: an entry for each of `columns`, and for each of `sparse` that is not null.

    Keys are sorted, so that the order of a file's columns makes no difference to a reading.
    A row with no entries is null.
    """
    both = {**columns, **sparse}
    if not both or not rows:
        return pa.nulls(rows, kind)
    names = sorted(both)
    width = len(names)
    keys = np.tile(np.arange(width, dtype=np.int32), rows)
    cells = np.arange(width * rows).reshape(width, rows).T.ravel()
    counts = np.full(rows, width)
    if sparse:
        present = np.ones((rows, width), bool)
        for name, values in sparse.items():
            present[:, names.index(name)] = mask(values.is_valid())
        keys, cells, counts = keys[present.ravel()], cells[present.ravel()], present.sum(axis=1)
    return pa.MapArray.from_arrays(
        pa.array(np.concatenate([[0], counts.cumsum()]), pa.int32()),
        pa.array(names).take(keys),
        pa.concat_arrays([both[name] for name in names]).take(cells),
        type=kind,
        mask=None if columns else pa.array(counts == 0),
    )


def nested_names(column: pa.ChunkedArray) -> list[str]:
    """The keys that occur in a column of maps, sorted."""
    kind = column.type
    entries = column.cast(pa.list_(pa.struct([kind.key_field, kind.item_field])))
    return sorted(pc.unique(pc.struct_field(pc.list_flatten(entries), 0)).to_pylist())


def unnest(column: pa.ChunkedArray, name: str) -> pa.Array:
    """One key's values from a column of maps, null where a row does not have it."""
    return plain(pc.map_lookup(column, pa.scalar(name, pa.string()), "first"))
