"""The tables that users query, as a function of the events and nothing else."""

import json
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import sqlalchemy as sa

from trueup.store.events import Event, FileEntry
from trueup.store.ledger import catalogue, spans, tables
from trueup.store.ledger.tables import FLAGS, calibrations, channels, extra_columns, files, inputs

Channel = tuple[str, str]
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
    _count_readings(db, list(facts.added), removed)
    spans.note(db, list(facts.added), removed)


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


def _tallies(entry: FileEntry) -> Iterator[tuple[Channel, int, int, int]]:
    """A file's readings by channel and flag: (channel, flag, count, last time)."""
    for instrument, quantity, flag, count, last in entry.channels:
        yield (instrument, quantity), flag, count, last


def _count_readings(db: sa.Connection, added: list[FileEntry], removed: list[FileEntry]) -> None:
    if not removed:
        return _add_readings(db, added)
    touched = {channel for entry in added + removed for channel, *_ in _tallies(entry)}
    state = _channel_rows(db, touched)
    existing = set(state)
    for channel in touched - existing:
        state[channel] = {"last_time": None, **dict.fromkeys(_COUNTS, 0)}

    lost_last: dict[Channel, int] = {}
    for entry in removed:
        for channel, flag, count, last in _tallies(entry):
            state[channel][f"flag_{flag}"] -= count
            if last == state[channel]["last_time"]:
                lost_last[channel] = last
    for entry in added:
        for channel, flag, count, last in _tallies(entry):
            row = state[channel]
            row[f"flag_{flag}"] += count
            if row["last_time"] is None or last >= row["last_time"]:
                row["last_time"] = last
                lost_last.pop(channel, None)
    if lost_last:
        left = {c for c in lost_last if any(state[c][count] for count in _COUNTS)}
        found = _last_times(db, left)
        for channel in lost_last:
            state[channel]["last_time"] = found.get(channel)

    if existing:
        db.execute(
            channels.update().where(
                channels.c.instrument_id == sa.bindparam("i"),
                channels.c.quantity == sa.bindparam("q"),
            ),
            [{"i": i, "q": q, **state[i, q]} for i, q in existing],
        )
    if new := sorted(touched - existing):
        db.execute(
            channels.insert(), [{"instrument_id": i, "quantity": q, **state[i, q]} for i, q in new]
        )


def _add_readings(db: sa.Connection, added: list[FileEntry]) -> None:
    """`_count_readings` where none are taken away, which needs no look at the present counts."""
    by_flag: dict[int, list[tuple[Any, ...]]] = {}
    for entry in added:
        for i, q, flag, count, last in entry.channels:
            by_flag.setdefault(flag, []).append((i, q, last, count))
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


def _channel_rows(db: sa.Connection, wanted: set[Channel]) -> dict[Channel, dict[str, Any]]:
    rows = tables.rows_with(db, channels.select(), channels.c.instrument_id, (i for i, _ in wanted))
    return {
        (instrument, quantity): dict(zip(["last_time", *_COUNTS], values, strict=True))
        for instrument, quantity, *values in rows
        if (instrument, quantity) in wanted
    }


def _last_times(db: sa.Connection, wanted: set[Channel]) -> dict[Channel, int]:
    """Each channel's latest reading, searching the current files from the newest back."""
    found: dict[Channel, int] = {}
    query = (
        sa.select(files.c.name, files.c.last_time)
        .where(files.c.folder == "corrected", files.c.removed_in.is_(None))
        .order_by(files.c.last_time.desc())
    )
    for name, file_end in db.execute(query).all():
        if len(found) == len(wanted) and all(last >= file_end for last in found.values()):
            break
        for channel, _, _, last in _tallies(catalogue.entry(db, name)):
            if channel in wanted:
                found[channel] = max(last, found.get(channel, last))
    return found
