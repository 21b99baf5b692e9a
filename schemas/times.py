"""Times as they arrive, turned into UTC microseconds without guessing."""

import re
from datetime import UTC, tzinfo

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from trueup.schemas.cells import (
    Faults,
    Parsed,
    as_text,
    blank_out,
    filled_text,
    mask,
    plain,
)

TIME = pa.timestamp("us", "UTC")
NO_OFFSET = "has no UTC offset, and no time zone was given or set"
NOT_A_TIME = "is not an ISO 8601 time such as 2024-03-01T12:00:00Z"
#: A reader that finds no time for a cell keeps its text, followed by this and the cause.
UNRESOLVED = " -- not read: "
_CLOCK = pa.timestamp("us")
_DAY = r"^\d{4}-\d\d-\d\d"
_HOUR = r"[T ]\d\d(:\d\d(:\d\d(\.\d+)?)?)?"
_WITH_OFFSET = rf"{_DAY}{_HOUR} ?(Z|[+-]\d\d(:?\d\d)?)$"
_WITHOUT_OFFSET = rf"{_DAY}({_HOUR})?$"
# Outside these years a time is a placeholder (0001-01-01), and nanosecond tools cannot hold it.
_FIRST, _LAST = np.datetime64("1678-01-01"), np.datetime64("2262-01-01")

_MONTH = "(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_LIKE_A_TIME = (
    r"(?i)^(\d{4}[-/.]\d\d?[-/.]\d\d?($|[T _])|\d\d?[-/.]\d\d?[-/.](\d\d|\d{4})($|[T ,])"
    rf"|\d{{8}}[T _]\d{{4}}|\d\d?[- ]?{_MONTH}[- ]?\d\d|{_MONTH}\.? \d\d?,? \d{{4}})"
    r"|(^|\s)\d\d?:[0-5]\d(:[0-5]\d(\.\d+)?)?($|\s|[ap]m|Z|[+-])"
)
# Seconds to nanoseconds since 1970, for the years 2001 to 2033.
_EPOCH = r"^1\d{9}(\.\d+|(\d{3}){0,3})$"
_TIME_NAME = re.compile(
    r"(local_?|gps_?)?time(_local|_stamp)?|ts|(.*_)?(timestamp|datetime|date|epoch|unix|utc)(_.*)?"
)


def parse_times(column: pa.Array | pa.ChunkedArray, zone: tzinfo | None) -> Parsed:
    """UTC times from timestamps, dates or ISO 8601 text. `zone` is for those with no offset."""
    values = plain(column)
    if pa.types.is_date(values.type):
        values = values.cast(pa.timestamp("s"), safe=False)
    if not pa.types.is_timestamp(values.type):
        text = as_text(values)
        values = cast_times(text, TIME, _CLOCK)
        if values is None:
            return _parse_mixed(filled_text(text), zone)
    return _to_utc(values, zone)


def cast_times(text: pa.Array, *kinds: pa.DataType) -> pa.Array | None:
    """The quick way, for text that is all well formed as one of these kinds of time."""
    for kind in kinds:
        try:
            text[:16].cast(kind)  # A cast that fails is slow, so try a few cells first.
            return text.cast(kind)
        except pa.ArrowInvalid:
            continue
    return None


def _parse_mixed(text: pa.Array, zone: tzinfo | None) -> Parsed:
    causes = pc.extract_regex(text, f"{UNRESOLVED}(?P<cause>(?:occurs|does not exist) .*)$")
    causes = pc.struct_field(causes, "cause")
    text = blank_out(text, causes.is_valid())
    text = pc.replace_substring_regex(text, r"(\.\d{6})\d+", r"\1")
    text = pc.replace_substring_regex(text, r" ?UTC$", "Z")
    times = pa.nulls(len(text), TIME)
    faults = [(c, mask(pc.equal(causes, c))) for c in causes.drop_null().unique().to_pylist()]
    unreadable = mask(text.is_valid())
    for pattern, kind in ((_WITH_OFFSET, TIME), (_WITHOUT_OFFSET, _CLOCK)):
        cells = blank_out(text, pc.invert(pc.match_substring_regex(text, pattern)))
        try:
            values = cells.cast(kind)
        except pa.ArrowInvalid:  # Well formed but impossible, such as 30 February.
            read = pd.to_datetime(cells.to_pandas(), format="ISO8601", errors="coerce", utc=True)
            values = plain(pa.array(read)).cast(kind)
        unreadable = unreadable & mask(values.is_null())
        part = _to_utc(values, zone)
        times = pc.coalesce(times, part.values)
        faults += part.faults
    if unreadable.any():
        faults.append((NOT_A_TIME, unreadable))
    return Parsed(times, faults)


def outside_years(values: pa.Array) -> np.ndarray:
    """Which times or dates are placeholders. Ask before a cast to microseconds can overflow."""
    instants = values.to_numpy(zero_copy_only=False)
    return np.asarray((instants < _FIRST) | (instants >= _LAST))


def _to_utc(values: pa.Array, zone: tzinfo | None) -> Parsed:
    faults: Faults = []
    outside = outside_years(values)
    if outside.any():
        faults.append(("is outside the years 1678 to 2261", outside))
        values = blank_out(values, outside)
    if values.type.tz is not None or values.null_count == len(values) or zone is UTC:
        return Parsed(values.cast(TIME, safe=False), faults)
    if zone is None:
        return Parsed(pa.nulls(len(values), TIME), [*faults, (NO_OFFSET, mask(values.is_valid()))])
    clock = pd.DatetimeIndex(values.cast(_CLOCK, safe=False).to_numpy(zero_copy_only=False))
    local = clock.tz_localize(zone, ambiguous="NaT", nonexistent="NaT")
    unclear = local.isna() & clock.notna()
    if unclear.any():
        skipped = unclear.copy()
        summer = np.ones(unclear.sum(), bool)
        skipped[unclear] = clock[unclear].tz_localize(zone, summer, nonexistent="NaT").isna()
        causes = {
            f"does not exist in {zone} (the clocks went forward)": skipped,
            f"occurs twice in {zone} (the clocks went back): add its offset": unclear & ~skipped,
        }
        faults += [(cause, rows) for cause, rows in causes.items() if rows.any()]
    return Parsed(pa.array(local.tz_convert(None).to_numpy(), _CLOCK).cast(TIME), faults)


def _names_times(name: str) -> bool:
    return bool(_TIME_NAME.fullmatch(re.sub(r"\W+", "_", name.lower()).strip("_")))


def may_be_times(names: pa.Array, text: pa.Array) -> np.ndarray:
    """Which cells, each with its column's name, could make a column `looks_like_times`."""
    named = pa.array(filter(_names_times, pc.unique(names).to_pylist()), pa.string())
    alike = pc.match_substring_regex(pc.utf8_trim_whitespace(text), f"{_LIKE_A_TIME}|{_EPOCH}")
    return mask(pc.is_in(names, named)) | mask(alike)


def looks_like_times(name: str, column: pa.ChunkedArray) -> bool:
    """Whether a column's name, type or first cells suggest that it holds the rows' times."""
    cells = plain(column.drop_null()[:1000])
    if len(cells) == 0 or pa.types.is_duration(cells.type):
        return False
    if pa.types.is_temporal(cells.type):
        return True
    if _names_times(name):
        return True
    text = filled_text(cells).drop_null()
    epochs = pc.match_substring_regex(text, _EPOCH)  # they must be in order, too
    if pa.types.is_floating(cells.type):
        epochs = pc.and_(pc.greater(cells, 1e9), pc.less(cells, 2e9))
    if len(text) > 1 and mask(epochs).all():
        return bool((np.diff(np.asarray(text.cast(pa.float64()))) >= 0).all())
    return 2 * int(mask(pc.match_substring_regex(text, _LIKE_A_TIME)).sum()) >= max(len(text), 1)
