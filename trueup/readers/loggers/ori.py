"""ORI MLog exports, which repeat the serial number on every row."""

import pyarrow as pa

from trueup.readers.layout import Hints, Layout
from trueup.readers.loggers.preamble import Rows, column_names, dotted_dayfirst, units_in

_HOUSEKEEPING = ("OperTime", "Altit GPS", "Battery")


def layout(rows: Rows) -> Layout | None:
    """Each row's instrument is its own serial number, so joined files stay apart."""
    if rows[0][0] != "Date & Time" or "SerialNumber" not in rows[0]:
        return None
    names = column_names(rows[0])
    if "DeviceID" not in names and not any(name.startswith("OperTime") for name in names):
        return None
    units = units_in(names, r"\[([^\]]+)\]$")
    hints = Hints(
        time=names[:1],
        dayfirst=dotted_dayfirst(rows),
        units=units,
        readings=tuple(name for name in units if not name.startswith(_HOUSEKEEPING)),
    )
    return Layout("ori", names, 1, hints, finish=_named)


def _named(block: pa.Table, before: int) -> pa.Table:
    return block.rename_columns({"SerialNumber": "instrument_id"})
