"""Running the quality tests over days of stored readings, in parts that fit in memory."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pyarrow as pa
import sqlalchemy as sa

from trueup.correction.timeline import Channel
from trueup.progress import tracked
from trueup.store import findings, series
from trueup.store.events import Selection
from trueup.store.files.layout import GROUPS, Reach, group_of
from trueup.store.findings import DAY
from trueup.store.ledger import catalogue
from trueup.store.rows import Moment
from trueup.store.storage import Storage
from trueup.store.thresholds import Thresholds
from trueup.store.untested import Days

#: About the most readings that are tested in one go.
MOST_ROWS = 2_000_000
#: Days that lie apart are read apart, in at most so many periods.
_PERIODS = 16


def tested(
    storage: Storage, wanted: Thresholds, days: list[Days], event: int
) -> Iterator[tuple[int, pa.Table]]:
    """A part at a time, how many readings these days had at `event`, and their findings."""
    for part, stored in in_parts(storage, wanted, days, event):
        count, found = 0, list[findings.Found]()
        for channel, first, end in part:
            if (tests := wanted.of(channel)) and channel in stored:
                count += len(stored[channel].between(first * DAY, end * DAY).time)
                found += findings.in_series(tests, channel, stored, first * DAY, end * DAY)
        del stored
        yield count, findings.as_table(found)


def in_parts(
    storage: Storage, wanted: Thresholds, days: list[Days], event: int
) -> Iterator[tuple[list[Days], dict[Channel, series.Series]]]:
    """Some of these days at a time, with the series that their tests look at."""
    with storage.reading() as db:
        parts = [part for near in _apart(days) for part in _small_enough(db, wanted, near, event)]
    for part in tracked("Testing", parts, len(parts)):
        yield part, series.stored(storage, Moment(event), *_needed(wanted, part))


def _apart(days: list[Days]) -> list[list[Days]]:
    """Split at the longest gaps, so that a late reading does not bring in all the time since."""
    days = sorted(days, key=lambda each: each.first)
    reached = np.maximum.accumulate([each.end for each in days] or [0])
    gaps = np.array([each.first for each in days[1:]]) - reached[:-1]
    cuts = sorted(at + 1 for at in np.argsort(gaps)[1 - _PERIODS :] if gaps[at] > 0)
    return [days[a:b] for a, b in zip([0, *cuts], [*cuts, len(days)], strict=True) if b > a]


def _needed(wanted: Thresholds, days: list[Days]) -> tuple[set[Channel], Selection]:
    """The channels, twins included, and the period that the tests of these days look at."""
    own = [(each, tests) for each in days if (tests := wanted.of(each.channel))]
    twins = (tests.twin(each.channel) for each, tests in own)
    start = min(each.first * DAY - tests.reach[0] for each, tests in own)
    end = max(each.end * DAY + tests.reach[1] for each, tests in own)
    return {*(each.channel for each in days), *filter(None, twins)}, Selection(start=start, end=end)


def _small_enough(
    db: sa.Connection, wanted: Thresholds, days: list[Days], event: int
) -> Iterator[list[Days]]:
    """Halve the work by group, and within a group by time, until each part fits in memory."""
    channels, only = _needed(wanted, days)
    reach = Reach.between(only.start, only.last, {group_of(*each) for each in channels})
    size = sum(_share(file, reach) for file in catalogue.listed(db, reach, catalogue.as_of(event)))
    groups = sorted({group_of(*each.channel) for each in days})
    first, end = min(each.first for each in days), max(each.end for each in days)
    context = ((only.end or 0) - (only.start or 0)) // DAY - (end - first)
    if size <= MOST_ROWS or (len(groups) == 1 and end - first <= max(context, 1)):
        yield days
        return
    if len(groups) > 1:
        cut = groups[len(groups) // 2]
        halves = [[d for d in days if (group_of(*d.channel) < cut) == low] for low in (True, False)]
    else:
        cut = (first + end) // 2
        halves = [
            [each._replace(end=min(each.end, cut)) for each in days if each.first < cut],
            [each._replace(first=max(each.first, cut)) for each in days if each.end > cut],
        ]
    for half in halves:
        yield from _small_enough(db, wanted, half, event)


def _share(file: Any, reach: Reach) -> float:
    """How many of a file's rows are within reach, if they are spread evenly."""
    ((first, last),) = reach.periods
    overlap = min(last, file.last_time) - max(first, file.first_time) + 1
    own = (
        range(GROUPS) if file.first_group is None else range(file.first_group, file.last_group + 1)
    )
    groups = sum(group in reach.groups for group in own) / len(own)
    return float(file.row_count * groups * overlap / (file.last_time - file.first_time + 1))
