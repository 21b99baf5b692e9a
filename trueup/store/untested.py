"""Which days of which channels the quality tests have yet to see, since their last run."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import sqlalchemy as sa

from trueup.correction.timeline import Channel
from trueup.errors import InputError
from trueup.settings.file import load_settings
from trueup.store import series
from trueup.store.events import Event, Quality, Selection
from trueup.store.findings import DAY
from trueup.store.ledger import catalogue, chain, tables
from trueup.store.rows import Moment, stored_rows
from trueup.store.storage import Storage
from trueup.store.thresholds import VERSION, Thresholds, last_run, named

#: The kinds of event that change readings.
_CHANGING = ("correct", "amend", "retract", "reprocess", "lose")

#: By channel, periods in microseconds, with both ends included.
Periods = dict[Channel, list[tuple[int, int]]]


class Days(NamedTuple):
    """A channel's days from number `first` up to, but not including, number `end`."""

    channel: Channel
    first: int
    end: int


@dataclass(frozen=True)
class Untested:
    """What a run would do to bring the findings up to the readings as of `event`."""

    event: int
    last_run: Event | None
    #: Whether the thresholds differ from that run's, and how many events have changed readings.
    new_thresholds: bool
    behind: int
    #: The channels that lose all their findings, and the days to test, in order.
    renewed: set[Channel]
    days: list[Days]


def untested(storage: Storage, wanted: Thresholds | None, moment: Moment) -> Untested:
    """Compare the readings at a moment, and the `wanted` thresholds if given, with the last run."""
    event, c = moment.event, tables.files.c
    with storage.reading() as db:
        run = last_run(db, event)
        before = Thresholds.recorded(db, run)
        wanted = before if wanted is None else wanted
        last = (run and run.facts.quality) or Quality(0, 0, version=VERSION)
        through, is_old = last.through, last.version != VERSION
        is_new = is_old or wanted.json() != before.json()
        if not (wanted or is_new):
            return Untested(event, run, False, 0, set(), [])
        behind = changes_between(db, through, event)
        gone = (c.folder == "findings") & (c.dropped_in == c.removed_in)
        lost = db.scalar(sa.select(c.name).where(gone, c.removed_in.between(through + 1, event)))
        if not (is_new or behind or moment.unsealed):
            return Untested(event, run, False, 0, set(), [])
        known = [(row.instrument_id, row.quantity) for row in db.execute(tables.channels.select())]
        if lost or is_old:
            renewed = {each for each in known if wanted.of(each) or before.of(each)}
        else:
            renewed = {each for each in known if is_new and wanted.of(each) != before.of(each)}
        whole = records(db) if renewed else {}
        changed = _replaced(db, through, event, known) if before else {}
    if before:
        for channel, periods in _added(storage, through, moment).items():
            changed[channel] = changed.get(channel, []) + periods
    days: list[Days] = []
    for channel in sorted(known):
        if (tests := wanted.of(channel)) is None:
            continue
        back, ahead = tests.reach
        near = [*changed.get(channel, ()), *changed.get(tests.twin(channel) or ("", ""), ())]
        own = whole.get(channel, []) if channel in renewed else _widened(near, ahead, back)
        days += _days(channel, own)
    return Untested(event, run, is_new, behind, renewed, days)


def changes_between(db: sa.Connection, since: int, until: int) -> int:
    """How many events after `since`, up to `until`, changed readings."""
    e = tables.events.c
    query = sa.select(sa.func.count()).where(e.kind.in_(_CHANGING), e.seq.between(since + 1, until))
    return int(db.scalar(query) or 0)


def records(db: sa.Connection) -> Periods:
    """When each channel has readings."""
    found: Periods = defaultdict(list)
    for row in db.execute(tables.spans.select()):
        found[row.instrument_id, row.quantity].append((row.first_time, row.last_time))
    return found


def _replaced(db: sa.Connection, since: int, until: int, known: list[Channel]) -> Periods:
    """Where rows may have gone: in the files that were rewritten or lost."""
    found: Periods = defaultdict(list)
    ended = tables.files.c.removed_in.between(since + 1, until)
    for entry in catalogue.entries(db, catalogue.names(db, when=ended)):
        whole = entry.first_time or 0, entry.last_time or 0
        # A backup that never had a lost file does not know its channels.
        for i, q, _, first, last, _ in entry.spans or [(*each, "", *whole, 0) for each in known]:
            cut = ((max(a, first), min(b, last)) for a, b in entry.periods or [whole])
            found[i, q] += [(a, b) for a, b in cut if a <= b]
    return found


def _added(storage: Storage, since: int, moment: Moment) -> Periods:
    """Where there are rows, or versions of rows, that events after `since` have added."""
    found: Periods = defaultdict(list)
    newer, columns = tables.files.c.added_in > since, [*series.COLUMNS[:3], "event"]
    for rows in stored_rows(storage, Selection(), columns, moment, newer):
        rows = rows.filter(rows["event"].fill_null(since + 1).to_numpy() > since)
        time = rows["timestamp"].cast("int64").to_numpy()
        for channel, at in series.by_channel(rows) if len(rows) else ():
            own = np.sort(time[at])
            cuts = np.flatnonzero(np.diff(own) > DAY)
            firsts, lasts = own[np.append(0, cuts + 1)], own[np.append(cuts, -1)]
            found[channel] += zip(firsts.tolist(), lasts.tolist(), strict=True)
    return found


def _widened(periods: Iterable[tuple[int, int]], back: int, ahead: int) -> list[tuple[int, int]]:
    return [(first - back, last + ahead) for first, last in periods]


def _days(channel: Channel, periods: Iterable[tuple[int, int]]) -> Iterator[Days]:
    """The days that these periods touch, in as few runs as can be."""
    run = None
    for first, end in sorted((a // DAY, b // DAY + 1) for a, b in periods):
        if run and first > run.end:
            yield run
            run = None
        run = Days(channel, run.first, max(run.end, end)) if run else Days(channel, first, end)
    if run:
        yield run


def notices_about(storage: Storage, only: Selection, moment: Moment) -> list[str]:
    """A sentence if the selection's findings are behind its readings, or behind trueup.toml."""
    wanted = None
    with storage.reading() as db:
        is_past = chain.head(db)[0] != moment.event
    with suppress(InputError):  # a mistake in the settings must not stop a reader
        wanted = None if is_past else Thresholds(load_settings(storage.path).channel)
    found = untested(storage, wanted, moment)
    start, end = (-np.inf if only.start is None else only.start), only.end
    within = (d for d in found.days if d.end * DAY > start and (end is None or d.first * DAY < end))
    late = [
        (i, q)
        for i, q in found.renewed | {each.channel for each in within}
        if only.instrument in (None, i) and only.quantity in (None, q)
    ]
    if not (names := named(late)):
        return []
    if is_past:
        return [f"As of event {moment.event}, some readings of {names} awaited the quality tests."]
    return [
        f"Some readings of {names} await the quality tests, so their flags may change. Run "
        "`trueup qc` first."
    ]
