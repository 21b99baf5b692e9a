"""The validity rule: which calibration applies to a channel at a given time."""

from collections.abc import Iterable, Sequence
from datetime import datetime
from functools import cached_property
from itertools import pairwise

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from trueup.correction.calibration import Calibration
from trueup.correction.line_table import LineTable
from trueup.correction.readings import microseconds

Channel = tuple[str, str]
_ALWAYS = int(np.iinfo(np.int64).min)


class Timeline:
    """A reading takes the calibration with the latest `valid_from` that is not after its time.

    On a tie the one published last wins, so `calibrations` come in order of publication. An
    interpolation applies only while its two parents are neighbours in that order.
    """

    def __init__(self, calibrations: Iterable[Calibration]):
        #: Each channel's calibrations, in the order in which they take over.
        self.channels: dict[Channel, list[Calibration]] = {}
        # The sort is stable, which settles ties. Interpolations come after the first of their two.
        for calibration in sorted(calibrations, key=lambda c: (_start(c), bool(c.parents))):
            channel = (calibration.instrument_id, calibration.quantity)
            self.channels.setdefault(channel, []).append(calibration)
        for channel, members in self.channels.items():
            if any(c.parents for c in members):
                neighbours = {(), *pairwise(self.succession(channel))}
                members[:] = [c for c in members if c.parents in neighbours]
        #: All of them, channel by channel; `select` returns positions in this list.
        self.calibrations = [c for members in self.channels.values() for c in members]
        self._starts = np.array([_start(c) for c in self.calibrations], np.int64)
        ends = np.cumsum([len(members) for members in self.channels.values()], dtype=np.intp)
        self._spans = {
            channel: (end - len(members), end)
            for (channel, members), end in zip(self.channels.items(), ends, strict=True)
        }

    @cached_property
    def ids(self) -> list[str]:
        return [calibration.id for calibration in self.calibrations]

    @cached_property
    def units(self) -> list[str | None]:
        return [calibration.unit for calibration in self.calibrations]

    @cached_property
    def lines(self) -> LineTable:
        """The straight lines among `calibrations`, ready to be applied all at once."""
        return LineTable([calibration.line for calibration in self.calibrations])

    def succession(self, channel: Channel) -> list[Calibration]:
        """The channel's fitted calibrations that hold at some time, in order."""
        return list(
            {_start(c): c for c in self.channels.get(channel, ()) if not c.parents}.values()
        )

    def in_force(self, instrument_id: str, quantity: str, when: datetime) -> Calibration | None:
        time = np.array([microseconds(pd.Timestamp(when))])
        (position,) = self.select([(instrument_id, quantity)], np.zeros(1, np.intp), time)
        return None if position < 0 else self.calibrations[position]

    def select(
        self, channels: Sequence[Channel], channel: NDArray[np.intp], time: NDArray[np.int64]
    ) -> NDArray[np.intp]:
        """For each row, given as a position in `channels` and a time, its calibration or −1."""
        spans = np.array([self._spans.get(c, (0, 0)) for c in channels], np.intp).reshape(-1, 2)
        first, end = spans.T
        # Few batches cross the start of a calibration, so their first and last time settle it.
        if len(time) > 4 * len(channels):
            early, late = (self._search(first, end, edge) for edge in (time.min(), time.max()))
            if np.array_equal(early, late):
                return early.take(channel)
        return self._search(first.take(channel), end.take(channel), time)

    def _search(
        self, first: NDArray[np.intp], end: NDArray[np.intp], time: NDArray[np.int64]
    ) -> NDArray[np.intp]:
        """One binary search for all times, each among the calibrations from `first` to `end`."""
        found = first - 1
        for power in reversed(range(int((end - first).max(initial=0)).bit_length())):
            trial = found + (1 << power)
            started = (trial < end) & (self._starts.take(trial, mode="clip") <= time)
            found = np.where(started, trial, found)
        return np.where(found >= first, found, -1)


def interpolations(timeline: Timeline, channel: Channel) -> list[Calibration]:
    """The interpolations between a channel's neighbouring calibrations that it does not yet have.

    Both must be dated, in the same units, and of one reading; multivariate fits stay as they are.
    """
    present = {c.id for c in timeline.channels.get(channel, ())}
    made = [
        Calibration.between(a, b)
        for a, b in pairwise(timeline.succession(channel))
        if a.date is not None
        and b.date is not None
        and a.date < b.date
        and a.same_units(b)
        and not (a.transform.inputs or b.transform.inputs)
    ]
    return [c for c in made if c.id not in present]


def _start(calibration: Calibration) -> int:
    return _ALWAYS if calibration.start is None else calibration.start
