"""Values that stand for a missing one."""

from collections.abc import Collection, Iterator, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from trueup.schemas.cells import blank_out, is_numeric, mask, parse_numbers, plain, trimmed_text


def without_missing(
    blocks: Iterator[pa.Table], missing: Sequence[str], spared: Collection[str]
) -> Iterator[pa.Table]:
    """The blocks with the `missing` values null, except in the `spared` columns."""
    for block in blocks:
        for position, name in enumerate(block.column_names if missing else ()):
            if name not in spared:
                block = block.set_column(position, name, _without(plain(block[name]), missing))
        yield block


def marks(missing: Sequence[str], precision: type = float) -> list[float]:
    """The numbers that the `missing` values stand for, in a column of that precision."""
    spelt = pa.array([word.replace("\N{MINUS SIGN}", "-") for word in missing])
    numbers = np.asarray(parse_numbers(spelt).values.drop_null())
    # As a float32, -999.9 is another number, and stays so when it is widened or written out.
    with np.errstate(over="ignore"):
        narrow = [np.float32(n) for n in numbers if float(str(np.float32(n))) == n]
        return [float(n) for n in (*numbers, *narrow, *numbers.astype(precision))]


def _without(values: pa.Array, missing: Sequence[str]) -> pa.Array:
    """Numbers match by value, so -9999 also finds -9999.0."""
    words = pa.array([word.strip() for word in missing])
    precision = values.type.to_pandas_dtype() if pa.types.is_floating(values.type) else float
    numbers = pa.array(marks(missing, precision), pa.float64())
    found = mask(pc.is_in(parse_numbers(values).values, numbers))
    if not is_numeric(values.type):
        found = found | mask(pc.is_in(trimmed_text(values), words))
    return blank_out(values, found)
