"""The US Geological Survey's RDB: comments, names, a line of field types, then rows."""

import re

import pyarrow as pa
import pyarrow.compute as pc

from trueup.readers.layout import Hints, Layout
from trueup.readers.loggers.preamble import Rows, column_names, refuse_second_table, with_column

# Words that stand where a value could not be measured: ice, equipment fault and so on.
_MISSING = ("Ice", "Eqp", "Ssn", "Dis", "Bkw", "Rat", "Mnt", "Fld", "Dry", "Tst", "Pr", "***")
_HOURS = {
    "UTC": 0, "GMT": 0, "AST": -4, "EST": -5, "EDT": -4, "CST": -6, "CDT": -5, "MST": -7,
    "MDT": -6, "PST": -8, "PDT": -7, "AKST": -9, "AKDT": -8, "HST": -10,
}  # fmt: skip
_SERIES = r"#\s+(\d+)\s+(\d{5})\s+(?:(\d{5})\s+)?(\D.*)"
_UNIT = r"\b(degrees?|feet|foot|inch|meters?|per|percent|units?|\w*(?:grams|meters|volts))\b"


def layout(rows: Rows) -> Layout | None:
    """The instrument is the site. Units are in the comments that describe each series."""
    at = next((i for i, row in enumerate(rows) if row[0] and row[0][0] != "#"), len(rows))
    kinds = rows[at + 1] if at + 1 < len(rows) else []
    if len(kinds) < 2 or not all(re.fullmatch(r"\d*[sdnSDN]", kind) for kind in kinds):
        return None
    if len(kinds) != len(rows[at]) or not any(kind[0].isdigit() for kind in kinds):
        return None
    names = column_names(rows[at])
    typed = [(name, kind[-1].lower()) for name, kind in zip(names, kinds, strict=True)]
    units = {}
    for row in rows[:at]:
        if series := re.fullmatch(_SERIES, " ".join(row).strip()):
            name = "_".join(filter(None, series.groups()[:3]))
            phrases = re.sub(r"\(.*?\)|\[.*?\]", "", series[4]).split(",")[1:]
            unit = next((p.strip() for p in phrases if re.search(_UNIT, p)), None)
            if unit and name in names:
                units[name] = unit
    hints = Hints(
        time=("datetime",) if "datetime" in names else (),
        units=units,
        missing=_MISSING,
        readings=tuple(name for name, kind in typed if kind == "n"),
    )
    return Layout("rdb", names, at + 2, hints, decimal=".", notes=("#",), finish=_finish)


def _finish(block: pa.Table, before: int) -> pa.Table:
    """Name each row's instrument, and give its time the offset that `tz_cd` stands for."""
    refuse_second_table(block, before, r"^agency_cd\b")
    if {"datetime", "tz_cd"} <= set(block.column_names):
        offsets = pa.array([f"{hours:+03}:00" for hours in _HOURS.values()])
        known = offsets.take(pc.index_in(block["tz_cd"], pa.array(list(_HOURS))))
        # An unknown code stays in the text, so that the row is set aside with it.
        zone = pc.coalesce(known, pc.binary_join_element_wise(" zone ", block["tz_cd"], ""), "")
        times = pc.binary_join_element_wise(block["datetime"], zone, "")
        block = with_column(block, "datetime", times)
    return block.rename_columns(
        ["instrument_id" if name == "site_no" else name for name in block.column_names]
    )
