"""The tables of calibrations, supports, statements, inputs and files, as the events give them."""

import json
from collections.abc import Sequence

import sqlalchemy as sa

from trueup.store.events import CalibrationEntry, Event, Facts, FileEntry
from trueup.store.files.disk import UNSEALED, VERSIONED, origin_of
from trueup.store.ledger.chain import canonical
from trueup.store.ledger.tables import calibrations, files, inputs, rows_with, statements, supports
from trueup.summary import Json

_NAMED = files.c.name == sa.bindparam("file")


def apply(db: sa.Connection, event: Event, added: Sequence[FileEntry] | None = None) -> None:
    """Bring these tables up to `event`. `added` are its entries with their contents, if known.

    It goes by what the body holds, not by the kind, so a new kind of event that only adds and
    removes files needs nothing here.
    """
    facts, seq = event.facts, event.seq
    source = None if facts.sealed else facts.input
    if source and not db.scalar(sa.select(inputs.c.event).where(inputs.c.sha256 == source.sha256)):
        known = {"sha256": source.sha256, "name": source.name, "received": source.received}
        db.execute(inputs.insert(), {**known, "event": seq})
    _note_calibrations(db, event)
    _note_statements(db, event)
    add_files(db, facts.added if added is None else added, seq, source.sha256 if source else None)
    update, first = files.update().where(_NAMED), sa.func.coalesce(files.c.removed_in, seq)
    for names, statement in (
        (facts.removed, update.values(removed_in=first)),
        (facts.joined, files.delete().where(_NAMED)),
        (facts.readmitted, update.values(waiting=None)),
        (facts.packed, update.values(pack=facts.packed and facts.added[0].name)),
        ([*facts.expired, *facts.lost], update.values(removed_in=first, dropped_in=seq)),
    ):
        if names:
            db.execute(statement, [{"file": name} for name in names])


def follows(db: sa.Connection, event: Event, whole: bool = True) -> bool:
    """Whether an event leaves alone what earlier ones have settled, so that an anchor holds.

    Unless `db` has followed the `whole` ledger, it need not list the files that the event joins.
    """
    facts, c = event.facts, files.c
    current = c.folder.in_(VERSIONED) & c.removed_in.is_(None)
    kept = c.dropped_in.is_(None)
    for names, allowed in (
        (facts.removed, current & (c.folder == ("findings" if facts.quality else "corrected"))),
        (facts.joined, current & c.joinable),
        (facts.packed, kept & ~current & c.pack.is_(None)),
        (facts.expired, kept & ~current & c.folder.in_([*VERSIONED, "quarantine", "packs"])),
        ([name for name in facts.lost if not name.endswith(UNSEALED)], kept),
    ):
        found = list(rows_with(db, sa.select(allowed), c.name, names)) if names else []
        complete = len(found) == len(names) or (names is facts.joined and not whole)
        if not complete or not all(ok for (ok,) in found):
            return False
    if ids := [each.id for each in facts.withdrawn]:
        standing = sa.select(statements.c.id).where(statements.c.withdrawn_in.is_(None))
        if len(list(rows_with(db, standing, statements.c.id, ids))) < len(ids):
            return False
    for position, entry in enumerate(facts.added):
        seq, place = origin_of(entry.name)
        named = entry.name in facts.lost if entry.name.endswith(UNSEALED) else place == position
        dated = 0 < (entry.since or 0) < seq if facts.joined else entry.since is None
        if not (seq == event.seq and named and dated):
            return False
    return True


def add_files(db: sa.Connection, entries: Sequence[FileEntry], seq: int, input: str | None) -> None:
    """List files as added by event `seq`, from the input with this hash."""
    if entries:
        db.execute(files.insert(), [_row(e) | {"added_in": seq, "source": input} for e in entries])


def entry_text(entry: FileEntry) -> str | None:
    """A file's `entry` in the table; None if its event says all, as it does in format 1."""
    return canonical(entry.json(without=["digests"])) if entry.groups else None


def _row(entry: FileEntry) -> Json:
    first, last = entry.groups or (None, None)
    return {name: value for name, value in vars(entry).items() if name in files.c} | {
        "first_group": first,
        "last_group": last,
        "periods": canonical(entry.periods) if entry.periods else None,
        "joinable": entry.joinable or None,
        "entry": entry_text(entry),
    }


def _note_calibrations(db: sa.Connection, event: Event) -> None:
    facts, seq = event.facts, event.seq
    rows = [
        vars(entry)
        | {"event": seq, "position": position, "reference_unit": _reference_unit(entry.document)}
        | {"published_in": None if entry.state == "held" else seq}
        | {"pattern": _pattern(entry.document)}
        for position, entry in enumerate(facts.published)
    ]
    if rows:
        db.execute(calibrations.insert(), rows)
    links = [
        {"support_id": id, "calibration_id": entry.id, "event": seq}
        for entry in facts.published
        for id in _rests_on(entry, facts)
    ]
    if links:
        db.execute(supports.insert(), links)
    for changed, values in (
        (facts.approved, {"state": "published", "published_in": seq}),
        (facts.revoked, {"state": "revoked", "revoked_in": seq}),
    ):
        for each in changed:
            db.execute(calibrations.update().where(calibrations.c.id == each.id).values(values))


def _rests_on(entry: CalibrationEntry, facts: Facts) -> Sequence[str]:
    if entry.gates is None:  # an interpolation, whose event in format 1 does not list its parents
        return [parent["id"] for parent in json.loads(entry.document)["parents"]]
    return (facts.rests_on or {}).get(entry.id, ())


def _note_statements(db: sa.Connection, event: Event) -> None:
    rows = [
        {"id": each.id, "event": event.seq, "position": position}
        | {"kind": each.kind, "subject": each.subject, "content": canonical(each.content)}
        | {"start_time": each.start, "end_time": each.end}
        for position, each in enumerate(event.facts.stated)
    ]
    if rows:
        db.execute(statements.insert(), rows)
    for each in event.facts.withdrawn:
        own = statements.c.id == each.id
        db.execute(statements.update().where(own).values(withdrawn_in=event.seq))


def _pattern(document: str) -> bool | None:
    return ('"pattern"' in document and json.loads(document).get("pattern")) or None


def _reference_unit(document: str) -> str | None:
    """The unit of a calibration's corrected values. An interpolation has that of its parents."""
    if '"reference_unit"' not in document:
        return None
    content = json.loads(document)
    stated = (each.get("reference_unit") for each in content.get("parents", [content]))
    return next(filter(None, stated), None)
