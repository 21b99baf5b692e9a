"""YSI's KOR exports from EXO sondes, as a sheet or as text."""

from trueup.readers.layout import Hints, Layout
from trueup.readers.loggers.preamble import (
    Rows,
    column_names,
    find_row,
    fixed_zone,
    one_table,
    stated,
    units_in,
)

_NAMES = r"Date \([MDY/.-]+\)\tTime \(H"
# A unit follows the name with no brackets, so it is known by its look.
_UNIT = r"(?i) (% ?\w*|°[CF]|\S+/\S+|[FN]NU|NTU|[RQ][FS]U|psu|pp[tbm]|m?V|m|ft|psi(?: ?a)?|mmHg)$"


def layout(rows: Rows) -> Layout | None:
    """The date column's name gives the order of day and month."""
    if (at := find_row(rows, _NAMES)) is None:
        return None
    names, above = column_names(rows[at]), rows[:at]
    fraction = tuple(name for name in names if name.lower().startswith("time (fract"))
    if not fraction and find_row(above, r"KOR") is None:
        return None
    sonde = find_row(above, r"EXO\S* Sonde\t\w")
    zone = stated(above, "Time ?Zone")
    time = (*names[:2], *fraction[:1])
    units = units_in((name for name in names if name not in time), _UNIT)
    hints = Hints(
        instrument=stated(above, "Sonde ID") if sonde is None else above[sonde][1],
        timezone=fixed_zone(zone),
        zone_statement=zone,
        time=time,
        dayfirst={"D": True, "M": False}.get(names[0][len("Date (")].upper()),
        units=units,
        readings=tuple(name for name in names if name in units or name.lower() == "ph"),
    )
    return Layout("kor", names, at + 1, hints, finish=one_table(r"^Date \("))
