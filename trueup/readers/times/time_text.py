"""Dates and clock readings as people spell them, as microseconds. Each spelling is read once."""

import re
from collections.abc import Iterator
from datetime import date
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from trueup.times import ABBREVIATIONS

SECOND = 1_000_000
DAY = 86_400 * SECOND

_MONTH_NAMES = (
    "january januar janvier enero ene gennaio gen januari janv",
    "february februar février febrero febbraio februari fevereiro",
    "march märz mrz mars marzo maart mrt março",
    "april avril abril aprile",
    "may mai mayo maggio mei maio maj",
    "june juni juin junio giugno junho",
    "july juli juillet julio luglio julho",
    "august août agosto augustus",
    "september septembre septiembre settembre setembro",
    "october oktober octobre octubre ottobre outubro",
    "november novembre noviembre novembro",
    "december dezember décembre diciembre dicembre dezembro",
)
_GAP = r"[-/._ ]"
_DATE = (
    rf"\d{{4}}{_GAP}\d\d?{_GAP}\d\d?|\d\d?{_GAP} ?\d\d?{_GAP} ?(?:\d{{4}}|\d\d)|\d{{8}}"
    rf"|\d{{4}}{_GAP}\pL{{3,}}{_GAP}\d\d?"
    rf"|\d\d?(?:st|nd|rd|th)?{_GAP}*\pL{{3,}}[-/., ]*(?:\d{{4}}|\d\d)"
    rf"|\pL{{3,}}{_GAP}+\d\d?(?:st|nd|rd|th)?[-/., ]+(?:\d{{4}}|\d\d)"
)
_STAMP = (
    rf"(?i)^(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?(?P<date>{_DATE})"
    r"(?:\.?[T_:, -]+(?:at )?(?P<clock>\d.*))?$"
)
_ZONE = r" ?(?P<zone>(?:[a-z]{1,4} ?)?(?:[+-]\d\d?(?::?\d\d)?)?)(?:\[[\w/+-]+\])?$"
_CLOCK = (
    r"(?i)^(?P<h>\d\d?)(?:[:.h](?P<m>\d\d?)(?::(?P<s>\d\d?)(?:[.,](?P<f>\d+))?)?)?"
    r" ?(?:(?P<half>[ap])\.? ?m\.?)?" + _ZONE
)


class Wall(NamedTuple):
    """What clocks showed, in microseconds. Where `zoned`, the offset is taken off already."""

    micros: np.ndarray
    valid: np.ndarray
    zoned: np.ndarray


def integers(text: pa.Array) -> np.ndarray:
    """Digits as numbers, with 0 for an empty cell."""
    return np.asarray(pc.utf8_lpad(text.fill_null(""), 1, "0").cast(pa.int64()))


def millionths(digits: pa.Array) -> np.ndarray:
    """The digits after a decimal point, in millionths."""
    return integers(pc.utf8_rpad(pc.utf8_slice_codeunits(digits, 0, 6), 6, "0"))


def split(text: pa.Array) -> tuple[pa.Array, pa.Array]:
    """Each cell's date and clock reading; both null where it does not start with a date."""
    if not pc.all(pc.string_is_ascii(text)).as_py():
        text = pc.replace_substring_regex(text, "[\u00a0\u202f]", " ")
    if pc.any(pc.utf8_is_digit(text)).as_py():
        text = pc.replace_substring_regex(text, r"^(\d{8})((?:\d\d){1,3})$", r"\1T\2")
    # The usual "date clock" needs the slow pattern only for each distinct date.
    halves = pc.split_pattern(text, " ", max_splits=1)
    if pc.all(pc.equal(pc.list_value_length(halves), 2)).as_py():
        dates, clocks = pc.list_element(halves, 0), pc.list_element(halves, 1)
        dated = pc.all(pc.match_substring_regex(dates.unique(), f"(?i)^(?:{_DATE})$")).as_py()
        if dated and pc.all(pc.match_substring_regex(clocks.unique(), r"^\d")).as_py():
            return dates, clocks
    parts = pc.extract_regex(text, _STAMP)
    return pc.struct_field(parts, "date"), pc.struct_field(parts, "clock")


def unordered(dates: pa.Array) -> Iterator[str]:
    """The distinct dates whose spelling does not say which number is the month."""
    return (
        d for d in dates.drop_null().unique().to_pylist() if re.match(r"\d\d?\W+\d|\d\d?_\d", d)
    )


@lru_cache(maxsize=8192)
def day_number(text: str, dayfirst: bool | None) -> int | None:
    """Days since 1970, or None for no such date, or for one that needs an order and has none."""
    text = re.sub(r"(?<=\d)(st|nd|rd|th)\b", "", text.lower())
    fields = re.findall(r"\d+|[^\W\d_]+", re.sub(r"^(\d{4})(\d\d)(\d\d)$", r"\1-\2-\3", text))
    if len(fields) != 3:
        return None
    a, b, c = fields
    if a.isalpha():
        year, month, day = c, a, b
    elif len(a) == 4:
        year, month, day = a, b, c
    elif b.isalpha() or dayfirst or int(a) == int(b):
        year, month, day = c, b, a
    elif dayfirst is None:
        return None
    else:
        year, month, day = c, a, b
    century = 0 if len(year) == 4 else 2000 if int(year) < 69 else 1900
    try:
        return (date(century + int(year), _month(month), int(day)) - date(1970, 1, 1)).days
    except ValueError:
        return None


def _month(word: str) -> int:
    found = [
        number
        for number, names in enumerate(_MONTH_NAMES, 1)
        if any(name.startswith(word) for name in names.split())
    ]
    return found[0] if len(found) == 1 else int(word)


def _offset(zone: str) -> int | None:
    if stated := re.fullmatch(r"(?:UTC|GMT)? ?([+-])([01]?\d)(?::?([0-5]\d))?", zone.upper()):
        seconds = int(stated[2]) * 3600 + int(stated[3] or 0) * 60
        return seconds * SECOND * (1 if stated[1] == "+" else -1)
    hours = ABBREVIATIONS.get(zone.upper()) if zone else 0
    return None if hours is None else hours * 3600 * SECOND


def _spread(coded: pa.DictionaryArray, numbers: list[int | None]) -> tuple[np.ndarray, np.ndarray]:
    """Each row's number, given one for each distinct value, and whether it has one."""
    values = pa.array(numbers, pa.int64()).take(coded.indices)
    return np.asarray(values.fill_null(0)), np.asarray(values.is_valid())


def read_clocks(text: pa.Array, *, after_date: bool = False) -> Wall:
    """Times of day. Bare digits (1200) count only after a date: alone they may be a counter."""
    coded = text.fill_null("").dictionary_encode()
    cells = pc.replace_substring_regex(coded.dictionary, "[\u00a0\u202f ]+", " ")
    cells = pc.replace_substring_regex(cells, r"^(\d\d?)[.-](\d\d)[.-](\d\d)", r"\1:\2:\3")
    if after_date:
        cells = pc.replace_substring_regex(cells, r"^(\d\d)(\d\d)(\d\d)", r"\1:\2:\3")
        cells = pc.replace_substring_regex(cells, r"^(\d\d)(\d\d)", r"\1:\2")
    parts = pc.extract_regex(cells, _CLOCK)
    field = {n: pc.struct_field(parts, n).fill_null("") for n in parts.type.names}
    hour, minute, second = (integers(field[name]) for name in "hms")
    half = pc.ascii_lower(field["half"])
    twelve = np.asarray(pc.not_equal(half, ""))
    valid = np.asarray(parts.is_valid()) & (minute < 60) & (second < 60) & ~(twelve & (hour > 12))
    if not after_date:
        valid &= twelve | np.asarray(pc.not_equal(field["m"], ""))
    # 1.5 is more likely an hour and a half than five past one.
    valid &= ~np.asarray(pc.match_substring_regex(cells, r"^\d\d?\.\d$"))
    hour = np.where(twelve, hour % 12 + 12 * np.asarray(pc.equal(half, "p")), hour)
    micros = (hour * 3600 + minute * 60 + second) * SECOND + millionths(field["f"])
    zones = field["zone"].dictionary_encode()
    offset, known = _spread(zones, [_offset(zone) for zone in zones.dictionary.to_pylist()])
    zoned, rows = np.asarray(pc.not_equal(field["zone"], "")), np.asarray(coded.indices)
    return Wall((micros - offset)[rows], (valid & known & (micros <= DAY))[rows], zoned[rows])


def read_stamps(text: pa.Array, dayfirst: bool | None, *, date_only: bool = False) -> Wall:
    """Dates, each with or without a time of day."""
    dates, clocks = split(text)
    coded = dates.dictionary_encode()
    days, valid = _spread(coded, [day_number(d, dayfirst) for d in coded.dictionary.to_pylist()])
    if date_only:
        return Wall(days * DAY, valid, np.zeros(len(text), bool))
    clock = read_clocks(pc.if_else(pc.equal(clocks, ""), "0:00", clocks), after_date=True)
    return Wall(days * DAY + clock.micros, valid & clock.valid, clock.zoned)
