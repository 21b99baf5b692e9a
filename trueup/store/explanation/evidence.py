"""Events and files, each checked against its hash before anything is told from it."""

import hashlib
from functools import cache, lru_cache
from typing import Any

import pyarrow as pa
import sqlalchemy as sa

from trueup.errors import MismatchError, MissingFileError
from trueup.store.events import Event, FileEntry
from trueup.store.ledger import chain
from trueup.store.ledger.tables import events, files
from trueup.store.shelf import Shelf

_ADVICE = "Nothing is shown from it. `trueup verify` checks the rest of the store."


class Evidence:
    """One view of the ledger, and its files. The bytes that are hashed are those that are read."""

    def __init__(self, db: sa.Connection, shelf: Shelf) -> None:
        self.db, self._shelf = db, shelf
        self.event = cache(self._event)
        self._content = lru_cache(4)(self._checked)
        #: The paths of the files that have matched their hash.
        self.checked: set[str] = set()

    def entry(self, file: sa.Row[Any]) -> FileEntry:
        """What the event that added a file says of it."""
        return self.event(file.added_in).entry(file.name)

    def open(self, folder: str, name: str) -> pa.NativeFile:
        """A file that is as its event recorded it."""
        return pa.BufferReader(self._content(name))

    def where(self, folder: str, name: str) -> str:
        """A file's place, to tell a user."""
        return self._shelf.where(folder, name)

    def _event(self, seq: int) -> Event:
        row = self.db.execute(events.select().where(events.c.seq == seq)).first()
        if row is None:
            raise MismatchError(f"Event {seq} is missing from the ledger. Run `trueup verify`.")
        if chain.digest(row.previous, row.seq, row.time, row.kind, row.body) != row.hash:
            raise MismatchError(
                f"Event {seq} has been altered: it does not match its hash. {_ADVICE}"
            )
        return chain.parsed(row)

    def _checked(self, name: str) -> pa.Buffer:
        file = self.db.execute(files.select().where(files.c.name == name)).one()
        path, recorded = path_of(file), self.entry(file).sha256
        try:
            with self._shelf.as_it_lies(file.folder, name) as source:
                content = source.read_buffer()
        except MissingFileError:
            raise MismatchError(
                f"{path} is missing, though event {file.added_in} added it. {_ADVICE}", path
            ) from None
        if (found := hashlib.sha256(content).hexdigest()) != recorded:
            raise MismatchError(
                f"{path} has been altered: its SHA-256 is {found}, but event {file.added_in} "
                f"recorded {recorded}. {_ADVICE}",
                path,
            )
        self.checked.add(path)
        return content


def path_of(file: sa.Row[Any]) -> str:
    """Where in the store a row of the table `files` belongs."""
    if file.pack:
        return f"packs/{file.pack}/{file.name}"
    return f"{'history' if file.removed_in else file.folder}/{file.name}"
