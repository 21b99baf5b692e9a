"""Times, durations and time zones as users write them in options and settings."""

import re
from datetime import UTC, date, datetime, timedelta, tzinfo
from datetime import timezone as fixed_offset
from difflib import get_close_matches
from zoneinfo import ZoneInfo, available_timezones

from trueup.errors import InputError

#: Hours east of UTC, for the abbreviations that have one meaning (CST, IST and BST have several).
ABBREVIATIONS = {
    **{"Z": 0, "UTC": 0, "GMT": 0, "WET": 0, "WEST": 1, "CET": 1, "CEST": 2, "MEZ": 1, "MESZ": 2},
    **{"EET": 2, "EEST": 3, "EST": -5, "EDT": -4, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7},
    **{
        "AKST": -9,
        "AKDT": -8,
        "HST": -10,
        "JST": 9,
        "AEST": 10,
        "AEDT": 11,
        "NZST": 12,
        "NZDT": 13,
    },
}
_SECONDS = {"s": 1, "min": 60, "h": 3600, "d": 86_400, "w": 7 * 86_400, "y": 365 * 86_400}
_LONGEST = 200 * _SECONDS["y"]


def find_zone(name: str) -> tzinfo:
    """The zone for an IANA name (Europe/Rome), UTC, or a fixed offset (+01:00, GMT-07:00, PDT)."""
    if name.upper() in ("UTC", "Z"):
        return UTC
    if offset := re.fullmatch(r"(?i)(?:UTC|GMT)? ?([+-])([01]?\d)(?::?([0-5]\d))?", name):
        span = timedelta(hours=int(offset[2]), minutes=int(offset[3] or 0))
        return fixed_offset(span if offset[1] == "+" else -span)
    try:
        return ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        if name.upper() in ABBREVIATIONS:
            return fixed_offset(timedelta(hours=ABBREVIATIONS[name.upper()]))
        near = get_close_matches(name, sorted(available_timezones()), n=1)
        hint = f" Did you mean {near[0]!r}?" if near else ""
        raise InputError(
            f"Unknown time zone {name!r}.{hint} Give --timezone a name such as Europe/Rome "
            "or UTC, or an offset such as +01:00."
        ) from None


def parse_duration(text: str, name: str) -> timedelta:
    """A duration such as ``90d``. There is no ``m``: it could be minutes or months."""
    match = re.fullmatch(
        r"(\d+(?:\.\d+)?)\s*(s|min|h|d|w|y|hours?|days?|weeks?|years?)", text.lower()
    )
    if match:
        unit = match[2] if match[2] in _SECONDS else match[2][0]
        seconds = float(match[1]) * _SECONDS[unit]
        if 0 < seconds <= _LONGEST:
            return timedelta(seconds=seconds)
    raise InputError(
        f"{name}: {text!r} is not a duration above zero and up to 200 years. "
        "Write a number and one of s, min, h, d, w or y, such as 90d."
    )


def parse_time(text: str, name: str, timezone: str | None = None) -> datetime:
    """An ISO 8601 time, in UTC. A date alone is its midnight in `timezone`, else in UTC."""
    try:
        time = datetime.fromisoformat(text)
    except ValueError:
        raise InputError(
            f"{name}: {text!r} is not a time. Write it as 2026-03-01 or 2026-03-01T12:00Z."
        ) from None
    if not 1678 <= time.year <= 2261:
        raise InputError(f"{name}: {text!r} is not between the years 1678 and 2261.")
    if time.tzinfo is not None:
        return time.astimezone(UTC)
    if timezone is None:
        if _is_date(text):
            return time.replace(tzinfo=UTC)
        raise InputError(
            f"{name}: {text!r} has no offset. Add one (Z for UTC, or +01:00), or give --timezone."
        )
    time = time.replace(tzinfo=find_zone(timezone))
    if time.utcoffset() != time.replace(fold=1).utcoffset():
        raise InputError(
            f"{name}: the clocks in {timezone} skip or repeat {text!r}. Add its offset."
        )
    return time.astimezone(UTC)


def parse_period(text: str, name: str, timezone: str | None = None) -> tuple[datetime, datetime]:
    """The [start, end) that a time stands for as typed: its day, hour, minute, second or less."""
    start = parse_time(text, name, timezone)
    if _is_date(text):
        day = datetime.fromisoformat(text).replace(tzinfo=find_zone(timezone or "UTC"))
        return start, (day + timedelta(days=1)).astimezone(UTC)
    clock = re.search(r"[T ]([\d:]+)(?:[.,](\d+))?", text)
    if clock is None or clock[2]:
        return start, start + timedelta(microseconds=10 ** (6 - len(clock[2][:6])) if clock else 1)
    seconds = {2: 3600, 4: 60}.get(len(clock[1].replace(":", "")), 1)
    return start, start + timedelta(seconds=seconds)


def lacks_offset(text: str) -> bool:
    """Whether this is a time, or a date, whose meaning depends on a zone."""
    try:
        return datetime.fromisoformat(text).tzinfo is None
    except ValueError:
        return False


def parse_span(
    start: str | None, end: str | None, timezone: str | None
) -> tuple[datetime | None, datetime | None]:
    """The times of ``--start`` and ``--end``."""
    since = None if start is None else parse_time(start, "--start", timezone)
    until = None if end is None else parse_time(end, "--end", timezone)
    if since and until and until <= since:
        raise InputError(f"--end {end} is not after --start {start}. The end is not included.")
    return since, until


def _is_date(text: str) -> bool:
    try:
        date.fromisoformat(text)
    except ValueError:
        return False
    return True
