"""Checking the ledger against itself: the chain, and the tables that follow from it."""

from collections.abc import Iterable, Iterator
from typing import Any

import sqlalchemy as sa

from trueup.errors import StoreError
from trueup.store import tail
from trueup.store.events import Event
from trueup.store.ledger import catalogue, chain, derived, tables, tallies
from trueup.store.verification.faults import NONSENSE, Scope, Verification

#: The columns that later events change.
_LATER = {"state", "published_in", "revoked_in", "removed_in", "pack", "dropped_in"}


def check_chain(
    db: sa.Connection, rebuilt: sa.Connection, scope: Scope, found: Verification
) -> list[int]:
    """Check each link, and derive tables afresh in the empty ledger `rebuilt`.

    Returns the new events that compacted files.
    """
    if found.anchor and chain.GENESIS.startswith(found.anchor):
        found.anchor_event = 0
    e, compactions = tables.events.c, []
    if old := scope.old:
        columns = tables.files.c.added_in, tables.calibrations.c.event
        named = {
            n for c in columns for n in db.scalars(sa.select(c).where(c.between(old[0], old[-1])))
        }
        before = db.scalar(sa.select(e.hash).where(e.seq == old[0] - 1)) or chain.GENESIS
        # One more, so that an event missing from the share's end is missed too.
        for row in _linked(db, old[0] - 1, before, old[-1] + 1, found):
            if row.seq in named:
                _apply(rebuilt, row, False, found)
    found.events, found.head = scope.new, scope.head
    if scope.new and db.scalar(sa.select(e.hash).where(e.seq == scope.new)) != scope.head:
        message = "it is not the one that was last verified: the ledger was cut short or rebuilt"
        found.fault("chain_broken", f"event {scope.new}", message)
    for row in _linked(db, scope.new, scope.head, None, found):
        found.events, found.head = row.seq, str(row.hash)
        if found.anchor and found.head.startswith(found.anchor):
            found.anchor_event = row.seq
        event = _apply(rebuilt, row, scope.is_whole, found)
        if event and (event.kind == "compact" or event.facts.joined):
            compactions.append(event.seq)
    if found.anchor and found.anchor_event is None:
        message = (
            "no event has this hash: this copy is older than it, or the ledger was cut short or "
            "rebuilt, or is another store's"
        )
        found.fault("anchor", f"anchor {found.anchor}", message)
    return compactions


def _linked(
    db: sa.Connection, last: int, head: str, until: int | None, found: Verification
) -> Iterator[sa.Row[Any]]:
    """The events after `last`, each checked against the one before."""
    seq = tables.events.c.seq
    query = tables.events.select().order_by(seq).execution_options(yield_per=50)
    query = query.where(seq > last) if last else query
    for row in db.execute(query if until is None else query.where(seq <= until)):
        _check_link(db, row, last, head, found)
        last, head = row.seq, str(row.hash)
        yield row


def _apply(rebuilt: sa.Connection, row: Any, whole: bool, found: Verification) -> Event | None:
    try:
        event, c = chain.parsed(row), tables.files.c
        superseded = (c.folder != "corrected") | c.removed_in.is_not(None)
        for names, may in (
            (event.facts.joined, c.joinable & c.removed_in.is_(None)),
            (event.facts.expired, superseded & (c.folder != "campaigns")),
        ):
            allowed = tables.rows_with(rebuilt, sa.select(c.name).where(may), c.name, names)
            if whole and names and len(list(allowed)) != len(names):
                raise ValueError
        derived.apply(rebuilt, event)
    except NONSENSE:
        message = "it cannot be read, or does not follow from the events before it"
        found.fault("event_unusable", f"event {row.seq}", message)
        return None
    return event


def _check_link(
    db: sa.Connection, row: sa.Row[Any], last: int, head: str, found: Verification
) -> None:
    subject, expected = f"event {row.seq}", last + 1
    if row.seq > expected:
        gap = f"event {expected}" if row.seq == expected + 1 else f"events {expected}-{row.seq - 1}"
        found.fault("event_removed", gap, "removed from the ledger")
    if chain.digest(row.previous, row.seq, row.time, row.kind, row.body) == row.hash:
        if row.seq <= expected and row.previous != head:
            message = f"it does not follow event {last}, which was replaced or moved"
            found.fault("chain_broken", subject, message)
        return
    # The hash covers the number, so an event that was only moved still proves where it stood.
    # Its link gives the number away only while its predecessor is in place, so try nearby too.
    e = tables.events.c
    linked = db.scalar(sa.select(e.seq + 1).where(e.hash == row.previous)) if _few(found) else None
    for seq in (linked, 1, *range(row.seq - 50, row.seq + 51)):
        if seq and chain.digest(row.previous, seq, row.time, row.kind, row.body) == row.hash:
            found.fault("event_reordered", subject, f"moved: it was written as event {seq}")
            return
    found.fault("event_edited", subject, "edited or moved: it does not match its hash")


def _few(found: Verification) -> bool:
    """Whether a search of the whole ledger for each fault is still affordable."""
    return len(found.faults) < 100


def check_tables(
    db: sa.Connection, rebuilt: sa.Connection, scope: Scope, found: Verification
) -> None:
    """Compare the derived tables, row by row, with what the events and the tail give.

    The tallies are compared with the files' entries, which `check_files` compares with the files.
    """
    try:
        _check_tail(db, rebuilt, found)
        tallies.recount(rebuilt, db)
    except (StoreError, *NONSENSE):
        if not found.faults:
            found.fault("table_changed", "table files", "its entries, or the tail, cannot be read")
    else:
        # A channel or a column stays listed when its last file is lost or has expired.
        dropped = sa.exists().where(tables.files.c.dropped_in > 0)
        emptied = dropped & tables.channels.c.last_time.is_(None)
        _compare(db, rebuilt, tables.channels, found, db_only=emptied)
        _compare(db, rebuilt, tables.spans, found)
        _compare(db, rebuilt, tables.extra_columns, found, db_only=dropped)
    if scope.is_whole:
        for table in (tables.calibrations, tables.files, tables.inputs):
            _compare(db, rebuilt, table, found)
        return
    # An event outside the scope may have joined a file.
    c = tables.files.c
    joinable = set(rebuilt.scalars(sa.select(c.name).where(c.joinable)))
    joinable -= {row.name for row in tables.rows_with(db, sa.select(c.name), c.name, joinable)}
    for name in joinable:
        rebuilt.execute(tables.files.delete().where(c.name == name))
    for table in (tables.calibrations, tables.files):
        _compare(db, rebuilt, table, found, partly=True)


def _check_tail(db: sa.Connection, rebuilt: sa.Connection, found: Verification) -> None:
    parts = tail.waiting(db)
    tail.list_files(rebuilt, parts, found.events + 1)
    for part in parts:
        try:
            part.rows()
        except StoreError as error:
            found.fault("file_changed", part.entry.name, str(error))
    if parts:
        found.notices.append(
            f"Rows that are stored but not sealed yet, which the head does not cover: "
            f"{sum(part.entry.row_count for part in parts):,}."
        )


def _compare(
    db: sa.Connection,
    rebuilt: sa.Connection,
    table: sa.Table,
    found: Verification,
    db_only: catalogue.Condition | None = None,
    partly: bool = False,
) -> None:
    """`db_only` are the rows that need not be in `rebuilt`. If it is `partly` there, none need."""
    subject, key = f"table {table.name}", list(table.primary_key)
    columns = [c for c in table.c if c.name != "entry" and not (partly and c.name in _LATER)]
    query = sa.select(*columns)
    wanted = _by_key(rebuilt.execute(query), key)
    try:
        rows = tables.rows_with(db, query, key[0], (k[0] for k in wanted)) if partly else None
        stored = _by_key(db.execute(query) if rows is None else rows, key)
        spare = {} if db_only is None else _by_key(db.execute(query.where(db_only)), key)
    except sa.exc.OperationalError as error:
        found.fault("table_changed", subject, f"it cannot be read ({error.orig})")
        return
    for name, (right,) in wanted.items():
        if len(own := stored.pop(name, [])) != 1:
            message = f"row {_named(name)} was {'repeated' if own else 'removed'}"
            found.fault("table_changed", subject, message)
        elif own[0] != right:
            changes = "; ".join(
                f"{column.name} is {a!r:.70}, but the events give {b!r:.70}"
                for column, a, b in zip(columns, own[0], right, strict=True)
                if a != b
            )
            found.fault("table_changed", subject, f"row {_named(name)} was edited: {changes}")
    for name in stored:
        if name not in spare:
            found.fault("table_changed", subject, f"row {_named(name)} comes from no event")


def _by_key(rows: Iterable[Any], key: list[Any]) -> dict[tuple[Any, ...], list[tuple[Any, ...]]]:
    found: dict[tuple[Any, ...], list[tuple[Any, ...]]] = {}
    for row in rows:
        found.setdefault(tuple(getattr(row, c.name) for c in key), []).append(tuple(row))
    return found


def _named(key: tuple[Any, ...]) -> str:
    return "/".join(map(str, key))
