"""Times as people and programs write them, read as microseconds.

Text holds dates and clock readings, and each distinct spelling is read only once. Numbers are
Excel serials, or counts of seconds to nanoseconds since 1970.
"""

import re
from collections.abc import Iterator
from datetime import date
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from trueup.schemas.cells import filled_text, mask, parse_numbers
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

SERIAL = "Excel serial"
EPOCHS = {
    "epoch seconds": 1,
    "epoch milliseconds": 10**3,
    "epoch microseconds": 10**6,
    "epoch nanoseconds": 10**9,
}
# About 1990 to 2049: narrow, so that few other numbers fall inside.
_SERIALS, _SECONDS = (32_874, 54_789), (6.3e8, 2.5e9)
_SERIAL_OF_1970 = 25_569
_COUNTER = re.compile(r"elapsed|uptime|runtime|duration|count|index|\b(record|row|ticks?|id|no)\b")
_MILLISECONDS = re.compile(r"\b(ms|msecs?|milli\w*)\b")
_SHORT_UNIT = re.compile(r"\b(s|secs?|seconds?|ms|millis\w*|min|minutes)\b")


class Wall(NamedTuple):
    """The time that a clock on the wall showed in each row, in microseconds since 1970.

    Where a row is `zoned`, it stated its offset, and its time is already in UTC.
    """

    micros: np.ndarray
    valid: np.ndarray
    zoned: np.ndarray


def _integers(text: pa.Array) -> np.ndarray:
    """Digits as numbers, with 0 for an empty cell."""
    return np.asarray(pc.utf8_lpad(text.fill_null(""), 1, "0").cast(pa.int64()))


def _millionths(digits: pa.Array) -> np.ndarray:
    """The digits after a decimal point, in millionths."""
    return _integers(pc.utf8_rpad(pc.utf8_slice_codeunits(digits, 0, 6), 6, "0"))


def _split(text: pa.Array) -> tuple[pa.Array, pa.Array]:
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


def unordered_dates(text: pa.Array) -> Iterator[str]:
    """The distinct dates in these cells whose spelling does not say which number is the month."""
    dates = _split(text)[0].drop_null().unique().to_pylist()
    return (each for each in dates if re.match(r"\d\d?\W+\d|\d\d?_\d", each))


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
    hour, minute, second = (_integers(field[name]) for name in "hms")
    half = pc.ascii_lower(field["half"])
    twelve = np.asarray(pc.not_equal(half, ""))
    valid = np.asarray(parts.is_valid()) & (minute < 60) & (second < 60) & ~(twelve & (hour > 12))
    if not after_date:
        valid &= twelve | np.asarray(pc.not_equal(field["m"], ""))
    # 1.5 is more likely an hour and a half than five past one.
    valid &= ~np.asarray(pc.match_substring_regex(cells, r"^\d\d?\.\d$"))
    hour = np.where(twelve, hour % 12 + 12 * np.asarray(pc.equal(half, "p")), hour)
    micros = (hour * 3600 + minute * 60 + second) * SECOND + _millionths(field["f"])
    zones = field["zone"].dictionary_encode()
    offset, known = _spread(zones, [_offset(zone) for zone in zones.dictionary.to_pylist()])
    zoned, rows = np.asarray(pc.not_equal(field["zone"], "")), np.asarray(coded.indices)
    return Wall((micros - offset)[rows], (valid & known & (micros <= DAY))[rows], zoned[rows])


def read_stamps(text: pa.Array, dayfirst: bool | None, *, date_only: bool = False) -> Wall:
    """Dates, each with or without a time of day."""
    dates, clocks = _split(text)
    coded = dates.dictionary_encode()
    days, valid = _spread(coded, [day_number(d, dayfirst) for d in coded.dictionary.to_pylist()])
    if date_only:
        return Wall(days * DAY, valid, np.zeros(len(text), bool))
    clock = read_clocks(pc.if_else(pc.equal(clocks, ""), "0:00", clocks), after_date=True)
    return Wall(days * DAY + clock.micros, valid & clock.valid, clock.zoned)


def words(name: str) -> str:
    """A column's name in lower case, with single spaces between its words."""
    return re.sub(r"[\W_]+", " ", name.lower()).strip()


def in_milliseconds(name: str) -> bool:
    """Whether a column's name says that it counts milliseconds."""
    return bool(_MILLISECONDS.search(words(name)))


def floats(values: pa.Array) -> np.ndarray:
    """Numbers, with NaN for any other cell."""
    return np.asarray(parse_numbers(values).values.fill_null(np.nan))


def number_format(name: str, sample: pa.Array, *, is_date: bool = False) -> str | None:
    """The kind of time that these numbers are; None for counters and elapsed times."""
    numbers = floats(sample)
    numbers = numbers[np.isfinite(numbers) & (numbers > 0)]  # 0 and -9999 are placeholders.
    if len(numbers) == 0 or _COUNTER.search(words(name)):
        return None
    if pa.types.is_float32(sample.type):  # Too few digits: it would be minutes out.
        return None

    def within(low: float, high: float) -> bool:
        return bool(((numbers >= low) & (numbers < high)).mean() > 0.6)

    if within(*_SERIALS) and not _SHORT_UNIT.search(words(name)):
        steps = np.abs(np.diff(np.unique(numbers)))
        counts = (numbers % 1 == 0).all() or (len(steps) > 0 and np.median(steps) >= 1)
        dated = is_date or re.search("dat[eau]|day|fecha", name.lower())
        return SERIAL if dated or not counts else None
    # 2024030112 is an hour in 2024 rather than a second in 2034.
    if within(1.9e9, 2.1e9) and read_stamps(filled_text(sample), None).valid.all():
        return None
    for kind, scale in EPOCHS.items():
        if within(_SECONDS[0] * scale, _SECONDS[1] * scale):
            return None if scale == 1 and in_milliseconds(name) else kind
    return None


def read_days(values: pa.Array, low: float, high: float) -> Wall:
    """Days as microseconds, to the nearest millisecond, which is all that Excel keeps."""
    days = floats(values)
    valid = (days >= low) & (days <= high)
    micros = np.rint(np.where(valid, days, 0) * 86_400_000).astype(np.int64) * 1000
    return Wall(micros, valid, np.zeros(len(days), bool))


def read_numbers(values: pa.Array, kind: str) -> Wall:
    """Times of one kind. A number of another size, such as a 0, is not one."""
    if kind == SERIAL:
        wall = read_days(values, 10_000, 80_000)
        return wall._replace(micros=wall.micros - _SERIAL_OF_1970 * DAY)
    scale, numbers = EPOCHS[kind], floats(values)
    valid = (numbers >= 1e8 * scale) & (numbers < 4.2e9 * scale)
    numbers = np.where(valid, numbers, 0)
    whole, part = numbers.astype(np.int64), np.rint(numbers % 1 * SECOND).astype(np.int64)
    if pa.types.is_integer(values.type):
        whole = np.asarray(values.cast(pa.int64(), safe=False).fill_null(0)) * valid
    elif not pa.types.is_floating(values.type) and (scale > 10**6 or part.any()):
        # A float has too few digits for these.
        digits = pc.extract_regex(filled_text(values), r"^(?P<whole>\d+)(?:\.(?P<part>\d*))?$")
        exact = mask(digits.is_valid()) & valid
        digits = digits.filter(exact)
        whole[exact], part[exact] = _integers(digits.field(0)), _millionths(digits.field(1))
    micros = whole // 1000 if scale > SECOND else whole * (SECOND // scale) + part // scale
    return Wall(micros, valid, np.ones(len(valid), bool))
