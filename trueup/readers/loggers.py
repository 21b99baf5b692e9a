"""Data loggers' exports, recognised by their content.

Each maker has one function, which takes the first few hundred rows of a text file or a sheet. It
returns the table's `Layout`, or None for another maker's file. To add a maker, write its function
and list it in `MAKERS`, at the end.
"""

import re
from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from trueup.errors import InputError
from trueup.readers.layout import Finish, Hints, Layout, Rows, split_line, with_column
from trueup.schemas.cells import parse_numbers
from trueup.schemas.columns import free_name


def recognise(lines: list[str]) -> Layout | None:
    """The layout of a text file, from its first few hundred lines, if a known logger wrote it."""
    for separator in "\t;,":
        if any(separator in line for line in lines):
            # Some loggers end the names with a separator, though not the rows.
            trimmed = (line.lstrip("\ufeff").rstrip("\r\n " + separator) for line in lines)
            if found := recognise_rows([split_line(line, separator, False) for line in trimmed]):
                return replace(found, separator=separator)
    return None


def recognise_rows(rows: Rows) -> Layout | None:
    """The same for a sheet, or for lines already split into cells."""
    rows = [[cell.strip() for cell in row] or [""] for row in rows]
    if not rows:
        return None
    return next((found for maker in MAKERS if (found := maker(rows))), None)


# Abbreviations with one meaning. PST, CST, AST, BST and IST each name several zones.
_OFFSETS = {
    "EST": "-05:00", "EDT": "-04:00", "MST": "-07:00", "MDT": "-06:00", "PDT": "-07:00",
    "AKST": "-09:00", "AKDT": "-08:00", "HST": "-10:00", "NST": "-03:30", "NDT": "-02:30",
    "WET": "+00:00", "WEST": "+01:00", "CET": "+01:00", "CEST": "+02:00", "EET": "+02:00",
    "EEST": "+03:00", "SAST": "+02:00", "JST": "+09:00", "AWST": "+08:00", "ACST": "+09:30",
    "ACDT": "+10:30", "AEST": "+10:00", "AEDT": "+11:00", "NZST": "+12:00", "NZDT": "+13:00",
}  # fmt: skip


def _find_row(rows: Rows, pattern: str, start: int = 0) -> int | None:
    """The first row whose cells, joined by tabs, begin with the pattern in any letter case."""
    begins = re.compile(pattern, re.IGNORECASE).match
    return next((i for i in range(start, len(rows)) if begins("\t".join(rows[i]))), None)


def stated(rows: Rows, key: str) -> str | None:
    """The value of `key: value` or `key = value`, or the filled cell after one holding `key`."""
    pattern = re.compile(rf"(?:{key})\s*(?:[:=]\s*(.*))?", re.IGNORECASE)
    for row in rows:
        filled = [cell for cell in row if cell]
        found = pattern.fullmatch(filled[0]) if filled else None
        if found and (value := found[1] or "".join(filled[1:2])):
            return value
    return None


def _column_names(row: Sequence[str]) -> tuple[str, ...]:
    """The row as names, with one made up for each cell that is empty or repeated."""
    names: dict[str, None] = {}
    for position, cell in enumerate(row, 1):
        if not cell or cell in names:
            cell = free_name(f"{cell or 'column'}_{position}", {*row, *names})
        names[cell] = None
    return tuple(names)


def _units_in(names: Iterable[str], pattern: str) -> dict[str, str]:
    """Each name's unit, which is the pattern's first group, for the names that have one."""
    return {name: found[1].strip() for name in names if (found := re.search(pattern, name))}


def fixed_zone(statement: str | None) -> str | None:
    """The offset that a statement stands for all year, if there is no doubt of it.

    "(UTC-05:00) Eastern Time" has none: it does not say whether the clock kept summer time.
    """
    words = (statement or "").strip()
    if re.fullmatch(r"UTC|GMT|(\(UTC\) )?Coordinated Universal Time", words, re.IGNORECASE):
        return "UTC"
    if found := re.fullmatch(r"(?:GMT|UTC)? ?([+-])(0?\d|1[0-4])(?::?([0-5]\d))?(?::00)?", words):
        return f"{found[1]}{int(found[2]):02}:{found[3] or '00'}"
    return _OFFSETS.get(words)


def _dotted_dayfirst(rows: Rows) -> bool | None:
    """True if the rows start with dates such as 08.05.2013, which no locale writes month first."""
    return True if _find_row(rows, r"\d\d?\.\d\d?\.\d{4}") is not None else None


def campbell(rows: Rows) -> Layout | None:
    """Campbell Scientific's TOA5: a line each for the logger, names, units and processing.

    The instrument is the logger's serial number, or else its station name.
    """
    if len(rows) < 4 or rows[0][0] != "TOA5" or len(rows[0]) < 2:
        return None
    names = _column_names(rows[1])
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


_X_VALUE = "X_Value"
_LABVIEW_HEADER = r"^(Channels|X_Value|\*\*\*End_of_Header)"
# A count this large (30 years) is from LabVIEW's epoch, not from the start of a run.
_LABVIEW_LONGEST_RUN = 1e9
_LABVIEW_CLOCKS_DIFFER = (
    "the channels of this LabVIEW file were sampled at different times, so its rows have no one "
    "time. Save each channel as a file of its own."
)


def labview(rows: Rows) -> Layout | None:
    """LabVIEW measurement files, whose times count from a start given in the header.

    `X_Value` becomes a clock time, unless the X axis is something other than time.
    """
    if rows[0][0] != "LabVIEW Measurement" or (at := _find_row(rows, _X_VALUE + r"\t")) is None:
        return None
    names = _column_names(rows[at])
    # The segment's header comes after the file's, and so overrides it.
    header = {row[0]: row[1:] for row in rows[:at]}
    readings = tuple(n for n in names if not n.startswith(_X_VALUE) and n != "Comment")
    labels = dict(zip(names[1:], header.get("Y_Unit_Label", []), strict=False))
    decimal = "," if stated(rows[:at], "Decimal_Separator") == "," else None
    timed = all(kind in ("", "Time") for kind in header.get("X_Dimension", []))
    finish = _labview_times(header) if timed else None
    hints = Hints(
        time=(_X_VALUE,) if finish else (),
        units={name: labels[name] for name in readings if labels.get(name)},
        readings=readings,
    )
    layout = Layout("labview", names, at + 1, hints, decimal=decimal, ragged=True)
    return replace(layout, second_header=_LABVIEW_HEADER, finish=finish) if finish else layout


def _labview_times(header: dict[str, list[str]]) -> Finish | None:
    """What turns `X_Value` into times on the computer's clock; None if the header has no start."""
    counted = header.get("X_Columns", [])[:1] == ["No"]
    said = {
        key: {cell.replace(",", ".") for cell in header.get(key, []) if cell}
        for key in ("Date", "Time", *(("X0", "Delta_X") if counted else ()))
    }
    if not all(said.values()):
        return None
    if counted and any(len(values) > 1 for values in said.values()):
        raise InputError(_LABVIEW_CLOCKS_DIFFER)
    date, time = header["Date"][0], header["Time"][0].replace(",", ".")
    if not re.fullmatch(r"(19|20)\d\d/\d\d/\d\d \d\d:\d\d:\d\d(\.\d+)?", f"{date} {time}"):
        return None
    try:
        start = np.datetime64(f"{date.replace('/', '-')}T{time[:18]}", "ns")
        first, step = (float(said.get(key, {"0"}).pop()) for key in ("X0", "Delta_X"))
    except ValueError:
        return None

    def finish(block: pa.Table, before: int) -> pa.Table:
        clocks = [block[name] for name in block.column_names if name.startswith(_X_VALUE)]
        if any(pc.any(pc.not_equal(each, block[_X_VALUE])).as_py() for each in clocks):
            raise InputError(_LABVIEW_CLOCKS_DIFFER)
        if counted:
            seconds = first + step * np.arange(before, before + len(block))
        else:
            numbers = parse_numbers(pc.replace_substring(block[_X_VALUE], ",", "."))
            seconds = numbers.values.to_numpy(zero_copy_only=False)
        usable = np.abs(seconds) < _LABVIEW_LONGEST_RUN
        elapsed = np.rint(np.where(usable, seconds, 0) * 1e9).astype("timedelta64[ns]")
        times = np.datetime_as_string(start + elapsed + np.timedelta64(500, "ns"), "us")
        made = pa.array(times, pa.string(), mask=~usable)
        # With its unit, a count that is left over cannot pass for a Unix time.
        left = pc.binary_join_element_wise(block[_X_VALUE], "s", " ")
        return with_column(block, _X_VALUE, pc.coalesce(made, left))

    return finish


# Words that stand where a value could not be measured: ice, equipment fault and so on.
_USGS_MISSING = ("Ice", "Eqp", "Ssn", "Dis", "Bkw", "Rat", "Mnt", "Fld", "Dry", "Tst", "Pr", "***")
_USGS_HOURS = {
    "UTC": 0, "GMT": 0, "AST": -4, "EST": -5, "EDT": -4, "CST": -6, "CDT": -5, "MST": -7,
    "MDT": -6, "PST": -8, "PDT": -7, "AKST": -9, "AKDT": -8, "HST": -10,
}  # fmt: skip
_USGS_SERIES = r"#\s+(\d+)\s+(\d{5})\s+(?:(\d{5})\s+)?(\D.*)"
_USGS_UNIT = r"\b(degrees?|feet|foot|inch|meters?|per|percent|units?|\w*(?:grams|meters|volts))\b"


def usgs(rows: Rows) -> Layout | None:
    """The US Geological Survey's RDB: comments, names, a line of field types, then rows.

    The instrument is the site. Units are in the comments that describe each series.
    """
    at = next((i for i, row in enumerate(rows) if row[0] and row[0][0] != "#"), len(rows))
    kinds = rows[at + 1] if at + 1 < len(rows) else []
    if len(kinds) < 2 or not all(re.fullmatch(r"\d*[sdnSDN]", kind) for kind in kinds):
        return None
    if len(kinds) != len(rows[at]) or not any(kind[0].isdigit() for kind in kinds):
        return None
    names = _column_names(rows[at])
    typed = [(name, kind[-1].lower()) for name, kind in zip(names, kinds, strict=True)]
    units = {}
    for row in rows[:at]:
        if series := re.fullmatch(_USGS_SERIES, " ".join(row).strip()):
            name = "_".join(filter(None, series.groups()[:3]))
            phrases = re.sub(r"\(.*?\)|\[.*?\]", "", series[4]).split(",")[1:]
            unit = next((p.strip() for p in phrases if re.search(_USGS_UNIT, p)), None)
            if unit and name in names:
                units[name] = unit
    hints = Hints(
        time=("datetime",) if "datetime" in names else (),
        units=units,
        missing=_USGS_MISSING,
        readings=tuple(name for name, kind in typed if kind == "n"),
    )
    layout = Layout("rdb", names, at + 2, hints, decimal=".", notes=("#",), finish=_usgs_offsets)
    return replace(layout, second_header=r"^agency_cd\b", renamed={"site_no": "instrument_id"})


def _usgs_offsets(block: pa.Table, before: int) -> pa.Table:
    """Give each row's time the offset that `tz_cd` stands for."""
    if not {"datetime", "tz_cd"} <= set(block.column_names):
        return block
    offsets = pa.array([f"{hours:+03}:00" for hours in _USGS_HOURS.values()])
    known = offsets.take(pc.index_in(block["tz_cd"], pa.array(list(_USGS_HOURS))))
    # An unknown code stays in the text, so that the row is set aside with it.
    zone = pc.coalesce(known, pc.binary_join_element_wise(" zone ", block["tz_cd"], ""), "")
    return with_column(block, "datetime", pc.binary_join_element_wise(block["datetime"], zone, ""))


_HOBOWARE = r"(?:#\t)?(?:Date[ -]Time|Date\tTime), ?(GMT ?[+-][\d:]+)(?:\t|$)"
_HOBOCONNECT = r"#\tDate[ -]Time \(([^)\t]+)\)\t"
_ONSET_SERIAL = r"(?:LGR S/N: ?|#)(\d+)"


def onset(rows: Rows) -> Layout | None:
    """Onset's HOBOware and HOBOconnect exports, which put zone, unit and serial number in names.

    Columns with no unit hold events. Day and month follow the exporting computer's settings.
    """
    for kind, pattern, unit in (
        ("hoboware", _HOBOWARE, r"^[^(,]*(?:\([^,:)]*\))?, ?([^(,]+)"),
        ("hoboconnect", _HOBOCONNECT, r"\(([^():]+)\)$"),
    ):
        if (at := _find_row(rows[:5], pattern)) is None:
            continue
        names = _column_names(rows[at])
        zone = re.findall(pattern, "\t".join(rows[at]), re.IGNORECASE)[0]
        last = next(i for i, name in enumerate(names) if zone in name)
        units = _units_in(names[last + 1 :], unit)
        serials = set(re.findall(_ONSET_SERIAL, " ".join(names)))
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


_SOLINST_FRACTION = "fraction of a second"
_SOLINST_PER_SECOND = {"ms": 1000.0, "100 ms": 10.0}


def solinst(rows: Rows) -> Layout | None:
    """Solinst Levelogger and Barologger exports, with each channel's unit above the table.

    A key and its value are on successive lines, as are a channel and its unit.
    """
    serial = _find_row(rows[:5], r"Serial[_ ]number:?\t*$")
    if serial is None or (at := _find_row(rows, r"Date\tTime\t")) is None:
        return None
    names = _column_names(rows[at])
    parts = [name for name in names[2:3] if name in _SOLINST_PER_SECOND]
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
        time=(*names[:2], _SOLINST_FRACTION) if parts else names[:2],
        dayfirst=_dotted_dayfirst(rows[at:]),
        units=units,
        readings=readings,
    )
    finish = partial(_solinst_in_seconds, parts[0]) if parts else None
    return Layout("solinst", names, at + 1, hints, notes=("END OF DATA",), finish=finish)


def _solinst_in_seconds(name: str, block: pa.Table, before: int) -> pa.Table:
    seconds = pc.divide(parse_numbers(block[name]).values, _SOLINST_PER_SECOND[name])
    block = with_column(block, name, pc.coalesce(seconds.cast(pa.string()), block[name]))
    return block.rename_columns({name: _SOLINST_FRACTION})


_INSITU_MARKS = r"Application:?\t+Win-?Situ|(Device|Instrument|Log File|Location) Properties\t*$"


def insitu(rows: Rows) -> Layout | None:
    """In-Situ's TROLL exports from Win-Situ and VuSitu.

    The notes above the data are a table of times too, but one with no units.
    """
    if (mark := _find_row(rows, _INSITU_MARKS)) is None:
        return None
    if (at := _find_row(rows, r"Date (and |/ ?)?Time\t.*\(", mark)) is None:
        return None
    names, above = _column_names(rows[at]), rows[:at]
    # VuSitu follows the unit with the sensor's serial number, in brackets too.
    units = _units_in(names[1:], r"\(([^()]*[^()\d][^()]*)\)(?: \(\d+\))?$")
    zone = stated(above, "Time Zone|Time Offset")
    hints = Hints(
        instrument=stated(above, "Serial Number|Device SN"),
        timezone=fixed_zone(zone),
        zone_statement=zone,
        time=names[:1],
        dayfirst=_dotted_dayfirst(rows[at:]),
        units=units,
        readings=tuple(units),
    )
    return Layout("insitu", names, at + 1, hints)


_NIVUS_NAMES = r"(Datum|Date)\t(Uhrzeit|Zeit|Time)\t"


def nivus(rows: Rows) -> Layout | None:
    """NIVUS flow loggers' text exports.

    The file has no serial number, so the instrument is the measuring place.
    """
    if not rows[0][0].upper().startswith("NIVUS") or (at := _find_row(rows, _NIVUS_NAMES)) is None:
        return None
    names = _column_names(rows[at])
    units = _units_in(names, r"\[([^\]]+)\]$")
    hints = Hints(
        instrument="".join(rows[0][1:2]) or None,
        time=names[:2],
        dayfirst=_dotted_dayfirst(rows[at:]),
        units=units,
        missing=("#-1",),
        readings=tuple(units),
    )
    notes = ("//", "\t//", "\t\t//")
    return Layout("nivus", names, at + 1, hints, notes=notes, second_header=r"^(Datum|Date)\b")


_ORI_HOUSEKEEPING = ("OperTime", "Altit GPS", "Battery")


def ori(rows: Rows) -> Layout | None:
    """ORI MLog exports, which repeat the serial number on every row.

    Each row's instrument is its own serial number, so joined files stay apart.
    """
    if rows[0][0] != "Date & Time" or "SerialNumber" not in rows[0]:
        return None
    names = _column_names(rows[0])
    if "DeviceID" not in names and not any(name.startswith("OperTime") for name in names):
        return None
    units = _units_in(names, r"\[([^\]]+)\]$")
    hints = Hints(
        time=names[:1],
        dayfirst=_dotted_dayfirst(rows),
        units=units,
        readings=tuple(name for name in units if not name.startswith(_ORI_HOUSEKEEPING)),
    )
    return Layout("ori", names, 1, hints, renamed={"SerialNumber": "instrument_id"})


_YSI_NAMES = r"Date \([MDY/.-]+\)\tTime \(H"
# A unit follows the name with no brackets, so it is known by its look.
_YSI_UNIT = (
    r"(?i) (% ?\w*|°[CF]|\S+/\S+|[FN]NU|NTU|[RQ][FS]U|psu|pp[tbm]|m?V|m|ft|psi(?: ?a)?|mmHg)$"
)


def ysi(rows: Rows) -> Layout | None:
    """YSI's KOR exports from EXO sondes, as a sheet or as text.

    The date column's name gives the order of day and month.
    """
    if (at := _find_row(rows, _YSI_NAMES)) is None:
        return None
    names, above = _column_names(rows[at]), rows[:at]
    fraction = tuple(name for name in names if name.lower().startswith("time (fract"))
    if not fraction and _find_row(above, r"KOR") is None:
        return None
    sonde = _find_row(above, r"EXO\S* Sonde\t\w")
    zone = stated(above, "Time ?Zone")
    time = (*names[:2], *fraction[:1])
    units = _units_in((name for name in names if name not in time), _YSI_UNIT)
    hints = Hints(
        instrument=stated(above, "Sonde ID") if sonde is None else above[sonde][1],
        timezone=fixed_zone(zone),
        zone_statement=zone,
        time=time,
        dayfirst={"D": True, "M": False}.get(names[0][len("Date (")].upper()),
        units=units,
        readings=tuple(name for name in names if name in units or name.lower() == "ph"),
    )
    return Layout("kor", names, at + 1, hints, second_header=r"^Date \(")


# The first that recognises a file reads it.
MAKERS = (campbell, labview, usgs, onset, solinst, insitu, nivus, ori, ysi)
