"""Solinst Levelogger and Barologger exports, with each channel's unit above the table."""

import re
from functools import partial

import pyarrow as pa
import pyarrow.compute as pc

from trueup.readers.layout import Hints, Layout
from trueup.readers.loggers.preamble import (
    Rows,
    column_names,
    dotted_dayfirst,
    find_row,
    stated,
    with_column,
)
from trueup.schemas.cells import parse_numbers

_FRACTION = "fraction of a second"
_PER_SECOND = {"ms": 1000.0, "100 ms": 10.0}


def layout(rows: Rows) -> Layout | None:
    """A key and its value are on successive lines, as are a channel and its unit."""
    serial = find_row(rows[:5], r"Serial[_ ]number:?\t*$")
    if serial is None or (at := find_row(rows, r"Date\tTime\t")) is None:
        return None
    names = column_names(rows[at])
    parts = [name for name in names[2:3] if name in _PER_SECOND]
    readings = names[2 + len(parts) :]
    channels = {name.casefold(): name for name in readings}
    units, channel = {}, None
    for row in rows[:at]:
        channel = channels.get(row[0].casefold(), channel)
        if channel and (unit := stated([row], "Unit")):
            units[channel], channel = unit, None
    number = rows[serial + 1][0]
    hints = Hints(
        instrument=number if re.search(r"\d", number) else None,
        time=(*names[:2], _FRACTION) if parts else names[:2],
        dayfirst=dotted_dayfirst(rows[at:]),
        units=units,
        readings=readings,
    )
    finish = partial(_in_seconds, parts[0]) if parts else None
    return Layout("solinst", names, at + 1, hints, notes=("END OF DATA",), finish=finish)


def _in_seconds(name: str, block: pa.Table, before: int) -> pa.Table:
    seconds = pc.divide(parse_numbers(block[name]).values, _PER_SECOND[name]).cast(pa.string())
    block = with_column(block, name, pc.coalesce(seconds, block[name]))
    return block.rename_columns({name: _FRACTION})
