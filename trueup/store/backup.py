"""Keeping a copy of a running store in another folder, which is itself a store on SQLite.

The copy is one transaction of its own ledger. New files wait in incoming/, and the moves that they
call for are written down before the commit. So a run that is killed leaves the last backup or the
new one, and the next run goes on with the files that have come.
"""

import os
import re
import shutil
import tomllib
from contextlib import closing, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pyarrow as pa
import sqlalchemy as sa

from trueup.errors import DamagedFileError, InputError, StoreError
from trueup.progress import tracked
from trueup.store import damage, incoming, tail
from trueup.store.change import Move, home_of
from trueup.store.copies import is_litter
from trueup.store.files.disk import KEPT, Disk
from trueup.store.incoming import INCOMING
from trueup.store.ledger import chain, tables
from trueup.store.ledger.database import SqliteLedger
from trueup.store.replica import Replica
from trueup.store.shelf import InHand, MovedOnError
from trueup.store.storage import Storage
from trueup.summary import Summary

_ROUNDS = 20


@dataclass(frozen=True)
class BackedUp(Summary):
    """The copy's last event and its hash, and how many events, files and bytes were new to it."""

    destination: Path
    events: int
    head: str
    new_events: int
    files: int
    size: int
    #: What is wrong with each file that could not be copied.
    damaged: list[str]
    notices: list[str]


def back_up(storage: Storage, destination: str | os.PathLike[str]) -> BackedUp:
    """Make `destination` a copy of the store as it is now, adding only what it lacks."""
    disk = Disk(folder := _usable(storage, os.fspath(destination)))
    disk.make_folders()
    with closing(SqliteLedger(folder / "ledger.db", storage.ledger.timeout)) as ledger:
        ledger.prepare()
        with ledger.writing() as db:
            incoming.complete(disk, chain.head(db)[1])
            copy = _Copy(storage, disk, db)
            copy.update()
            events, head = chain.head(db)
        with ledger.writing():
            incoming.complete(disk, head)
    damaged = [error.fault for error in copy.damaged.values()]
    new = events - copy.since, copy.files, copy.size
    return BackedUp(folder, events, head, *new, damaged, _copy_settings(storage.path, folder))


def _usable(storage: Storage, destination: str) -> Path:
    if not destination or "://" in destination:
        raise InputError("Give a folder to back up to. It may be on a mounted network drive.")
    folder, own = Path(destination).expanduser().resolve(), storage.path.resolve()
    if folder.is_relative_to(own):
        raise InputError(f"{folder} is the store's own folder, or in it. Back up to another disk.")
    if folder.is_file():
        raise InputError(f"{folder} is a file. Give a folder to back up to.")
    disk = Disk(folder)
    if not disk.holds(".", "ledger.db") and any(
        name != "lost+found" and not is_litter(disk, ".", name) and not _is_empty(folder / name)
        for name in disk.names(".")
    ):
        raise InputError(f"{folder} has other things in it. Give an empty folder, or a new one.")
    return folder


def _is_empty(path: Path) -> bool:
    return path.is_dir() and all(map(_is_empty, path.iterdir()))


class _Copy:
    """One run, within the transaction `db` of the copy's ledger."""

    def __init__(self, storage: Storage, disk: Disk, db: sa.Connection) -> None:
        self._storage, self._disk, self._db = storage, disk, db
        self._replica = Replica(db, storage.ledger)
        self.since, head = chain.head(db)
        with storage.reading() as source:
            if not chain.has(source, self.since, head):
                raise InputError(
                    f"{disk.root} has an event {self.since} that this store has not: it is "
                    "another store's backup, or has been written to. Nothing was changed. Back up "
                    "to a new folder."
                )
        #: Where the copy's files lie.
        self._held = {name: folder for folder in KEPT for name in disk.names(folder)}
        self._before = {file.name: file for file in self._replica.files()}
        self._read: set[str] = set()
        self.files = self.size = 0
        self.damaged: dict[str, DamagedFileError] = {}

    def update(self) -> None:
        db, storage = self._db, self._storage
        db.execute(tables.tail.delete())
        db.execute(tables.files.delete().where(tables.files.c.added_in > self.since))
        (self._disk.root / INCOMING).mkdir(exist_ok=True)
        try:
            storage.seal()
            sealed = True
        except StoreError:
            sealed = False
        for _ in range(_ROUNDS):
            with storage.reading() as source:
                last = chain.head(source)[0]
                kept = (tables.receipts,) if sealed else (tables.receipts, tables.tail)
                rows = {table: source.execute(table.select()).mappings().all() for table in kept}
            self._replica.follow(last)
            with suppress(MovedOnError):  # the next round has the file that was made of it
                wanted = list(filter(self._is_wanted, self._replica.files()))
                for file in tracked("Copying", wanted, len(wanted)):
                    self._fetch(file)
                break
        else:
            raise StoreError("Files kept being joined while they were copied. Try again.")
        for table, own in rows.items():  # what no event holds
            db.execute(table.delete())
            for row in own:
                db.execute(table.insert(), dict(row))
        self._replica.conclude(tail.waiting(db))
        self.damaged = self._replica.damaged()
        for name, error in self.damaged.items():
            damage.note(storage.disk, name, error.fault)
        incoming.announce(self._disk, chain.head(db)[1], self._moves())

    def _is_wanted(self, file: Any) -> bool:
        if file.name in self._read:
            return False
        if file.name not in self._before:
            return True
        return not file.pack and not self._has(self._held.get(file.name, file.folder), file)

    def _has(self, folder: str, file: Any) -> bool:
        with suppress(OSError):
            return bool((self._disk.root / folder / file.name).stat().st_size == file.size)
        return False

    def _fetch(self, file: Any) -> None:
        if self._has(INCOMING, file):  # a run that was stopped has brought it
            brought = InHand(pa.py_buffer(self._disk.noted(f"{INCOMING}/{file.name}") or b""))
            if self._replica.read(brought, file) is not None:
                self._read.add(file.name)
                return
        content = self._replica.read(self._storage.shelf, file)
        if content is not None and not file.pack:
            self._disk.stage(file.name, content, INCOMING)
            self.files, self.size = self.files + 1, self.size + content.size
        self._read.add(file.name)

    def _moves(self) -> list[Move]:
        """The old files go first, so that a plain reader sees no reading twice."""
        homes = {f.name: home_of(f) for f in self._replica.files() if not f.pack}
        new = [name for name in self._read - self.damaged.keys() if name in homes]
        dropped = tables.files.c.dropped_in
        events = chain.some(self._db, self._db.scalars(sa.select(dropped).where(dropped > 0)))
        lost = {name for event in events for name in event.facts.lost}
        moves: list[Move] = []
        for name, folder in self._held.items():
            if name in self._before and homes.get(name) != folder:
                # A file that could not be copied may have been made of this one.
                spare = "lost" if self.damaged or name in lost else None
                moves.append((name, folder, homes.get(name, spare)))
        return moves + [(name, INCOMING, homes[name]) for name in sorted(new)]


def _copy_settings(source: Path, folder: Path) -> list[str]:
    """Copy trueup.toml, less the lines that would make the copy use the store's own places."""
    path = source / "trueup.toml"
    if not path.is_file():
        return []
    try:
        text = path.read_text(encoding="utf-8-sig")
        wanted = tomllib.loads(text)
        places = [key for key in ("ledger", "files") if wanted.get("store", {}).pop(key, None)]
        own = re.sub(rf"(?m)^(?=[ \t]*(store\.)?({'|'.join(places)})[ \t]*=)", "# ", text)
        right = {"store": {}} | tomllib.loads(own) == {"store": {}} | wanted
        target = folder / ("trueup.toml" if right else "trueup.toml.original")
        target.touch(0o600)
        shutil.copymode(path, target)
        target.write_text(own if right else text, encoding="utf-8")
    except (OSError, ValueError) as error:
        return [f"trueup.toml was not copied: {error}."]
    return [] if right else [f"The settings are in {target.name}, as they name the store's places."]
