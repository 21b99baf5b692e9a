"""Statements: what people assert about a subject over a period. They rewrite no file.

Nothing here knows one kind from another. A kind has a module that gives its `content` a meaning,
such as `standards.py`, and is listed in `events.KINDS`.
"""

import json
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import sqlalchemy as sa

from trueup.errors import InputError, StoreError
from trueup.store.change import Change
from trueup.store.events import Facts, Input, Provenance, Selection, Statement
from trueup.store.files.encoded import attached
from trueup.store.journal import Stamp
from trueup.store.ledger import chain
from trueup.store.ledger.tables import files, from_micros, rows_with, statements
from trueup.store.shelf import verified
from trueup.store.storage import Storage
from trueup.summary import Json, as_json

_c = statements.c
_LONGEST_NAME = 256
_ALL = Selection()


@dataclass(frozen=True)
class Recorded:
    """A statement, with the events that made it and withdrew it."""

    statement: Statement
    made: Stamp
    withdrawn: Stamp | None

    def json(self, subject: str) -> Json:
        """Flat, with its subject under this key and its times in ISO 8601."""
        own = self.statement
        ends = {"start": own.start, "end": own.end}
        times = {
            name: None if at is None else from_micros(at).isoformat() for name, at in ends.items()
        }
        stamps = as_json({"made": self.made, "withdrawn": self.withdrawn})
        return {"id": own.id, subject: own.subject, **times, **own.content, **stamps}


def read(
    db: sa.Connection, kind: str, subject: str | None = None, as_of: int | None = None
) -> list[Recorded]:
    """The statements of a kind, withdrawn ones too, oldest first: now, or after event `as_of`."""
    last = chain.head(db)[0] if as_of is None else as_of
    query = statements.select().where(_c.kind == kind, _c.event <= last)
    if subject is not None:
        query = query.where(_c.subject == subject)
    rows = db.execute(query.order_by(_c.event, _c.position)).all()
    named = {seq for row in rows for seq in (row.event, row.withdrawn_in) if seq and seq <= last}
    stamps = {event.seq: Stamp.of(event) for event in chain.some(db, named)}
    if missing := named - stamps.keys():
        raise StoreError(f"Event {min(missing)} is missing from the ledger. Run `trueup verify`.")
    return [Recorded(_of(row), stamps[row.event], stamps.get(row.withdrawn_in)) for row in rows]


def standing(
    db: sa.Connection, kind: str, only: Selection = _ALL, as_of: int | None = None
) -> list[Statement]:
    """Those not withdrawn that are about the selection's instrument and time. It reads no event."""
    query = statements.select().where(_c.kind == kind)
    if as_of is None:
        query = query.where(_c.withdrawn_in.is_(None))
    else:
        query = query.where(_c.event <= as_of, sa.func.coalesce(_c.withdrawn_in > as_of, True))
    if only.instrument is not None:
        query = query.where(_c.subject == only.instrument)
    if only.start is not None:
        query = query.where(_c.end_time.is_(None) | (_c.end_time > only.start))
    if only.end is not None:
        query = query.where(sa.func.coalesce(_c.start_time < only.end, True))
    return list(map(_of, db.execute(query.order_by(_c.event, _c.position))))


def starting_at(
    db: sa.Connection, kind: str, starts: Iterable[int | None]
) -> list[tuple[Statement, bool]]:
    """Those that start at any of these times, each with whether it has been withdrawn."""
    rows = rows_with(db, statements.select().where(_c.kind == kind), _c.start_time, starts)
    return [(_of(row), row.withdrawn_in is not None) for row in rows]


def _of(row: sa.Row[Any]) -> Statement:
    content = json.loads(row.content)
    return Statement(row.kind, row.subject, row.start_time, row.end_time, content, row.id)


def make(
    change: Change,
    new: Sequence[Statement],
    who: Provenance,
    file: tuple[str, bytes] | None = None,
    instead_of: Sequence[Statement] = (),
) -> list[Statement]:
    """Record statements of one kind as one event, and return them with their ids.

    `file` is a name and the bytes to keep. The same event withdraws those `instead_of`.
    """
    source = None
    if file:
        encoded = attached(file[1])
        source = Input(file[0], encoded.entry.sha256)
        if _attachment_name(change.db, source.sha256) is None:
            change.add(encoded)
    numbered = [replace(each, id=f"{change.seq}.{n}") for n, each in enumerate(new)]
    change.record(new[0].kind, who, source, Facts(stated=numbered, withdrawn=instead_of or ()))
    return numbered


def withdraw(change: Change, old: Sequence[Statement], who: Provenance) -> None:
    """Record that these statements no longer stand."""
    change.record("withdraw", who, facts=Facts(withdrawn=old))


def take_back(storage: Storage, kind: str, ids: Sequence[str], who: Provenance) -> list[Statement]:
    """Withdraw statements of a kind by id, and return those that still stood."""
    with storage.change() as change:
        known = {each.statement.id: each for each in read(change.db, kind)}
        if unknown := [id for id in ids if id not in known]:
            raise InputError(
                f"No {kind} has the id {unknown[0]!r}. `trueup {kind} --list` shows the ids."
            )
        if old := [known[id].statement for id in dict.fromkeys(ids) if not known[id].withdrawn]:
            withdraw(change, old, who)
    return old


def check_name(name: str, what: str) -> None:
    """Refuse what cannot be the name of a standard, a site or an instrument."""
    if not (0 < len(name) <= _LONGEST_NAME and name.isprintable() and name == name.strip()):
        raise InputError(
            f"{name[:80]!r} cannot be {what}'s name. Give 1 to {_LONGEST_NAME} printable "
            "characters, with no space at either end."
        )


def attachment(storage: Storage, sha256: str) -> bytes:
    """The bytes of a file that was kept with a statement, checked against their hash."""
    with storage.reading() as db:
        name = _attachment_name(db, sha256)
    if name is None:
        raise StoreError(
            f"The file with the SHA-256 {sha256} is lost: see `trueup log --kind lose`."
        )
    return bytes(verified(storage.shelf, "attachments", name, sha256))


def _attachment_name(db: sa.Connection, sha256: str) -> str | None:
    c = files.c
    kept = c.folder == "attachments", c.sha256 == sha256, c.dropped_in.is_(None)
    return db.scalar(sa.select(c.name).where(*kept))
