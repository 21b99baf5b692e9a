"""Statements: what people assert about a subject over a period. They rewrite no file.

Nothing here knows one kind from another. A kind has a module that gives its `content` a meaning,
such as `standards.py`, and is listed in `events.KINDS`.
"""

import json
from collections.abc import Sequence
from dataclasses import dataclass, replace

import sqlalchemy as sa

from trueup.errors import StoreError
from trueup.store.change import Change
from trueup.store.events import Facts, Input, Provenance, Statement
from trueup.store.files.encoded import attached
from trueup.store.journal import Stamp
from trueup.store.ledger import chain
from trueup.store.ledger.tables import files, statements
from trueup.store.shelf import verified
from trueup.store.storage import Storage

_c = statements.c


@dataclass(frozen=True)
class Recorded:
    """A statement, with the events that made it and withdrew it."""

    statement: Statement
    made: Stamp
    withdrawn: Stamp | None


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
    return [
        Recorded(
            Statement(
                kind, row.subject, row.start_time, row.end_time, json.loads(row.content), row.id
            ),
            stamps[row.event],
            stamps.get(row.withdrawn_in),
        )
        for row in rows
    ]


def make(
    change: Change,
    new: Sequence[Statement],
    who: Provenance,
    file: tuple[str, bytes] | None = None,
) -> None:
    """Record statements of one kind as one event. `file` is a name and the bytes to keep."""
    source = None
    if file:
        encoded = attached(file[1])
        source = Input(file[0], encoded.entry.sha256)
        if _attachment_name(change.db, source.sha256) is None:
            change.add(encoded)
    numbered = [replace(each, id=f"{change.seq}.{n}") for n, each in enumerate(new)]
    change.record(new[0].kind, who, source, Facts(stated=numbered))


def withdraw(change: Change, old: Sequence[Statement], who: Provenance) -> None:
    """Record that these statements no longer stand."""
    change.record("withdraw", who, facts=Facts(withdrawn=old))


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
