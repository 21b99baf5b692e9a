"""A second ledger, built from a store's events and files alone. Backup and repair both make one."""

import json
from collections.abc import Sequence
from typing import Any

import pyarrow as pa
import sqlalchemy as sa

from trueup.errors import DamagedFileError, MismatchError
from trueup.store import tail
from trueup.store.events import FileEntry
from trueup.store.files import parquet
from trueup.store.ledger import chain, derived, tables, tallies
from trueup.store.ledger.database import Ledger
from trueup.store.shelf import InHand, verified

_EVENTS_AT_ONCE = 200
_c = tables.files.c


class Replica:
    """Fills the ledger `db` from `source`: `follow` its events, `read` their files, `conclude`."""

    def __init__(self, db: sa.Connection, source: Ledger) -> None:
        self.db, self._source = db, source
        self._damaged: dict[str, DamagedFileError] = {}

    def follow(self, last: int) -> None:
        """Copy the events up to `last`. One that is not what its hash says is refused."""
        (seq, head), e = chain.head(self.db), tables.events.c
        while seq < last:
            # A few at a time, since a long read keeps SQLite from emptying its log.
            query = tables.events.select().where(e.seq > seq, e.seq <= last).order_by(e.seq)
            with self._source.reading() as db:
                rows = db.execute(query.limit(_EVENTS_AT_ONCE)).all()
            before = seq
            for row in rows:
                if row.hash != chain.digest(head, seq + 1, row.time, row.kind, row.body):
                    break
                if not derived.follows(self.db, event := chain.parsed(row)):
                    break
                self.db.execute(tables.events.insert(), row._asdict())
                derived.apply(self.db, event)
                seq, head = row.seq, row.hash
            if seq == before:
                raise MismatchError(
                    f"Event {seq + 1} of {self._source.name} is missing, or does not match its "
                    "hash or its past. Nothing was changed. Run `trueup verify`. Such a "
                    "ledger can only be replaced by a backup's."
                )

    def files(self) -> Sequence[Any]:
        """The files that the store has, by the events so far."""
        names = "name", "folder", "sha256", "size", "added_in", "removed_in", "pack"
        query = sa.select(*(_c[name] for name in names)).where(_c.dropped_in.is_(None))
        return self.db.execute(query.order_by(_c.name)).all()

    def read(self, source: parquet.Source, file: Any) -> pa.Buffer | None:
        """A file's bytes, or None if it is damaged. What it says of its contents is entered."""
        try:
            content = verified(source, file.folder, file.name, file.sha256)
        except DamagedFileError as error:
            self._damaged[file.name] = error
            return None
        self._damaged.pop(file.name, None)
        if listed := self.db.scalar(sa.select(_c.entry).where(_c.name == file.name)):
            contents = parquet.read_contents(InHand(content), file.folder, file.name)
            self._enter(file.name, derived.entry_text(FileEntry.of(json.loads(listed) | contents)))
        return content

    def damaged(self) -> dict[str, DamagedFileError]:
        """By name, the files that `read` could not give. A pack stands for the files in it."""
        loose = (file.name for file in self.files() if not file.pack)
        return {name: self._damaged[name] for name in loose if name in self._damaged}

    def conclude(self, unsealed: Sequence[tail.Waiting]) -> None:
        """List the tail's commits, and sum up the files. A damaged one keeps its old entry."""
        unread = [*self._damaged, *self.db.scalars(sa.select(_c.name).where(_c.dropped_in > 0))]
        with self._source.reading() as db:
            query = sa.select(_c.name, _c.entry).where(_c.entry.is_not(None))
            known = list(tables.rows_with(db, query, _c.name, unread))
        for name, entry in known:
            self._enter(name, entry)
        tail.list_files(self.db, unsealed, chain.head(self.db)[0] + 1)
        tallies.recount(self.db, self.db)

    def _enter(self, name: str, entry: str | None) -> None:
        self.db.execute(tables.files.update().where(_c.name == name).values(entry=entry))
