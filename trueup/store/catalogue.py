"""Which corrected files a question needs, from the ledger alone."""

import sqlalchemy as sa

from trueup.store.tables import files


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
