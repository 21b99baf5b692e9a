"""LabVIEW measurement files, whose times count from a start given in the header."""

import re
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from trueup.errors import InputError
from trueup.readers.layout import Hints, Layout
from trueup.readers.loggers.preamble import (
    Rows,
    column_names,
    find_row,
    refuse_second_table,
    stated,
    with_column,
)
from trueup.schemas.cells import parse_numbers

_X = "X_Value"
# A count this large (30 years) is from LabVIEW's epoch, not from the start of a run.
_LONGEST_RUN = 1e9


def layout(rows: Rows) -> Layout | None:
    """`X_Value` becomes a clock time, unless the X axis is something other than time."""
    if rows[0][0] != "LabVIEW Measurement" or (at := find_row(rows, _X + r"\t")) is None:
        return None
    names = column_names(rows[at])
    # The segment's header comes after the file's, and so overrides it.
    header = {row[0]: row[1:] for row in rows[:at]}
    readings = tuple(n for n in names if not n.startswith(_X) and n != "Comment")
    labels = dict(zip(names[1:], header.get("Y_Unit_Label", []), strict=False))
    decimal = "," if stated(rows[:at], "Decimal_Separator") == "," else None
    timed = all(kind in ("", "Time") for kind in header.get("X_Dimension", []))
    axis = _axis(header) if timed else None
    hints = Hints(
        time=(_X,) if axis else (),
        units={name: labels[name] for name in readings if labels.get(name)},
        readings=readings,
    )
    finish = axis.finish if axis else None
    return Layout("labview", names, at + 1, hints, decimal=decimal, ragged=True, finish=finish)


@dataclass(frozen=True)
class _Axis:
    """The start on the computer's clock, and the seconds to the first row and between rows."""

    start: np.datetime64
    first: float
    step: float
    counted: bool

    def finish(self, block: pa.Table, before: int) -> pa.Table:
        refuse_second_table(block, before, r"^(Channels|X_Value|\*\*\*End_of_Header)")
        for name in block.column_names:
            if name.startswith(_X) and pc.any(pc.not_equal(block[name], block[_X])).as_py():
                raise _separate_clocks()
        if self.counted:
            seconds = self.first + self.step * np.arange(before, before + len(block))
        else:
            numbers = parse_numbers(pc.replace_substring(block[_X], ",", "."))
            seconds = numbers.values.to_numpy(zero_copy_only=False)
        usable = np.abs(seconds) < _LONGEST_RUN
        elapsed = np.rint(np.where(usable, seconds, 0) * 1e9).astype("timedelta64[ns]")
        times = np.datetime_as_string(self.start + elapsed + np.timedelta64(500, "ns"), "us")
        made = pa.array(times, pa.string(), mask=~usable)
        # With its unit, a count that is left over cannot pass for a Unix time.
        left = pc.binary_join_element_wise(block[_X], "s", " ")
        return with_column(block, _X, pc.coalesce(made, left))


def _axis(header: dict[str, list[str]]) -> _Axis | None:
    counted = header.get("X_Columns", [])[:1] == ["No"]
    said = {
        key: {cell.replace(",", ".") for cell in header.get(key, []) if cell}
        for key in ("Date", "Time", *(("X0", "Delta_X") if counted else ()))
    }
    if not all(said.values()):
        return None
    if counted and any(len(values) > 1 for values in said.values()):
        raise _separate_clocks()
    date, time = header["Date"][0], header["Time"][0].replace(",", ".")
    if not re.fullmatch(r"(19|20)\d\d/\d\d/\d\d \d\d:\d\d:\d\d(\.\d+)?", f"{date} {time}"):
        return None
    try:
        start = np.datetime64(f"{date.replace('/', '-')}T{time[:18]}", "ns")
        first, step = (float(said.get(key, {"0"}).pop()) for key in ("X0", "Delta_X"))
    except ValueError:
        return None
    return _Axis(start, first, step, counted)


def _separate_clocks() -> InputError:
    return InputError(
        "the channels of this LabVIEW file were sampled at different times, so its rows have no "
        "one time. Save each channel as a file of its own."
    )
