"""Which corrected files a question needs, and what they hold, from the ledger alone."""

import json
from collections.abc import Collection, Iterator
from typing import Any

import sqlalchemy as sa

from trueup.store.events import FileEntry, Selection
from trueup.store.files.layout import ANYWHERE, GROUPS, Reach, group_of
from trueup.store.ledger import chain
from trueup.store.ledger.tables import channels, files, rows_with

Condition = sa.ColumnElement[bool]

# As an expression, so that the planner goes by the index on time and not by that on removal,
# under which nearly every file is the same.
_REMOVED_IN = sa.func.coalesce(files.c.removed_in, 0)
#: The conditions that a file is current, and that it is in history/.
CURRENT = _REMOVED_IN == 0
SUPERSEDED = (_REMOVED_IN > 0) & files.c.dropped_in.is_(None)
#: The first event after which one of a file's rows stood as it stands there.
SINCE = sa.func.coalesce(files.c.since, files.c.added_in)
_PLACE = ("name", "first_time", "last_time", "periods", "first_group", "last_group")
_LIFE = ("added_in", "removed_in", "dropped_in", "since", "joinable", "row_count")
_LISTING = sa.select(*(files.c[name] for name in (*_PLACE, *_LIFE))).where(
    files.c.folder == "corrected",
    files.c.last_time >= sa.bindparam("first"),
    files.c.first_time <= sa.bindparam("last"),
)


def as_of(event: int) -> Condition:
    """The condition that a file has rows that were current just after an event."""
    return (event >= SINCE) & (CURRENT | (event < _REMOVED_IN))


def near(reach: Reach) -> Condition:
    """The condition that a file's span of times and of groups meets that of `reach`."""
    c, first, last = files.c, reach.periods[0][0], reach.periods[-1][1]
    groups = (c.last_group >= min(reach.groups)) & (c.first_group <= max(reach.groups))
    return (c.last_time >= first) & (c.first_time <= last) & (groups | c.first_group.is_(None))


def reach_of(db: sa.Connection, only: Selection) -> Reach:
    """Where a selection's rows may be."""
    named = {"instrument_id": only.instrument, "quantity": only.quantity}
    if not (given := {name: value for name, value in named.items() if value is not None}):
        return Reach.between(only.start, only.last)
    own = sa.select(channels.c.instrument_id, channels.c.quantity).filter_by(**given)
    return Reach.between(only.start, only.last, {group_of(*row) for row in db.execute(own)})


def listed(db: sa.Connection, reach: Reach = ANYWHERE, when: Condition = CURRENT) -> list[Any]:
    """The corrected files that may have rows within `reach`, the earliest first."""
    query = _LISTING.where(when)
    found = {
        file.name: file
        for first, last in reach.periods
        for file in db.execute(query, {"first": first, "last": last})
        if has_group(file, reach.groups)
        and (not file.periods or reach.meets(json.loads(file.periods)))
    }
    return sorted(found.values(), key=lambda file: (file.first_time, file.name))


def names(db: sa.Connection, reach: Reach = ANYWHERE, when: Condition = CURRENT) -> list[str]:
    """The names of the files that `listed` gives."""
    return [file.name for file in listed(db, reach, when)]


def has_group(file: Any, groups: Collection[int]) -> bool:
    """Whether a row of `files` may hold one of these groups."""
    if file.first_group is None or len(groups) == GROUPS:
        return True
    return any(file.first_group <= group <= file.last_group for group in groups)


def is_current(db: sa.Connection, name: str) -> bool:
    """Whether this is a corrected file that has been neither superseded nor joined."""
    query = sa.select(files.c.folder, files.c.removed_in).where(files.c.name == name)
    return db.execute(query).first() == ("corrected", None)


def entry(db: sa.Connection, name: str) -> FileEntry:
    """What is known of a file, its contents included."""
    return next(entries(db, [name]))


def entries(db: sa.Connection, names: Collection[str]) -> Iterator[FileEntry]:
    """`entry` of each of these files that has not been joined."""
    query, c = sa.select(files.c.name, files.c.added_in, files.c.entry), files.c
    event = None
    for name, seq, text in rows_with(db, query.order_by(c.name), c.name, names):
        if text:
            yield FileEntry.of(json.loads(text))
        else:  # in format 1, the event tells all
            event = event if event and event.seq == seq else chain.one(db, seq)
            yield event.entry(name)


def entries_within(db: sa.Connection, reach: Reach = ANYWHERE) -> Iterator[FileEntry]:
    """The entry of every current file that may have rows within `reach`."""
    return entries(db, names(db, reach))
