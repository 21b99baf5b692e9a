"""The hash chain: each event's hash covers its content and the hash of the one before."""

import hashlib
import json
from collections.abc import Iterable, Iterator
from datetime import datetime
from typing import Any

import sqlalchemy as sa

from trueup.errors import StoreError
from trueup.store.events import Event
from trueup.store.ledger.tables import events, from_micros, rows_with, to_micros
from trueup.summary import Json

GENESIS = "0" * 64


def canonical(value: Any) -> str:
    """The one JSON text of a value: sorted keys, no spaces, ASCII only."""
    return json.dumps(value, sort_keys=True, separators=(",", ":"), allow_nan=False)


def digest(previous: str, seq: int, time: int, kind: str, body: str) -> str:
    """An event's hash: SHA-256 of its five stored fields, joined by newlines."""
    return hashlib.sha256(f"{previous}\n{seq}\n{time}\n{kind}\n{body}".encode()).hexdigest()


def head(db: sa.Connection) -> tuple[int, str]:
    """The last event's number and hash; (0, GENESIS) in an empty ledger."""
    query = sa.select(events.c.seq, events.c.hash).order_by(events.c.seq.desc()).limit(1)
    row = db.execute(query).first()
    return (row.seq, row.hash) if row else (0, GENESIS)


def has(db: sa.Connection, seq: int, hash: str) -> bool:
    """Whether another ledger's head is one of this ledger's events."""
    return seq == 0 or db.scalar(sa.select(events.c.hash).where(events.c.seq == seq)) == hash


def append(db: sa.Connection, time: datetime, kind: str, body: Json) -> Event:
    """Add an event. The caller holds the write lock."""
    last, previous = head(db)
    fields: Json = {
        "previous": previous,
        "seq": last + 1,
        "time": to_micros(time),
        "kind": kind,
        "body": canonical(body),
    }
    link = digest(**fields)
    db.execute(events.insert(), {**fields, "hash": link})
    # Parsed back, so that the tables are derived from exactly what a replay will see.
    return Event(last + 1, time, kind, json.loads(fields["body"]), previous, link)


def read(db: sa.Connection, first: int = 1, last: int | None = None) -> Iterator[Event]:
    """The events numbered `first` to `last`, in order."""
    query = events.select().where(events.c.seq >= first).order_by(events.c.seq)
    if last is not None:
        query = query.where(events.c.seq <= last)
    if last != first:
        query = query.execution_options(yield_per=50)  # or psycopg fetches the whole ledger
    with db.execute(query) as rows:
        yield from map(parsed, rows)


def some(db: sa.Connection, numbers: Iterable[int]) -> Iterator[Event]:
    """Those of these events that there are."""
    return map(parsed, rows_with(db, events.select(), events.c.seq, numbers))


def parsed(row: sa.Row[Any]) -> Event:
    """A row of the events table."""
    body = json.loads(row.body)
    return Event(row.seq, from_micros(row.time), row.kind, body, row.previous, row.hash)


def one(db: sa.Connection, seq: int) -> Event:
    """An event that a derived table names."""
    for event in list(read(db, seq, seq)):
        return event
    raise StoreError(f"Event {seq} is missing from the ledger. Run `trueup verify`.")


def last_at(db: sa.Connection, time: datetime) -> int:
    """The number of the last event at or before `time`; 0 if there is none."""
    # As an expression, or the planner would go back through the events themselves.
    query = sa.select(sa.func.max(events.c.seq + 0)).where(events.c.time <= to_micros(time))
    return int(db.scalar(query) or 0)
