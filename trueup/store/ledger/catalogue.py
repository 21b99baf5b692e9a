"""Which corrected files a question needs, from the ledger alone."""

import json
from collections.abc import Iterator

import sqlalchemy as sa

from trueup.store.events import Facts, FileEntry
from trueup.store.ledger.tables import events, files


def corrected_files(
    db: sa.Connection, first: int | None = None, last: int | None = None, as_of: int | None = None
) -> list[str]:
    """The files, current now or just after event `as_of`, whose span meets [first, last]."""
    if as_of is None:
        return _overlapping(db, first, last, _REMOVED_IN == 0)
    current = (files.c.added_in <= as_of) & ((_REMOVED_IN == 0) | (as_of < _REMOVED_IN))
    return _overlapping(db, first, last, current)


def superseded_files(db: sa.Connection, first: int, last: int) -> list[str]:
    """The files in history/ whose span meets [first, last]."""
    return _overlapping(db, first, last, _REMOVED_IN > 0)


def is_current(db: sa.Connection, name: str) -> bool:
    """Whether this is a corrected file that has not been superseded."""
    query = sa.select(files.c.folder, files.c.removed_in).where(files.c.name == name)
    return db.execute(query).first() == ("corrected", None)


def entry(db: sa.Connection, name: str) -> FileEntry:
    """What the event that added a file says about it."""
    return next(_entries(db, files.c.name == name))


def current_entries(db: sa.Connection) -> Iterator[FileEntry]:
    """The entry of every current corrected file."""
    return _entries(db, (files.c.folder == "corrected") & files.c.removed_in.is_(None))


def current_within(first: int, last: int) -> sa.ColumnElement[bool]:
    """The condition that a file is a current corrected one whose span meets [first, last]."""
    meets = (files.c.last_time >= first) & (files.c.first_time <= last)
    return (files.c.folder == "corrected") & (_REMOVED_IN == 0) & meets


def entries_within(db: sa.Connection, first: int, last: int) -> Iterator[FileEntry]:
    """The entry of every current corrected file whose span meets [first, last]."""
    return _entries(db, current_within(first, last))


def _entries(db: sa.Connection, condition: sa.ColumnElement[bool]) -> Iterator[FileEntry]:
    names = set(db.scalars(sa.select(files.c.name).where(condition)))
    added = events.c.seq.in_(sa.select(files.c.added_in).where(condition))
    for body in db.scalars(sa.select(events.c.body).where(added)):
        yield from (each for each in Facts.of(json.loads(body)).added if each.name in names)


# As an expression, so that the planner goes by the index on time and not by that on removal,
# under which nearly every file is the same.
_REMOVED_IN = sa.func.coalesce(files.c.removed_in, 0)


def _overlapping(
    db: sa.Connection, first: int | None, last: int | None, condition: sa.ColumnElement[bool]
) -> list[str]:
    query = sa.select(files.c.name).where(files.c.folder == "corrected", condition)
    if first is not None:
        query = query.where(files.c.last_time >= first)
    if last is not None:
        query = query.where(files.c.first_time <= last)
    return list(db.scalars(query.order_by(files.c.first_time, files.c.name)))
