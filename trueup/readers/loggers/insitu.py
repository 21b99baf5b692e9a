"""In-Situ's TROLL exports from Win-Situ and VuSitu."""

from trueup.readers.layout import Hints, Layout
from trueup.readers.loggers.preamble import (
    Rows,
    column_names,
    dotted_dayfirst,
    find_row,
    fixed_zone,
    stated,
    units_in,
)

_MARKS = r"Application:?\t+Win-?Situ|(Device|Instrument|Log File|Location) Properties\t*$"


def layout(rows: Rows) -> Layout | None:
    """The notes above the data are a table of times too, but one with no units."""
    if (mark := find_row(rows, _MARKS)) is None:
        return None
    if (at := find_row(rows, r"Date (and |/ ?)?Time\t.*\(", mark)) is None:
        return None
    names, above = column_names(rows[at]), rows[:at]
    # VuSitu follows the unit with the sensor's serial number, in brackets too.
    units = units_in(names[1:], r"\(([^()]*[^()\d][^()]*)\)(?: \(\d+\))?$")
    zone = stated(above, "Time Zone|Time Offset")
    hints = Hints(
        instrument=stated(above, "Serial Number|Device SN"),
        timezone=fixed_zone(zone),
        zone_statement=zone,
        time=names[:1],
        dayfirst=dotted_dayfirst(rows[at:]),
        units=units,
        readings=tuple(units),
    )
    return Layout("insitu", names, at + 1, hints)
