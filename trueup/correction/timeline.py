"""The validity rule: which calibration applies to a channel at a given time."""

import re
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
_WILDCARD = re.compile(r"[*?]|\[[^]]{2,}]")
_ALWAYS = int(np.iinfo(np.int64).min)


class Timeline:
    """A reading takes the calibration with the latest `valid_from` that is not after its time.

    On a tie the one published last wins, so `calibrations` come in order of publication. An
    interpolation applies only while its two parents are neighbours in that order.

    Until a channel's own first calibration starts, it takes those whose pattern it matches. Among
    these the same rule holds, except that a more specific pattern comes before any later start.
    """

    def __init__(self, calibrations: Iterable[Calibration]):
        #: The calibrations for patterns. A later one comes before an earlier, once it has started.
        self.patterns: list[Calibration] = []
        #: Each channel's own calibrations, in the order in which they take over.
        self.channels: dict[Channel, list[Calibration]] = {}
        # The sort is stable, which settles ties. Interpolations come after the first of their two.
        for calibration in sorted(calibrations, key=lambda c: (_start(c), bool(c.parents))):
            channel = (calibration.instrument_id, calibration.quantity)
            if calibration.pattern:
                self.patterns.append(calibration)
            else:
                self.channels.setdefault(channel, []).append(calibration)
        self.patterns.sort(key=lambda c: _specificity(c.instrument_id))
        self._matched: dict[Channel, tuple[int, ...]] = {}
        for channel, members in self.channels.items():
            if any(c.parents for c in members):
                neighbours = {(), *pairwise(self.succession(channel))}
                members[:] = [c for c in members if c.parents in neighbours]
        #: All of them, channel by channel and then the patterns; `select` gives positions here.
        self.calibrations = [c for own in (*self.channels.values(), self.patterns) for c in own]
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

    def of(self, channel: Channel) -> list[Calibration]:
        """The calibrations that a channel takes in turn, whether its own or for a pattern."""
        own = self.channels.get(channel, [])
        if not self.patterns:
            return own
        matched = (self.calibrations[position] for position in self._matching(channel))
        return [c for c in matched if not own or _start(c) < _start(own[0])] + own

    def of_each(self, channels: Iterable[Channel]) -> dict[Channel, list[Calibration]]:
        """`of`, for those of `channels` that take any calibration, and all that have their own."""
        return self.channels | {each: own for each in channels if (own := self.of(each))}

    def succession(self, channel: Channel) -> list[Calibration]:
        """The channel's fitted calibrations that hold at some time, in order; or a pattern's."""
        members = self.channels.get(channel) or self.of(channel)
        return list({_start(c): c for c in members if not c.parents}.values())

    def in_force(self, instrument_id: str, quantity: str, when: datetime) -> Calibration | None:
        time = np.array([microseconds(pd.Timestamp(when))])
        (position,) = self.select([(instrument_id, quantity)], np.zeros(1, np.intp), time)
        return None if position < 0 else self.calibrations[position]

    def select(
        self, channels: Sequence[Channel], channel: NDArray[np.intp], time: NDArray[np.int64]
    ) -> NDArray[np.intp]:
        """For each row, given as a position in `channels` and a time, its calibration or −1."""
        spans = np.array([self._spans.get(c, (0, 0)) for c in channels], np.intp).reshape(-1, 2)
        found = _latest(self._starts, spans, channel, time)
        if not self.patterns or not len(left := np.flatnonzero(found < 0)):
            return found
        # A fleet's channels match only a few different sets of patterns.
        sets: dict[tuple[int, ...], int] = {}
        kind = np.array([sets.setdefault(self._matching(c), len(sets)) for c in channels], np.intp)
        positions = np.array([*(position for each in sets for position in each), -1], np.intp)
        edges = np.cumsum([0, *map(len, sets)])
        spans = np.column_stack([edges[:-1], edges[1:]])
        starts = self._starts[positions]
        found[left] = positions[_latest(starts, spans, kind.take(channel[left]), time[left])]
        return found

    def _matching(self, channel: Channel) -> tuple[int, ...]:
        """The positions of the patterns' calibrations that the channel would take, in order."""
        if channel not in self._matched:
            found: list[int] = []
            for position in range(len(self.calibrations))[: -len(self.patterns) - 1 : -1]:
                sooner = not found or self._starts[position] < self._starts[found[0]]
                if sooner and self.calibrations[position].covers(*channel):
                    found.insert(0, position)
            self._matched[channel] = tuple(found)
        return self._matched[channel]


def _latest(
    starts: NDArray[np.int64],
    spans: NDArray[np.intp],
    which: NDArray[np.intp],
    time: NDArray[np.int64],
) -> NDArray[np.intp]:
    """For each row, the last position in its span of `starts` that is not after its time, or −1."""
    first, end = spans.T
    # Few batches cross the start of a calibration, so their first and last time settle it.
    if len(time) > 4 * len(spans):
        early, late = (_search(starts, first, end, edge) for edge in (time.min(), time.max()))
        if np.array_equal(early, late):
            return early.take(which)
    return _search(starts, first.take(which), end.take(which), time)


def _search(
    starts: NDArray[np.int64],
    first: NDArray[np.intp],
    end: NDArray[np.intp],
    time: NDArray[np.int64],
) -> NDArray[np.intp]:
    """One binary search for all times, each among the `starts` from `first` to `end`."""
    found = first - 1
    for power in reversed(range(int((end - first).max(initial=0)).bit_length())):
        trial = found + (1 << power)
        started = (trial < end) & (starts.take(trial, mode="clip") <= time)
        found = np.where(started, trial, found)
    return np.where(found >= first, found, -1)


def is_pattern(name: str) -> bool:
    """Whether it has *, ? or a choice such as [ab]. An index, as in a[1], is no choice."""
    return _WILDCARD.search(name) is not None


def _specificity(pattern: str) -> tuple[int, int]:
    """Its plain characters, and then those of its wildcards that stand for just one."""
    plain, wildcards = _WILDCARD.subn("", pattern)
    return len(plain), wildcards - pattern.count("*")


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
