"""Checking the ledger against itself: the chain, and the tables that follow from it."""

from collections.abc import Iterable, Iterator
from typing import Any

import sqlalchemy as sa

from trueup.errors import StoreError
from trueup.store import tail
from trueup.store.events import Event
from trueup.store.ledger import catalogue, chain, derived, tables, tallies
from trueup.store.verification.faults import NONSENSE, Scope, Verification

#: By table, the column with the event that made a row, and those with the events that changed it.
_HISTORY = {
    tables.calibrations: ("event", "published_in", "revoked_in"),
    tables.supports: ("event",),
    tables.statements: ("event", "withdrawn_in"),
    tables.files: ("added_in", "removed_in", "dropped_in"),
}
#: The columns that follow from those, or that later events change without leaving their number.
_IMPLIED = ("entry", "state", "pack", "waiting")
_WHOLE = Scope()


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
        added = tables.files.c.added_in
        named = set(db.scalars(sa.select(added).where(added.between(old[0], old[-1]))))
        before = db.scalar(sa.select(e.hash).where(e.seq == old[0] - 1)) or chain.GENESIS
        # One more, so that an event missing from the share's end is missed too.
        for row in _linked(db, old[0] - 1, before, old[-1] + 1, found):
            # Nearly all events only added or joined files that have been joined since.
            more = any(key in str(row.body) for key in ('"removed":["', '"packed":'))
            plain = row.kind in ("correct", "compact") and not more
            if row.seq in old and (row.seq in named or not plain):
                _apply(db, rebuilt, row, scope, found)
    found.events, found.head = scope.new, scope.head
    if scope.new and db.scalar(sa.select(e.hash).where(e.seq == scope.new)) != scope.head:
        message = "it is not the one that was last verified: the ledger was cut short or rebuilt"
        found.fault("chain_broken", f"event {scope.new}", message)
    for row in _linked(db, scope.new, scope.head, None, found):
        found.events, found.head = row.seq, str(row.hash)
        if found.anchor and found.head.startswith(found.anchor):
            found.anchor_event = row.seq
        event = _apply(db, rebuilt, row, scope, found)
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


def _apply(
    db: sa.Connection, rebuilt: sa.Connection, row: Any, scope: Scope, found: Verification
) -> Event | None:
    try:
        event = chain.parsed(row)
        if not scope.is_whole:
            _borrow(db, rebuilt, event, scope)
        if not derived.follows(rebuilt, event, scope.is_whole):
            raise ValueError
        derived.apply(rebuilt, event)
    except NONSENSE:
        message = "it cannot be read, or does not follow from the events before it"
        found.fault("event_unusable", f"event {row.seq}", message)
        return None
    return event


def _borrow(db: sa.Connection, rebuilt: sa.Connection, event: Event, scope: Scope) -> None:
    """Take on trust what events outside the scope did to the rows that this one changes."""
    facts = event.facts
    changed = {
        tables.calibrations: [each.id for each in (*facts.approved, *facts.revoked)],
        tables.statements: [each.id for each in facts.withdrawn],
        tables.files: [*facts.removed, *facts.packed, *facts.expired, *facts.lost],
    }
    for table, keys in changed.items():
        (key,), (_, *later) = table.primary_key, _HISTORY[table]
        for row in tables.rows_with(db, table.select(), key, keys):
            own = row._asdict()
            undone = {c: None for c in later if own[c] and (own[c] in scope or own[c] > event.seq)}
            if row[0] in facts.packed:
                undone["pack"] = None
            had = rebuilt.execute(table.select().where(key == row[0])).first()
            earlier = {c: own[c] for c in later if own[c] and c not in undone}
            rebuilt.execute(table.delete().where(key == row[0]))
            rebuilt.execute(table.insert(), had._asdict() | earlier if had else own | undone)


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

    The tallies are compared with the files' entries, which `check_round` compares with the files.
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
        for table in (*_HISTORY, tables.inputs):
            _compare(db, rebuilt, table, found)
        return
    # An event outside the scope may have joined a file.
    c = tables.files.c
    joinable = set(rebuilt.scalars(sa.select(c.name).where(c.joinable)))
    joinable -= {row.name for row in tables.rows_with(db, sa.select(c.name), c.name, joinable)}
    for name in joinable:
        rebuilt.execute(tables.files.delete().where(c.name == name))
    for table in _HISTORY:
        _compare(db, rebuilt, table, found, scope=scope)
    c = tables.calibrations.c
    state = sa.case((c.revoked_in > 0, "revoked"), (c.published_in > 0, "published"), else_="held")
    for id in db.scalars(sa.select(c.id).where(c.state != state)):
        found.fault("table_changed", "table calibrations", f"row {id} was edited: its state")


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
    scope: Scope = _WHOLE,
) -> None:
    """Compare what the events in `scope` did. `db_only` are rows that need not be in `rebuilt`."""
    subject, key = f"table {table.name}", list(table.primary_key)
    left_out = ["entry"] if scope.is_whole else _IMPLIED
    columns = [c for c in table.c if c.name not in left_out]
    query = sa.select(*columns)
    if not scope.is_whole:
        events = {name: scope.has(table.c[name]) for name in _HISTORY[table]}
        own = (
            sa.case((events[c.name], c)).label(c.name) if c.name in events else c for c in columns
        )
        query = sa.select(*own).where(sa.or_(*events.values()))
    wanted = _by_key(rebuilt.execute(query), key)
    try:
        stored = _by_key(db.execute(query), key)
        spare = {} if db_only is None else _by_key(db.execute(query.where(db_only)), key)
    except sa.exc.OperationalError as error:
        found.fault("table_changed", subject, f"it cannot be read ({error.orig})")
        return
    for name, (right,) in wanted.items():
        if len(rows := stored.pop(name, [])) != 1:
            message = f"row {_named(name)} was {'repeated' if rows else 'removed'}"
            found.fault("table_changed", subject, message)
        elif rows[0] != right:
            changes = "; ".join(
                f"{column.name} is {a!r:.70}, but the events give {b!r:.70}"
                for column, a, b in zip(columns, rows[0], right, strict=True)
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
