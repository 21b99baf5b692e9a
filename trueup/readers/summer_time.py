"""Local clocks that change for summer time.

When they go forward, an hour does not exist. When they go back, an hour occurs twice, and the
order of the rows may tell whether a row is from its first pass or its second.
"""

from collections.abc import Iterable
from datetime import datetime, timedelta, tzinfo

import numpy as np
import pandas as pd
import pyarrow as pa

from trueup.readers.time_formats import DAY, Wall, words
from trueup.schemas.cells import as_text

_MICROSECOND = timedelta(microseconds=1)
_NAT = np.iinfo(np.int64).min
_CHANNEL = {"instrument id", "instrument", "sensor id", "sensor", "device id", "device", "quantity"}


def instants(micros: np.ndarray, zone: tzinfo) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The earlier and the later instant at which the clock showed each time, and if it ever did."""
    if (offset := zone.utcoffset(None)) is not None:
        utc = micros - offset // _MICROSECOND
        return utc, utc, np.ones(len(utc), bool)
    clock = pd.DatetimeIndex(micros.astype("M8[us]"))
    early = clock.tz_localize(zone, ambiguous="NaT", nonexistent="NaT").asi8.copy()
    late, odd = early.copy(), early == _NAT
    if odd.any():
        both = [
            clock[odd].tz_localize(zone, np.full(odd.sum(), summer), nonexistent="NaT").asi8
            for summer in (True, False)
        ]
        early[odd], late[odd] = np.minimum(*both), np.maximum(*both)
    return early, late, early != _NAT


def _near_a_change(micros: np.ndarray, zone: tzinfo) -> np.ndarray:
    days, rows = np.unique(micros // DAY, return_inverse=True)
    starts = (datetime(1970, 1, 1, tzinfo=zone) + timedelta(int(day)) for day in days)
    near = [(s - timedelta(1)).utcoffset() != (s + timedelta(2)).utcoffset() for s in starts]
    return np.array(near, bool)[rows]


def resolve(
    blocks: Iterable[tuple[pa.Table, Wall]], zone: tzinfo, channels: tuple[str, ...]
) -> pd.Series:
    """The instant of each repeated time that row order settles, by the row's place in the file."""
    parts, start = [], 0
    for block, wall in blocks:
        rows = np.flatnonzero(wall.valid & ~wall.zoned)
        rows = rows[_near_a_change(wall.micros[rows], zone)]
        part = pd.DataFrame({"wall": wall.micros[rows], "file": 0}, index=rows + start)
        for place, name in enumerate(block.column_names):
            if name in channels or words(name) in _CHANNEL:
                part[f"key{place}"] = as_text(block[place].take(rows)).to_pandas().array
        parts.append(part)
        start += len(block)
    near = pd.concat(parts)
    keys = [name for name in near if name != "wall"]
    near["early"], near["late"], exists = instants(near["wall"].to_numpy(), zone)
    settled: dict[int, int] = {}
    for _, channel in near[exists].groupby(keys, dropna=False):
        settled |= _resolve_channel(channel)
    return pd.Series(settled, dtype=np.int64)


def _resolve_channel(rows: pd.DataFrame) -> dict[int, int]:
    twice = (rows["early"] != rows["late"]).to_numpy()
    steps = np.diff(rows["wall"].to_numpy())
    outside = steps[~(twice[1:] & twice[:-1]) & (steps != 0)]
    signs = np.sign(outside if len(outside) else steps[steps != 0])
    if len(signs) == 0 or abs(signs.mean()) < (0.7 if len(outside) else 0.3):
        return {}  # The rows are in no order.
    if signs.mean() < 0:
        rows, twice = rows[::-1], twice[::-1]
    wall, early, late = (rows[name].to_numpy() for name in ("wall", "early", "late"))
    usual = float(np.median(np.abs(steps[steps != 0])))
    settled: dict[int, int] = {}
    for start, end in np.flatnonzero(np.diff(np.r_[0, twice, 0])).reshape(-1, 2):
        before = wall[start] - wall[start - 1] if start else np.inf
        after = wall[end] - wall[end - 1] if end < len(wall) else np.inf
        first = _first_pass(wall[start:end], before, after, usual, late[start] - early[start])
        if first is not None:
            chosen = np.r_[early[start : start + first], late[start + first : end]]
            settled.update(zip(rows.index[start:end], chosen, strict=True))
    return settled


def _first_pass(
    wall: np.ndarray, before: float, after: float, usual: float, shift: int
) -> int | None:
    """How many of these rows came before the clock went back; None if their order cannot tell.

    `before` and `after` are the clock's steps into and out of them.
    """
    steps = np.diff(wall)
    back = np.flatnonzero(steps < 0)
    if len(back) == 1:
        # A small step back is as likely two rows that were swapped.
        plausible = steps[back[0]] + shift <= max(shift / 2, 2 * usual)
        return int(back[0]) + 1 if plausible else None
    if len(wall) == 2 and steps[0] == 0 and usual > shift / 2:
        return 1
    reach = min(1.5 * usual, shift)
    if len(back) or (steps > reach).any() or (steps == 0).any():
        return None
    # One pass only: it belongs to the side that it carries on from, if there is just one.
    from_before, to_after = 0 < before <= reach, 0 < after <= reach
    if from_before == to_after:
        return None
    return len(wall) if from_before else 0
