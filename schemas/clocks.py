"""Times that a wrong clock seems to have given. Their readings are kept, and draw a notice."""

import time

import numpy as np
import pyarrow as pa

_DAY = 86_400_000_000
_YEAR = 365 * _DAY
#: How many microseconds a time may be ahead of its receipt. No mistake of zone comes to this.
AHEAD = _DAY
#: The dates from which clocks start again, and for how long after each a time is suspect alone.
_RESETS = {
    "1900-01-01": _DAY,
    "1970-01-01": _YEAR,
    "1980-01-01": 6 * _DAY,  # GPS time starts on the 6th
    "1990-01-01": _DAY,
    "2000-01-01": _DAY,
}
_STARTS = {date: int(np.datetime64(date, "us").astype(np.int64)) for date in _RESETS}


def clock_notices(source: str, rows: pa.Table) -> list[str]:
    """A notice for the checked rows that are dated in the future, and one for each reset date."""
    times = rows["timestamp"].cast(pa.int64()).to_numpy()
    found = {"more than a day after their receipt": times > time.time() * 1e6 + AHEAD}
    for date, start in _STARTS.items():
        if len(times) and times.min() < start + _YEAR:
            cause = f"just after {date}, the date to which clocks are reset"
            found[cause] = _after_reset(times - start, _RESETS[date])
    notices = []
    for cause, wrong in found.items():
        if wrong.any():
            first = int(wrong.argmax())
            notices.append(
                f"{source}: a clock seems to be wrong. {wrong.sum()} cell(s) of column 'timestamp' "
                f"are {cause}, and are kept as they are; the first is "
                f"{np.datetime64(int(times[first]), 'us').astype('datetime64[s]')}Z, of "
                f"{rows['instrument_id'][first].as_py()!r} in row {rows['input_row'][first]}."
            )
    return notices


def _after_reset(since: np.ndarray, suspect: int) -> np.ndarray:
    """Which of these times since a reset date are a clock's that started again there.

    An honest record runs into that year or out of it, or else is alone and outlasts `suspect`.
    """
    inside = (since >= -_DAY) & (since < _YEAR)  # the clock may have had a zone
    early = inside & (since < suspect)
    runs_on = (~inside & (since > -2 * _YEAR) & (since < 3 * _YEAR)).any()
    if runs_on or not early.any() or (inside.all() and not early.all()):
        return np.zeros(len(since), bool)
    return inside
