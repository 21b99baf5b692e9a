"""NIVUS flow loggers' text exports."""

from trueup.readers.layout import Hints, Layout
from trueup.readers.loggers.preamble import (
    Rows,
    column_names,
    dotted_dayfirst,
    find_row,
    one_table,
    units_in,
)

_NAMES = r"(Datum|Date)\t(Uhrzeit|Zeit|Time)\t"


def layout(rows: Rows) -> Layout | None:
    """The file has no serial number, so the instrument is the measuring place."""
    if not rows[0][0].upper().startswith("NIVUS") or (at := find_row(rows, _NAMES)) is None:
        return None
    names = column_names(rows[at])
    units = units_in(names, r"\[([^\]]+)\]$")
    hints = Hints(
        instrument="".join(rows[0][1:2]) or None,
        time=names[:2],
        dayfirst=dotted_dayfirst(rows[at:]),
        units=units,
        missing=("#-1",),
        readings=tuple(units),
    )
    notes = ("//", "\t//", "\t\t//")
    finish = one_table(r"^(Datum|Date)\b")
    return Layout("nivus", names, at + 1, hints, notes=notes, finish=finish)
