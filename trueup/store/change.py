"""One change to the store: files staged, one event committed, files moved.

The ledger's transaction is the only commit point. Files are staged only under its write lock,
and every writer first completes the change before its own. So whoever holds the lock knows that
a staged file which the ledger does not name is a dead process's, and that only the last change
can have moves outstanding. That is two events at most: a seal of the tail, and the change's own.
Names are never used twice, so all this stays true of the files that a writer has seen even if it
loses its connection, and with it the lock.
"""

from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import replace
from datetime import UTC, datetime
from typing import Any

import numpy as np
import pyarrow as pa
import sqlalchemy as sa

from trueup import __version__
from trueup.correction.rules import RULES
from trueup.errors import StoreError
from trueup.store.events import Event, Facts, FileEntry, Input, Provenance
from trueup.store.files import parquet
from trueup.store.files.disk import UNSEALED, VERSIONED, Disk, is_own, new_name
from trueup.store.files.encoded import Encoded, new_files
from trueup.store.files.keys import KeyCache
from trueup.store.ledger import catalogue, chain, derived, tallies
from trueup.store.ledger.database import Ledger, LedgerBusyError
from trueup.store.ledger.tables import events, files, inputs, receipts, rows_with, to_micros
from trueup.store.shelf import Shelf

#: A file's name, the folder that it leaves, and the one that it goes to, or None to be deleted.
Move = tuple[str, str, str | None]
_CALIBRATING = ("publish", "import", "interpolate")
#: Many files are staged so many at a time, since each waits for the disk or the network.
_WRITERS = 4


class Change:
    """What one event will add and remove. It exists only while the write lock is held."""

    def __init__(self, db: sa.Connection, disk: Disk, shelf: Shelf, keys: KeyCache) -> None:
        self.db, self.disk, self.shelf, self.keys = db, disk, shelf, keys
        self.begin()

    def begin(self) -> None:
        """Start on the next event."""
        self.time = datetime.now(UTC)
        self.event: Event | None = None
        self.added: list[FileEntry] = []
        self.removed: list[str] = []
        self.seq = chain.head(self.db)[0] + 1

    def add(self, file: Encoded) -> str:
        """Stage a file, and return its name."""
        self._stage([file])
        return self.added[-1].name

    def _stage(self, new: list[Encoded]) -> None:
        numbered = enumerate(new, len(self.added))
        names = [new_name(self.seq, n, file.entry.sha256, file.suffix) for n, file in numbered]
        with ThreadPoolExecutor(_WRITERS) as writers:
            each = writers.map if len(new) > _WRITERS else map
            list(each(self.disk.stage, names, (file.content for file in new)))
        for name, file in zip(names, new, strict=True):
            self.added.append(replace(file.entry, name=name))
            if file.keys is not None:
                self.keys.remember(name, file.keys)

    def add_file(self, folder: str, table: pa.Table) -> str:
        """Stage a table as a new file of `folder`, and return its name."""
        return self.add(Encoded.of(folder, table))

    def add_readings(
        self,
        rows: pa.Table | list[Encoded],
        levels: Sequence[float],
        rules: int = RULES,
        rewritten: bool = False,
    ) -> None:
        """Stage corrected rows, at least one, made at these levels by this version of the rules."""
        new = rows if isinstance(rows, list) else new_files(rows)
        entries = (replace(f.entry, levels=levels, rules=rules, rewritten=rewritten) for f in new)
        self._stage([replace(file, entry=entry) for file, entry in zip(new, entries, strict=True)])

    def read(self, name: str) -> pa.Table:
        """A corrected file's rows, to be rewritten."""
        return parquet.read_stored(self.shelf, name)

    def rewrite(
        self, names: list[str], rows: pa.Table | list[Encoded], renewed: bool = False
    ) -> None:
        """Replace current corrected files, which move whole to history/, by these rows.

        The new files inherit their interval levels. They also inherit the oldest of their versions
        of the rules, unless all the rows have been `renewed` under the present ones.
        """
        for name in names:
            if name in self.removed or not catalogue.is_current(self.db, name):
                raise StoreError(f"{name} is not a current corrected file; nothing was changed.")
            self.removed.append(name)
        if len(rows):
            old = list(catalogue.entries(self.db, names))
            if not isinstance(rows, list):
                rows = new_files(rows, split=not all(each.groups for each in old))
            levels = sorted({level for each in old for level in each.levels})
            self.add_readings(rows, levels, RULES if renewed else min(e.rules for e in old), True)

    def drop(self, name: str, positions: np.ndarray) -> None:
        """Rewrite a current corrected file without the rows at `positions`."""
        old = self.read(name)
        self.rewrite([name], old.take(np.delete(np.arange(old.num_rows), positions)))

    def record(
        self,
        kind: str,
        provenance: Provenance,
        source: Input | None = None,
        facts: Facts = Facts(),
        unsealed: Sequence[FileEntry] = (),
    ) -> None:
        """Append the change's event, which is committed when the block ends.

        `unsealed` are the entries of the tail's commits whose place it takes.
        """
        db = self.db
        if source:
            received = source.received or first_received(db, source.sha256)
            source = replace(source, received=received or to_micros(self.time))
            db.execute(receipts.delete().where(receipts.c.sha256 == source.sha256))
        if self.added:
            self.disk.sync("staging")
        lost = [name for name in facts.lost if catalogue.is_current(db, name)]
        gone = [*unsealed, *catalogue.entries(db, [*self.removed, *facts.joined, *lost])]
        facts = replace(facts, input=source, software=__version__, **vars(provenance))
        facts = replace(facts, added=self.added, removed=self.removed)
        self.event = chain.append(db, self.time, kind, facts.body())
        derived.apply(db, self.event, self.added)
        tallies.note(db, self.added, gone)


def first_received(db: sa.Connection, sha256: str) -> int | None:
    """When the store first heard of an input, if it has."""
    for table in (inputs, receipts):
        if found := db.scalar(sa.select(table.c.received).where(table.c.sha256 == sha256)):
            return int(found)
    return None


@contextmanager
def changing(ledger: Ledger, disk: Disk, shelf: Shelf, keys: KeyCache) -> Iterator[Change]:
    """Take the write lock for one change, which happens wholly or not at all."""
    change = None
    try:
        with ledger.writing() as db:
            start = _settle(db, disk)
            change, keys.passed_over = Change(db, disk, shelf, keys), ()
            yield change
            if change.event is None and (change.added or change.removed):
                raise RuntimeError("files were staged or removed, but no event was recorded")
            moves = outstanding(db, start + 1)
    except Exception:
        if change:
            with suppress(StoreError):  # else the next opening clears up
                recover(ledger, disk)
        raise
    try:
        left = make_moves(disk, moves)
    except StoreError as error:
        raise StoreError(
            f"{error} The change itself is committed: opening the store again completes it."
        ) from error
    for name, source, target in left:
        if (
            source == "staging"
            and target
            and not disk.has(target, name)
            and _is_loose(ledger, name)
        ):
            raise StoreError(
                f"Something deleted {disk.where(source, name)} while it was being committed. Keep "
                "the input, see that no other store uses this place, and run `trueup verify`."
            )
    # Another process may not have synced its moves yet, or may make a slow copy after this one.
    if not left and not change.removed:
        disk.settled = change.event.seq if change.event else change.seq - 1


def finish(ledger: Ledger, disk: Disk) -> None:
    """Make the moves that a crash left. That needs no lock, and is safe from any copy."""
    with ledger.reading() as db:
        moves = _left_by_last_change(db, disk, chain.head(db)[0])
    make_moves(disk, moves)


def recover(ledger: Ledger, disk: Disk) -> None:
    """Finish or discard what a crash left, without waiting for or disturbing a live writer."""
    finish(ledger, disk)
    disk.settled = -1
    if disk.staged():
        with suppress(LedgerBusyError), ledger.writing(wait=False) as db:
            _settle(db, disk)


def home_of(file: Any) -> str:
    """The folder in which a row of the table `files` belongs."""
    return "history" if file.removed_in and file.folder in VERSIONED else str(file.folder)


#: The condition that a row of `files` is a file of its own in one of the folders.
LOOSE = files.c.pack.is_(None) & files.c.dropped_in.is_(None) & ~files.c.name.endswith(UNSEALED)


def _is_loose(ledger: Ledger, name: str) -> bool:
    with ledger.reading() as db:
        return db.scalar(sa.select(files.c.name).where(files.c.name == name, LOOSE)) is not None


def confirm_place(db: sa.Connection, disk: Disk) -> None:
    """Refuse a folder or prefix that is not the ledger's, whose files would then be in two places.

    Any of the first and last few files will do, so that losing one does not shut the store.
    """
    if disk.confirmed:
        return
    query = sa.select(files.c.folder, files.c.name).where(LOOSE).limit(3)
    ends = (files.c.added_in.desc(), files.c.added_in)
    named = [row for order in ends for row in db.execute(query.order_by(order))]
    disk.confirmed = any(disk.has(*row) for row in named)
    if named and not disk.confirmed:
        raise StoreError(
            f"The ledger belongs to a store whose files are not in this place: "
            f"{disk.where(*named[0])} is missing, and so are its first files. Name their place "
            "with --store or with `files` under [store], or run `trueup repair --from BACKUP`. A "
            "second store needs a ledger of its own."
        )


def outstanding(db: sa.Connection, first: int, last: int | None = None) -> list[Move]:
    """The moves that the events from `first` to `last` call for.

    Within an event the old files go first, so that a plain reader sees no reading twice.
    """
    moves: list[Move] = []
    for event in list(chain.read(db, first, last)):
        facts, c = event.facts, files.c
        folder = "findings" if facts.quality else "corrected"
        moves += [(name, folder, "history") for name in facts.removed]
        moves += [(name, "corrected", None) for name in facts.joined]
        query = sa.select(c.name, c.folder, c.removed_in)
        for file in rows_with(db, query, c.name, [*facts.packed, *facts.expired, *facts.lost]):
            superseded = file.folder in VERSIONED and file.removed_in < event.seq
            target = "lost" if file.name in facts.lost else None
            moves.append((file.name, "history" if superseded else file.folder, target))
        moves += [(each.name, "staging", each.folder) for each in facts.added]
    return moves


def _left_by_last_change(db: sa.Connection, disk: Disk, head: int) -> list[Move]:
    """The moves that may be outstanding.

    An event that adds calibrations can take seconds to read, and moves only what it has staged.
    """
    query = sa.select(events.c.seq, events.c.kind).where(events.c.seq >= head - 1)
    last = db.execute(query.order_by(events.c.seq)).all()
    if any(kind in _CALIBRATING for _, kind in last) and not disk.staged():
        return [m for n, kind in last if kind not in _CALIBRATING for m in outstanding(db, n, n)]
    return outstanding(db, head - 1)


def make_moves(disk: Disk, moves: list[Move]) -> list[Move]:
    """Make these moves, and return those whose file had left already."""
    left, touched = [], set()
    for move in moves:
        name, source, target = move
        if target is None and disk.holds(source, name):
            disk.delete(source, name)
        elif target is None or not disk.move(name, source, target):
            left.append(move)
            continue
        touched.add(target or source)
    for folder in touched:
        disk.sync(folder)
    return left


def _settle(db: sa.Connection, disk: Disk) -> int:
    """Make the folders agree with the ledger, and give its last event. The lock is held."""
    if (head := chain.head(db)[0]) == disk.settled:
        return head
    confirm_place(db, disk)
    disk.make_folders()
    moves = _left_by_last_change(db, disk, head)
    make_moves(disk, moves)
    # Whoever moved them may not have synced yet, and after the next events nobody looks.
    for folder in {source for _, source, _ in moves} - {"staging"}:
        disk.sync(folder)
    if any(target == "history" for _, _, target in moves):
        disk.sync("history")
        for name in disk.left_behind():
            query = sa.select(files.c.folder).where(files.c.name == name, files.c.removed_in > 0)
            if home := db.scalar(query):
                disk.move(name, home, "history")
    for name in disk.staged():
        if row := db.execute(files.select().where(files.c.name == name, LOOSE)).first():
            make_moves(disk, [(name, "staging", home_of(row))])
        elif is_own(name):
            disk.delete("staging", name)
    disk.settled = head
    return head
