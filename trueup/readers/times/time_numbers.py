"""Times written as numbers: Excel serials, and seconds to nanoseconds since 1970."""

import re

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from trueup.readers.times.time_text import DAY, SECOND, Wall, integers, millionths, read_stamps
from trueup.schemas.cells import filled_text, mask, parse_numbers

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
        whole[exact], part[exact] = integers(digits.field(0)), millionths(digits.field(1))
    micros = whole // 1000 if scale > SECOND else whole * (SECOND // scale) + part // scale
    return Wall(micros, valid, np.ones(len(valid), bool))
