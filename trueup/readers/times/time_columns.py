"""Which columns hold the rows' times, when the user named none."""

import re
from collections.abc import Sequence

import pyarrow as pa

from trueup.readers.times.time_numbers import floats, in_milliseconds, number_format, words
from trueup.readers.times.time_text import read_clocks, read_stamps
from trueup.schemas.cells import filled_text, plain

_DATE = r"date|datum|data|fecha|day|dato"
_TIME = r"time|zeit|uhrzeit|heure|hora|ora|tijd|tid"
_STAMP = (
    rf"time ?stamp|({_DATE}) ?(and |y |et |e |und )?({_TIME})"
    r"|zeitstempel|ts|epoch|unix ?(time)?|utc"
)
# Only words that say how a time is written: "calibration date" is not when a row was read.
_HOW = r"utc|gmt|local|lst|iso|unix|epoch|[a-z]{1,3}[sd]t|cet|\d+|[dmyhsj]+|[nuµ]s|sec(onds)?|am|pm"


def _named(name: str, stem: str) -> bool:
    return bool(re.fullmatch(rf"(({_HOW}) )*({stem})( ({_HOW}))*", words(name)))


def _content(name: str, column: pa.ChunkedArray) -> str | None:
    """What the first cells are: "stamp", "date", "clock", "fraction" (of a day), or None."""
    values = plain(column.drop_null()[:200])
    text = filled_text(values).drop_null()
    if len(text) == 0:
        return None
    for dayfirst in (True, False):
        wall = read_stamps(text, dayfirst)
        if wall.valid.mean() >= 0.5:
            days = read_stamps(text, dayfirst, date_only=True)
            return "date" if (wall.micros == days.micros)[wall.valid].all() else "stamp"
    numbers = floats(values)
    if number_format(name, values):
        return "date" if not (numbers % 1 > 0).any() and not (numbers > 1e6).any() else "stamp"
    if pa.types.is_duration(values.type) or read_clocks(text).valid.mean() >= 0.5:
        return "clock"
    return "fraction" if ((numbers >= 0) & (numbers <= 1)).all() else None


def find_columns(names: Sequence[str], sample: pa.Table) -> tuple[str, ...]:
    """The time column; or the date, the time and perhaps milliseconds; or () if there is none.

    Both the name and the cells must fit, so elapsed seconds under "Time" are not taken.
    """
    if "timestamp" in names:
        return ("timestamp",)
    stems = (_STAMP, _TIME, _DATE)
    stamps, times, dates = ([n for n in names if _named(n, stem)] for stem in stems)
    held = {
        n: _content(n, sample.column(sample.column_names.index(n))) for n in stamps + times + dates
    }
    if whole := [n for n in stamps + times if held[n] == "stamp"]:
        return (whole[0],)
    days = [n for n in dates + stamps + times if held[n] in ("date", "stamp")]
    if not days:
        return ()
    clocks = [n for n in times + stamps if held[n] in ("clock", "fraction")]
    if not clocks:
        # A time column that cannot be read must be refused, rather than all be taken as midnight.
        clocks = [n for n in times if held[days[0]] == "date" and n in times and n not in days]
        return (days[0], *clocks[:1])
    following = list(names)[list(names).index(clocks[0]) + 1 :][:1]
    fraction = [
        n
        for n in following
        if (n.isalpha() and in_milliseconds(n) and n != "mS") or words(n).startswith("time fract")
    ]
    return (days[0], clocks[0], *fraction)
