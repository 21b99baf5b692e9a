"""A store's ledger and files, opened. Every other part of the store is built on this."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from pathlib import Path

import pyarrow as pa
import sqlalchemy as sa

from trueup.errors import StoreError
from trueup.store import incoming, tail
from trueup.store.change import Change, changing, confirm_place, finish, recover
from trueup.store.copies import refuse_if_behind
from trueup.store.files.disk import KEPT, is_own, new_name
from trueup.store.files.keys import KeyCache
from trueup.store.ledger import chain
from trueup.store.location import no_store, open_disk, open_ledger, places
from trueup.store.shelf import Shelf


class Storage:
    """Opening finishes or discards what a crash left. See `Store` for the arguments."""

    def __init__(self, path: Path, create: bool = True, timeout: float = 120.0) -> None:
        self.path, self.create = path, create
        files = places(path).files
        self.disk = open_disk(path, files)
        self.ledger = open_ledger(path, timeout)
        self.shelf = Shelf(self.disk, self.ledger.reading)
        #: The duplicate check's memory of the files' keys.
        self.keys = KeyCache(self.shelf, path)
        try:
            if not self.ledger.exists():
                self._begin()
            elif not files:
                refuse_if_behind(self.ledger, self.disk)
            self.ledger.prepare()
            if files or self.ledger.label != "ledger.db":
                with self.ledger.reading() as db:
                    confirm_place(db, self.disk)
            self._tidy()
        except BaseException:
            self.close()
            raise

    def _tidy(self) -> None:
        if self.disk.holds(".", incoming.INCOMING):
            with suppress(StoreError), self.ledger.writing(wait=False) as db:
                incoming.complete(self.disk, chain.head(db)[1])
        if self.create and not self.disk.read_only:
            self.disk.make_folders()
            recover(self.ledger, self.disk)
        else:
            # Reads find a file wherever a crash left it, and a write first tries this again.
            # Nothing is discarded: a copy's lock would not keep out the original's writers.
            with suppress(StoreError):
                finish(self.ledger, self.disk)

    def _begin(self) -> None:
        for folder in KEPT:
            # The ledger is looked for again, since another process may just have made the store.
            if any(map(is_own, self.disk.names(folder))) and not self.ledger.exists():
                raise StoreError(
                    f"There are files in {self.disk.where(folder, '')} but no "
                    f"{self.ledger.label}, or an empty one. Restore it from a backup, or give a "
                    "new store its own folder (--store) and prefix (`files` under [store])."
                )
        if not self.create:
            raise no_store(self.path, ", or start one with `trueup calibrate FILE`")
        self.disk.make_folders()

    def close(self) -> None:
        """Release the database and the duplicate check's memory."""
        self.keys.clear()
        self.ledger.close()

    def reading(self) -> AbstractContextManager[sa.Connection]:
        """One consistent look at the ledger's tables."""
        return self.ledger.reading()

    def head(self) -> tuple[int, str]:
        """The number and hash of the last event."""
        with self.reading() as db:
            return chain.head(db)

    @contextmanager
    def change(self, seal: bool = True) -> Iterator[Change]:
        """Take the write lock to add or rewrite files under one event, all or nothing.

        The tail is sealed first, so that the ledger's order is the true order.
        """
        with changing(self.ledger, self.disk, self.shelf, self.keys) as change:
            if seal:
                tail.seal(change)
            yield change

    def seal(self) -> bool:
        """Give what waits in the tail its file and its event. False if nothing waited."""
        with self.reading() as db:
            if tail.is_empty(db):
                return False
        with self.change():
            return True

    def try_to_seal(self) -> None:
        """Seal, unless the store cannot be written to just now. The tail is durable as it is."""
        with suppress(StoreError):
            self.seal()

    def check_writable(self) -> None:
        """Raise `StoreError` unless the lock can be had and a file written. Changes nothing."""
        with self.change(seal=False):
            self.disk.stage(probe := new_name(0, 0, "0" * 16), pa.py_buffer(bytes(1 << 16)))
            self.disk.delete("staging", probe)
