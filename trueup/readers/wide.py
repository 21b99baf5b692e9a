"""Wide files, with a column for each quantity or each instrument, as one row a reading."""

from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from trueup.errors import InputError
from trueup.readers.names import find_named, folded, split_unit
from trueup.schemas.cells import as_text, plain


class Channel(NamedTuple):
    """A column of readings, and the quantity or instrument that it is for, if that is stated."""

    column: str
    name: str | None = None


def split_channel(text: str) -> tuple[str, str]:
    """The name, or "" for none, and the column in COLUMN or NAME=COLUMN."""
    name, equals, column = (part.strip() for part in text.partition("="))
    return (name, column) if equals else ("", text)


def find_channels(
    given: Sequence[str], names: Sequence[str], option: str, source: str, always_named: bool
) -> list[Channel]:
    """The channels for values of the form COLUMN or NAME=COLUMN.

    One of several, or any if `always_named`, is by default named after its column.
    """
    channels, spellings = [], {folded(name) for name in names}
    for text in given:
        name, wanted = split_channel(text)
        if text in names or ("=" in "".join(names) and folded(text) in spellings):
            name, wanted = "", text
        column = find_named(wanted, names, option, source)
        if not name and (always_named or len(given) > 1):
            name = split_unit(column)[0]
        channels.append(Channel(column, name or None))
    for values in ([each.column for each in channels], [each.name for each in channels]):
        for value, count in Counter(values).items():
            if count > 1:
                raise InputError(
                    f"{source}: {value!r} is there {count} times among the readings. Give each "
                    f"column once, under a name of its own: {option} NAME=COLUMN."
                )
    return channels


def lengthen(block: pa.Table, readings: Sequence[pa.ChunkedArray]) -> pa.Table:
    """Each row once for each column of readings, in the file's order, with a `reading`."""
    rows, width = len(block), len(readings)
    cells = [plain(column) for column in readings]
    if len({each.type for each in cells}) > 1:
        # A float32 must not be widened by way of its shortest spelling.
        cells = [
            as_text(c.cast(pa.float64()) if pa.types.is_floating(c.type) else c) for c in cells
        ]
    reading = pa.concat_arrays(cells).take(np.arange(rows * width).reshape(width, rows).T.ravel())
    repeats = np.repeat(np.arange(rows), width)
    columns = {name: block[name].take(repeats) for name in block.column_names}
    return pa.table(columns | {"reading": reading})


def cycled(values: Sequence[str | None], rows: int) -> pa.Array:
    """The values in turn, once for each of the file's `rows`."""
    coded = pa.array(values, pa.string()).dictionary_encode()
    return coded.take(np.tile(np.arange(len(values)), rows))
