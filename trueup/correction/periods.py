"""Periods on a local clock: hours, days, weeks, months."""

import re

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from trueup.errors import InputError

Times = NDArray[np.int64]
_SECONDS = {"s": 1, "min": 60, "h": 3600, "d": 86_400, "w": 7 * 86_400}
_MONTHS = {"mo": 1, "y": 12}
_WORDS = {
    "second": "s",
    "minute": "min",
    "hour": "h",
    "day": "d",
    "week": "w",
    "month": "mo",
    "year": "y",
}
_MONDAY = 4 * 86_400 * 10**6


class Periods:
    """Periods of length `every`, such as "15min", "1d" or "1mo", counted from local midnight.

    A day has 23 or 25 hours where the clocks change; the repeated hour is two periods of "1h".
    """

    def __init__(self, every: str, zone: object, option: str = "--every"):
        match = re.fullmatch(r"([1-9]\d{0,4})?\s*([a-z]+?)s?", every.strip().lower())
        unit = _WORDS.get(match[2], match[2]) if match and not every.endswith("ms") else None
        if match is None or (unit not in _SECONDS and unit not in _MONTHS):
            raise InputError(
                f"{option} {every!r}: write a whole number and one of s, min, h, d, w, mo or y, "
                "such as 15min or 1d."
            )
        self.zone, number = zone, int(match[1] or 1)
        self.months = number * _MONTHS.get(unit, 0)
        self.length = number * _SECONDS.get(unit, 0) * 10**6

    @property
    def usual_length(self) -> float:
        """In microseconds; for months, the mean length."""
        return self.length or self.months * 30.436875 * 86_400e6

    def by_way_of(self, via: str) -> "Periods":
        """The shorter periods `via`, of which each of these must hold a whole number."""
        short = Periods(via, self.zone, "--via")
        some = self.starts((1.6e15 + np.arange(50) * self.usual_length).astype(np.int64))
        if short.usual_length >= self.usual_length or (short.starts(some) != some).any():
            raise InputError(
                f"--via {via}: give a shorter period that divides --every, such as 1h for 1d, "
                "or 1d for 1mo."
            )
        return short

    def starts(self, times: Times) -> Times:
        """The start of each time's period. Both are microseconds in UTC."""
        return self._edge(times, 0)

    def ends(self, times: Times) -> Times:
        """The end of each time's period, which is the next one's start."""
        return self._edge(times, 1)

    def _edge(self, times: Times, ahead: int) -> Times:
        local = self._local(times)
        if self.months:
            month = local.astype("M8[us]").astype("M8[M]").astype(np.int64)
            month += ahead * self.months - month % self.months
            start = month.astype("M8[M]").astype("M8[us]").astype(np.int64)
        else:
            start = local - (local - _MONDAY) % self.length + ahead * self.length
        if 0 < self.length <= 3600 * 10**6:
            return times - (local - start)
        distinct, position = np.unique(start, return_inverse=True)
        first = pd.DatetimeIndex(distinct.astype("M8[us]")).tz_localize(
            self.zone, ambiguous=np.ones(len(distinct), bool), nonexistent="shift_forward"
        )
        return np.asarray(first.as_unit("us").asi8[position], np.int64)

    def _local(self, times: Times) -> Times:
        index = pd.DatetimeIndex(times.astype("M8[us]"), tz="UTC").tz_convert(self.zone)
        return np.asarray(index.tz_localize(None).as_unit("us").asi8, np.int64)
