"""Values that stand for a missing one."""

from collections.abc import Collection, Sequence

import pyarrow as pa
import pyarrow.compute as pc

from trueup.schemas.cells import blank_out, is_numeric, mask, parse_numbers, plain, trimmed_text


def without_missing(block: pa.Table, missing: Sequence[str], spared: Collection[str]) -> pa.Table:
    """The block with those values null, except in the `spared` columns."""
    for position, name in enumerate(block.column_names if missing else ()):
        if name not in spared:
            block = block.set_column(position, name, _without(plain(block[name]), missing))
    return block


def _without(values: pa.Array, missing: Sequence[str]) -> pa.Array:
    """Numbers match by value, so -9999 also finds -9999.0."""
    words = pa.array([word.strip() for word in missing])
    spelt = pa.array([word.replace("\N{MINUS SIGN}", "-") for word in missing])
    numbers = parse_numbers(spelt).values.drop_null()
    if pa.types.is_float32(values.type):  # As a float32, -999.9 is another number.
        numbers = numbers.cast(pa.float32()).cast(pa.float64())
    found = mask(pc.is_in(parse_numbers(values).values, numbers))
    if not is_numeric(values.type):
        found = found | mask(pc.is_in(trimmed_text(values), words))
    return blank_out(values, found)
