"""The tables that users query, as a function of the events and nothing else."""

import json
from collections.abc import Mapping, Sequence
from typing import Any

import sqlalchemy as sa

from trueup.store.events import Event, FileEntry
from trueup.store.ledger import catalogue, spans, tables
from trueup.store.ledger.tables import FLAGS, calibrations, channels, extra_columns, files, inputs

_COUNTS = [f"flag_{flag}" for flag in FLAGS]


def apply(db: sa.Connection, event: Event) -> None:
    """Bring the derived tables up to `event`, which is already in the events table.

    It goes by what the body holds, not by the kind, so a new kind of event that only adds and
    removes files needs nothing here.
    """
    facts = event.facts
    source = facts.input
    if source and not db.scalar(sa.select(inputs.c.event).where(inputs.c.sha256 == source.sha256)):
        known = {"sha256": source.sha256, "name": source.name, "received": source.received}
        db.execute(inputs.insert(), {**known, "event": event.seq})
    _note_calibrations(db, event)
    for entry in facts.added:
        row = {key: value for key, value in vars(entry).items() if key in files.c}
        row |= {"added_in": event.seq, "input": source and source.sha256}
        db.execute(files.insert(), row)
        _note_columns(db, entry.columns or {})
    for name in facts.removed:
        db.execute(files.update().where(files.c.name == name).values(removed_in=event.seq))
    removed = [catalogue.entry(db, name) for name in facts.removed]
    spans.note(db, facts.added, removed)
    _count_readings(db, facts.added, 1)
    _count_readings(db, removed, -1)
    _find_last_times(db, removed)


def _note_calibrations(db: sa.Connection, event: Event) -> None:
    facts, seq = event.facts, event.seq
    rows = [
        vars(entry)
        | {"event": seq, "position": position, "reference_unit": _reference_unit(entry.document)}
        | {"published_in": None if entry.state == "held" else seq}
        for position, entry in enumerate(facts.published)
    ]
    if rows:
        db.execute(calibrations.insert(), rows)
    for changed, values in (
        (facts.approved, {"state": "published", "published_in": seq}),
        (facts.revoked, {"state": "revoked", "revoked_in": seq}),
    ):
        for each in changed:
            db.execute(calibrations.update().where(calibrations.c.id == each.id).values(values))


def _reference_unit(document: str) -> str | None:
    """The unit of a calibration's corrected values. An interpolation has that of its parents."""
    if '"reference_unit"' not in document:
        return None
    content = json.loads(document)
    stated = (each.get("reference_unit") for each in content.get("parents", [content]))
    return next(filter(None, stated), None)


def _note_columns(db: sa.Connection, columns: Mapping[str, Sequence[str]]) -> None:
    if not any(columns.values()):
        return
    known = {(row.kind, row.name) for row in db.execute(extra_columns.select())}
    new = [(kind, n) for kind, names in columns.items() for n in names if (kind, n) not in known]
    for kind, name in new:
        db.execute(extra_columns.insert(), {"kind": kind, "name": name})


def _count_readings(db: sa.Connection, entries: Sequence[FileEntry], sign: int) -> None:
    """Add these files' rows to their channels' counts by flag, or with `sign` −1 take them away."""
    by_flag: dict[int, list[tuple[Any, ...]]] = {}
    for entry in entries:
        for i, q, flag, count, last in entry.channels:
            by_flag.setdefault(flag, []).append((i, q, last, sign * count))
    # The driver's own SQL: with thousands of channels in a batch, binding by name costs most.
    marks = ", ".join(["?" if db.dialect.paramstyle == "qmark" else "%s"] * 4)
    for flag, rows in by_flag.items():
        own = _COUNTS[FLAGS.index(flag)]
        others = [name for name in _COUNTS if name != own]
        db.exec_driver_sql(
            f"INSERT INTO channels (instrument_id, quantity, last_time, {own}, {', '.join(others)})"
            f" VALUES ({marks}{', 0' * len(others)}) ON CONFLICT (instrument_id, quantity)"
            f" DO UPDATE SET {own} = channels.{own} + excluded.{own},"
            " last_time = CASE WHEN channels.last_time > excluded.last_time"
            " THEN channels.last_time ELSE excluded.last_time END",
            rows,
        )


def _find_last_times(db: sa.Connection, removed: Sequence[FileEntry]) -> None:
    """A channel that has lost rows may have lost its last. The spans know which is the last now."""
    s, c = tables.spans.c, channels.c
    own = (s.instrument_id == c.instrument_id) & (s.quantity == c.quantity)
    last = sa.select(sa.func.max(s.last_time)).where(own).scalar_subquery()
    named = (c.instrument_id == sa.bindparam("i")) & (c.quantity == sa.bindparam("q"))
    if touched := {(i, q) for entry in removed for i, q, *_ in entry.channels}:
        rows = [{"i": i, "q": q} for i, q in touched]
        db.execute(channels.update().where(named).values(last_time=last), rows)
