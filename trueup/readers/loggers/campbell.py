"""Campbell Scientific's TOA5: a line each for the logger, names, units and processing."""

from trueup.readers.layout import Hints, Layout
from trueup.readers.loggers.preamble import Rows, column_names


def layout(rows: Rows) -> Layout | None:
    """The instrument is the logger's serial number, or else its station name."""
    if len(rows) < 4 or rows[0][0] != "TOA5" or len(rows[0]) < 2:
        return None
    names = column_names(rows[1])
    units = dict(zip(names, rows[2], strict=False))
    time = tuple(name for name in names if units.get(name) == "TS" or name == "TIMESTAMP")
    readings = tuple(n for n in names if n not in (*time, "RECORD") and units.get(n) != "RN")
    hints = Hints(
        instrument="".join(rows[0][3:4]) or rows[0][1] or None,
        time=time[:1],
        units={name: units[name] for name in readings if units.get(name)},
        missing=("NAN",),
        readings=readings,
    )
    return Layout("toa5", names, 4, hints)
