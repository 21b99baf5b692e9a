"""Bringing the findings up to date: testing the days that have changed, and one event for it all.

The tests run without the write lock, on the readings as of one event, which the run's event names.
"""

from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pyarrow as pa

from trueup.correction.timeline import Channel
from trueup.errors import TrueupError
from trueup.settings.file import load_settings
from trueup.store import findings, series
from trueup.store.events import Counts, Facts, Provenance, Quality, Selection
from trueup.store.files.encoded import Encoded
from trueup.store.files.layout import Reach
from trueup.store.findings import DAY
from trueup.store.rows import Moment
from trueup.store.shelf import MovedOnError, afresh
from trueup.store.storage import Storage
from trueup.store.tested import tested
from trueup.store.thresholds import VERSION, Thresholds, last_run
from trueup.store.untested import Days, Untested, untested

#: No file has more findings. Smaller ones are joined once there are over so many of them.
_FILE_ROWS, _SMALL_FILES = 16_384, 4
#: Events that change only channels with no tests are looked at again until there are so many.
_MOST_BEHIND = 200


@dataclass(frozen=True)
class Tested:
    """How many readings a run tested, and its event; None if there was nothing to record."""

    readings: int = 0
    event: int | None = None
    #: By test, how many more readings it flags than it did.
    more: Counter[str] = field(default_factory=Counter)


def is_due(found: Untested) -> bool:
    """Whether a run would make an event."""
    return bool(found.days or found.renewed or found.new_thresholds or found.behind > _MOST_BEHIND)


def keep_current(storage: Storage, who: Provenance, faults_only: bool = False) -> list[str]:
    """`update` by trueup.toml, after readings have changed; and what the user should hear of it.

    The readings are stored whatever happens here, so a fault is only told.
    """
    try:
        if not (wanted := Thresholds(load_settings(storage.path).channel)):
            return []  # trueup.toml may be missing, so only `trueup qc` takes every test away
        done = update(storage, wanted, who)
    except TrueupError as error:
        return [f"The quality tests were not run. {error} Then run `trueup qc`."]
    more = ", ".join(f"{count:,} {test}" for test, count in done.more.most_common())
    told = f"Newly flagged by the quality tests: {more}. See `trueup qc`."
    return [told] if more and not faults_only else []


@afresh
def update(storage: Storage, wanted: Thresholds, who: Provenance) -> Tested:
    """Make the findings those of the stored readings under these thresholds."""
    if wanted:
        storage.seal()
    found = untested(storage, wanted, Moment(storage.head()[0]))
    if not is_due(found):
        return Tested()
    count, parts = 0, [findings.FINDINGS_ARROW.empty_table()]
    for readings, own in tested(storage, wanted, found.days, found.event):
        count += readings
        parts.append(own)
    more, removed, added = _revision(storage, found, pa.concat_tables(parts))
    with storage.change() as change:
        current = {file.name for file in findings.files_at(change.db, Selection(), None)}
        if last_run(change.db, change.seq) != found.last_run or {*removed} - current:
            raise MovedOnError("Another run of the quality tests keeps finishing first. Try again.")
        for file in added:
            change.add(file)
        change.removed += removed
        quality = Quality(found.event, change.seq, wanted.json(), VERSION)
        if not found.new_thresholds and found.last_run and (last := found.last_run.facts.quality):
            quality = replace(last, through=found.event, thresholds=None)
        why = "new thresholds" if found.new_thresholds else None
        facts = Facts(Counts(tested=count), quality=quality)
        change.record("qc", replace(who, why=why), facts=facts)
    return Tested(count, change.seq, more)


def _revision(
    storage: Storage, found: Untested, fresh: pa.Table
) -> tuple[Counter[str], list[str], list[Encoded]]:
    """`Tested.more`, the files to supersede, and those that take their place.

    New findings get a file of their own, since they are the likeliest to change again: that of a
    sensor which stays stuck grows at every run.
    """
    with storage.reading() as db:
        current = findings.files_at(db, Selection(), found.event)
    days: dict[Channel, list[Days]] = {}
    for each in found.days:
        days.setdefault(each.channel, []).append(each)
    reach = Reach(list({(each.first * DAY, each.end * DAY - 1) for each in found.days}))
    keys, is_new = findings.keys(fresh), np.ones(len(fresh), bool)
    removed, kept, dropped = [], [fresh[:0]], Counter[str]()
    for file in current:
        if found.renewed or reach.meets([(file.first_time, file.last_time)]):
            rows = findings.rows_of(storage, file.name)
            at = np.flatnonzero(_tested_again(rows, found.renewed, days))
            same = keys.get_indexer(findings.keys(rows.take(at)))
            is_new[same[same >= 0]] = False
            if len(gone := at[same < 0]):
                removed.append(file.name)
                dropped += _readings(rows.take(gone))
                kept.append(rows.take(np.delete(np.arange(len(rows)), gone)))
    if is_new.any() or removed:
        for file in _worth_joining([f for f in current if f.name not in removed], kept):
            removed.append(file.name)
            kept.append(findings.rows_of(storage, file.name))
    new = fresh.filter(is_new)
    return _readings(new) - dropped, removed, [*_as_files(pa.concat_tables(kept)), *_as_files(new)]


def _readings(rows: pa.Table) -> Counter[str]:
    sums = rows.group_by("reason").aggregate([("readings", "sum")]).to_pylist()
    return Counter({row["reason"]: row["readings_sum"] for row in sums})


def _tested_again(
    rows: pa.Table, renewed: set[Channel], days: Mapping[Channel, list[Days]]
) -> np.ndarray:
    day, again = rows["start"].cast(pa.int64()).to_numpy() // DAY, np.zeros(len(rows), bool)
    for channel, at in series.by_channel(rows):
        edges = [edge for each in days.get(channel, ()) for edge in each[1:]]
        again[at] = channel in renewed or np.searchsorted(edges, day[at], "right") % 2
    return again


def _worth_joining(current: list[Any], kept: list[pa.Table]) -> list[Any]:
    """The smallest files, once there are several. A larger one is copied only to grow by half."""
    small = sorted((f for f in current if f.row_count < _FILE_ROWS // 2), key=lambda f: f.row_count)
    joined, size = list[Any](), sum(map(len, kept))
    for file in small if len(small) > _SMALL_FILES else ():
        if file.row_count > max(2 * size, 256):
            break
        joined.append(file)
        size += file.row_count
    return joined if len(joined) > 1 or any(map(len, kept)) else []


def _as_files(rows: pa.Table) -> Iterator[Encoded]:
    """In time order, so that a question about a period opens few of them."""
    rows = rows.sort_by("start")
    for start in range(0, len(rows), _FILE_ROWS):
        yield Encoded.of("findings", rows.slice(start, _FILE_ROWS))
