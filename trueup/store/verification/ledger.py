"""Checking the ledger against itself: the chain, and the tables that follow from it."""

from typing import Any

import sqlalchemy as sa

from trueup.store.ledger import chain, derived, tables
from trueup.store.verification.faults import Verification

#: What an event that was edited into nonsense can raise.
NONSENSE = (
    ValueError,
    TypeError,
    LookupError,
    AttributeError,
    OverflowError,
    StopIteration,
    sa.exc.SQLAlchemyError,
)


def check_chain(db: sa.Connection, rebuilt: sa.Connection, found: Verification) -> None:
    """Check each link, and derive the tables afresh in the empty ledger `rebuilt`."""
    if found.anchor and chain.GENESIS.startswith(found.anchor):
        found.anchor_event = 0
    query = tables.events.select().order_by(tables.events.c.seq)
    for row in db.execute(query.execution_options(yield_per=50)):
        _check_link(db, row, found)
        found.events, found.head = row.seq, str(row.hash)
        if found.anchor and found.head.startswith(found.anchor):
            found.anchor_event = row.seq
        try:
            rebuilt.execute(tables.events.insert(), dict(row._mapping))
            derived.apply(rebuilt, chain.parsed(row))
        except NONSENSE:
            message = "it cannot be read, or does not follow from the events before it"
            found.fault("event_unusable", f"event {row.seq}", message)
    if found.anchor and found.anchor_event is None:
        message = (
            "no event has this hash: this copy is older than it, or the ledger was cut short or "
            "rebuilt, or is another store's"
        )
        found.fault("anchor", f"anchor {found.anchor}", message)


def _check_link(db: sa.Connection, row: sa.Row[Any], found: Verification) -> None:
    subject, expected = f"event {row.seq}", found.events + 1
    if row.seq > expected:
        gap = f"event {expected}" if row.seq == expected + 1 else f"events {expected}-{row.seq - 1}"
        found.fault("event_removed", gap, "removed from the ledger")
    if chain.digest(row.previous, row.seq, row.time, row.kind, row.body) == row.hash:
        if row.seq <= expected and row.previous != found.head:
            message = f"it does not follow event {found.events}, which was replaced or moved"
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


def check_tables(db: sa.Connection, rebuilt: sa.Connection, found: Verification) -> None:
    """Compare every derived table, row by row, with what the events give."""
    for table in tables.DERIVED:
        subject = f"table {table.name}"
        try:
            stored = _rows(db, table)
        except sa.exc.OperationalError as error:
            found.fault("table_changed", subject, f"it cannot be read ({error.orig})")
            continue
        for key, (wanted,) in _rows(rebuilt, table).items():
            rows = stored.pop(key, [])
            if len(rows) != 1:
                message = f"row {_named(key)} was {'repeated' if rows else 'removed'}"
                found.fault("table_changed", subject, message)
            elif rows[0] != wanted:
                changes = "; ".join(
                    f"{name} is {a!r:.70}, but the events give {b!r:.70}"
                    for name, a, b in zip(table.c.keys(), rows[0], wanted, strict=True)
                    if a != b
                )
                found.fault("table_changed", subject, f"row {_named(key)} was edited: {changes}")
        for key in stored:
            found.fault("table_changed", subject, f"row {_named(key)} comes from no event")


def _rows(db: sa.Connection, table: sa.Table) -> dict[tuple[Any, ...], list[tuple[Any, ...]]]:
    places = [table.c.keys().index(column.name) for column in table.primary_key]
    rows: dict[tuple[Any, ...], list[tuple[Any, ...]]] = {}
    for row in db.execute(table.select()):
        rows.setdefault(tuple(row[i] for i in places), []).append(tuple(row))
    return rows


def _named(key: tuple[Any, ...]) -> str:
    return "/".join(map(str, key))
