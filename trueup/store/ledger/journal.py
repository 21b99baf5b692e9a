"""The ledger's events, as people read them."""

from collections.abc import Sequence
from datetime import datetime
from typing import Any

import sqlalchemy as sa

from trueup.errors import InputError
from trueup.store.ledger import chain
from trueup.store.ledger.tables import calibrations, events, files, from_micros, to_micros
from trueup.store.records import Event

#: The keys of an event's body that name calibrations.
_NAMING = ("published", "revoked", "approved")


def stamp(event: Event) -> dict[str, Any]:
    """Who did what, when and why."""
    return {
        "event": event.seq,
        "time": event.time.isoformat(),
        "kind": event.kind,
        **{key: event.body.get(key) for key in ("who", "why", "flow_run", "software")},
        "hash": event.hash,
    }


def source(event: Event) -> dict[str, Any] | None:
    """An event's input: its name, hash, how it was read, and when it was first received."""
    found = event.body.get("input")
    return found and {**found, "received": from_micros(found["received"]).isoformat()}


def entry(event: Event, name: str) -> dict[str, Any]:
    """What an event says of a file that it added."""
    return next(each for each in event.body["added"] if each["name"] == name)


def named_calibrations(event: Event) -> list[str]:
    """The ids of the calibrations that an event published, or whose state it changed."""
    named = (each for key in _NAMING for each in event.body.get(key) or ())
    return [each if isinstance(each, str) else each["id"] for each in named]


def log(
    db: sa.Connection,
    instrument: str | None,
    quantity: str | None,
    start: datetime | None,
    end: datetime | None,
    kinds: Sequence[str],
    limit: int | None,
) -> list[dict[str, Any]]:
    """The last `limit` matching events, oldest first. See `Store.log`."""
    if limit is not None and limit < 1:
        raise InputError(f"The limit is {limit}. Give a number of events, 1 or more.")
    if start and end and end <= start:
        raise InputError(f"The end, {end}, is not after the start. The end is not included.")
    query = events.select().order_by(events.c.seq.desc())
    if start:
        query = query.where(events.c.time >= to_micros(start))
    if end:
        query = query.where(events.c.time < to_micros(end))
    if kinds:
        query = query.where(events.c.kind.in_(kinds))
    found: list[dict[str, Any]] = []
    with db.execute(query.execution_options(yield_per=50)) as rows:
        for row in rows:
            event = chain.parsed(row)
            channels = _channels(db, event)
            if (instrument is None and quantity is None) or any(
                instrument in (None, i) and quantity in (None, q) for i, q in channels
            ):
                found.append(_describe(event, channels))
                if len(found) == limit:
                    break
    return found[::-1]


def _channels(db: sa.Connection, event: Event) -> set[tuple[str, str]]:
    """The channels of an event's calibrations, and those whose readings it changed.

    A file that is replaced has its other channels' rows copied, which changes nothing of theirs.
    """
    added = [each for each in event.body["added"] if each["folder"] == "corrected"]
    removed = []
    for name in event.body["removed"]:
        seq = db.scalar(sa.select(files.c.added_in).where(files.c.name == name))
        removed.append(entry(chain.one(db, seq or 0), name))
    # An amended value may leave every tally as it was; the rows sent in are in the last file.
    whole = added[-1:] if event.kind in ("correct", "amend") else []
    if event.kind == "compact":
        whole = added
    found = {(i, q) for each in whole for i, q, *_ in each["channels"]}
    if removed or added != whole:
        found.update((i, q) for i, q, *_ in _spans(added) ^ _spans(removed))
    c = calibrations.c
    for each in named_calibrations(event):
        query = sa.select(c.instrument_id, c.quantity).where(c.id == each)
        found.update((i, q) for i, q in db.execute(query))
    return found


def _spans(entries: list[dict[str, Any]]) -> set[tuple[Any, ...]]:
    """By channel and calibration, these files' first and last time and their number of rows."""
    totals: dict[tuple[str, ...], tuple[int, int, int]] = {}
    for each in entries:
        for *key, first, last, rows in each["spans"]:
            a, b, n = totals.get(tuple(key), (first, last, 0))
            totals[tuple(key)] = min(a, first), max(b, last), n + rows
    return {(*key, *total) for key, total in totals.items()}


def _describe(event: Event, channels: set[tuple[str, str]]) -> dict[str, Any]:
    return {
        **stamp(event),
        "channels": [{"instrument_id": i, "quantity": q} for i, q in sorted(channels)],
        "input": source(event),
        "calibrations": named_calibrations(event),
        "counts": event.body.get("counts", {}),
        "added": [f"{each['folder']}/{each['name']}" for each in event.body["added"]],
        "removed": event.body["removed"],
    }
