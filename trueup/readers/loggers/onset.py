"""Onset's HOBOware and HOBOconnect exports, which put zone, unit and serial number in names."""

import re

from trueup.readers.layout import Hints, Layout
from trueup.readers.loggers.preamble import (
    Rows,
    column_names,
    find_row,
    fixed_zone,
    stated,
    units_in,
)

_HOBOWARE = r"(?:#\t)?(?:Date[ -]Time|Date\tTime), ?(GMT ?[+-][\d:]+)(?:\t|$)"
_HOBOCONNECT = r"#\tDate[ -]Time \(([^)\t]+)\)\t"
_SERIAL = r"(?:LGR S/N: ?|#)(\d+)"


def layout(rows: Rows) -> Layout | None:
    """Columns with no unit hold events. Day and month follow the exporting computer's settings."""
    for kind, pattern, unit in (
        ("hoboware", _HOBOWARE, r"^[^(,]*(?:\([^,:)]*\))?, ?([^(,]+)"),
        ("hoboconnect", _HOBOCONNECT, r"\(([^():]+)\)$"),
    ):
        if (at := find_row(rows[:5], pattern)) is None:
            continue
        names = column_names(rows[at])
        zone = re.findall(pattern, "\t".join(rows[at]), re.IGNORECASE)[0]
        last = next(i for i, name in enumerate(names) if zone in name)
        units = units_in(names[last + 1 :], unit)
        serials = set(re.findall(_SERIAL, " ".join(names)))
        hints = Hints(
            instrument=serials.pop() if len(serials) == 1 else stated(rows[:at], "Serial Number"),
            timezone=fixed_zone(zone),
            zone_statement=zone,
            time=tuple(name for name in names[: last + 1] if name != "#"),
            units=units,
            readings=tuple(units),
        )
        return Layout(kind, names, at + 1, hints, ragged=True)
    return None
