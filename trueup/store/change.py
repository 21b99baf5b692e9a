"""One change to the store: files staged, one event committed, files moved.

The ledger's transaction is the only commit point. Files are staged only under its write lock,
and every writer first completes the event before its own. So whoever holds the lock knows that
a staged file which the ledger does not name is a dead process's, and that at most the last
event has moves outstanding. Names are never used twice, so that stays true of the files that a
writer has seen even if it loses its connection, and with it the lock.
"""

import hashlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from typing import Self

import numpy as np
import pyarrow as pa
import sqlalchemy as sa

from trueup import __version__
from trueup.correction.rules import RULES
from trueup.errors import StoreError
from trueup.schemas.corrected import CORRECTED_ARROW
from trueup.store.events import Event, Facts, FileEntry, Input, Provenance
from trueup.store.files import parquet
from trueup.store.files.disk import Disk, is_own, new_name
from trueup.store.ledger import catalogue, chain, derived
from trueup.store.ledger.database import Ledger, LedgerBusyError
from trueup.store.ledger.tables import files, inputs, receipts, to_micros

Move = tuple[str, str, str]  # name, from, to


@dataclass(frozen=True)
class Encoded:
    """A table as a file's bytes, with an entry that has no name yet. Making one takes no lock."""

    content: pa.Buffer
    entry: FileEntry

    @classmethod
    def of(cls, folder: str, table: pa.Table) -> Self:
        readings = folder == "corrected"
        if readings:
            table = table.select(CORRECTED_ARROW.names).cast(CORRECTED_ARROW)
        content = parquet.encode(table)
        entry = FileEntry("", folder, hashlib.sha256(content).hexdigest(), content.size, len(table))
        if folder == "quarantine":
            first, last = (table["input_row"][end].as_py() for end in (0, -1))
            entry = replace(entry, first_row=first, last_row=last)
        return cls(content, parquet.with_statistics(entry, table) if readings else entry)


class Change:
    """What one event will add and remove. It exists only while the write lock is held."""

    def __init__(self, db: sa.Connection, disk: Disk) -> None:
        self.db = db
        self.disk = disk
        self.time = datetime.now(UTC)
        self.event: Event | None = None
        self.added: list[FileEntry] = []
        self.removed: list[str] = []
        self._seq = chain.head(db)[0] + 1

    def add_file(self, folder: str, table: pa.Table) -> str:
        """Stage a table as a new file of `folder`, and return its name."""
        return self._add(Encoded.of(folder, table))

    def add_readings(
        self, rows: pa.Table | Encoded, levels: Sequence[float], rules: int = RULES
    ) -> str:
        """Stage corrected rows, at least one, made at these levels by this version of the rules."""
        file = rows if isinstance(rows, Encoded) else Encoded.of("corrected", rows)
        return self._add(replace(file, entry=replace(file.entry, levels=levels, rules=rules)))

    def _add(self, file: Encoded) -> str:
        name = new_name(self._seq, len(self.added), file.entry.sha256)
        self.disk.stage(name, file.content)
        self.added.append(replace(file.entry, name=name))
        return name

    def rewrite(self, names: list[str], table: pa.Table, renewed: bool = False) -> None:
        """Replace current corrected files, which move whole to history/, by `table`'s rows.

        The new file inherits their interval levels. It also inherits the oldest of their versions
        of the rules, unless all its rows have been `renewed` under the present ones.
        """
        for name in names:
            if name in self.removed or not catalogue.is_current(self.db, name):
                raise StoreError(f"{name} is not a current corrected file; nothing was changed.")
            self.removed.append(name)
        if table.num_rows:
            old = [catalogue.entry(self.db, name) for name in names]
            levels = sorted({level for each in old for level in each.levels})
            self.add_readings(table, levels, RULES if renewed else min(e.rules for e in old))

    def drop(self, name: str, positions: np.ndarray) -> None:
        """Rewrite a current corrected file without the rows at `positions`."""
        old = parquet.read_readings(self.disk, name)
        self.rewrite([name], old.take(np.delete(np.arange(old.num_rows), positions)))

    def record(
        self,
        kind: str,
        provenance: Provenance,
        source: Input | None = None,
        facts: Facts = Facts(),
    ) -> Event:
        """Append the change's one event. It is committed when the block ends."""
        if source:
            received = first_received(self.db, source.sha256) or to_micros(self.time)
            source = replace(source, received=received)
            self.db.execute(receipts.delete().where(receipts.c.sha256 == source.sha256))
        facts = replace(facts, input=source, software=__version__, **vars(provenance))
        facts = replace(facts, added=self.added, removed=self.removed)
        self.event = chain.append(self.db, self.time, kind, facts.body())
        derived.apply(self.db, self.event)
        return self.event


def first_received(db: sa.Connection, sha256: str) -> int | None:
    """When the store first heard of an input, if it has."""
    for table in (inputs, receipts):
        if found := db.scalar(sa.select(table.c.received).where(table.c.sha256 == sha256)):
            return int(found)
    return None


@contextmanager
def changing(ledger: Ledger, disk: Disk) -> Iterator[Change]:
    """Take the write lock for one change, which happens wholly or not at all."""
    change = None
    try:
        with ledger.writing() as db:
            _settle(db, disk)
            change = Change(db, disk)
            yield change
            if change.event is None and (change.added or change.removed):
                raise RuntimeError("files were staged or removed, but no event was recorded")
            moves = _last_moves(db) if change.event else []
    except Exception:
        if change:
            with suppress(StoreError):  # else the next opening clears up
                recover(ledger, disk)
        raise
    try:
        left = _move(disk, moves)
    except StoreError as error:
        raise StoreError(
            f"{error} The change itself is committed: opening the store again completes it."
        ) from error
    for name, source, target in left:
        if source == "staging" and not disk.has(target, name):
            raise StoreError(
                f"Something deleted {disk.where(source, name)} while it was being committed. Keep "
                "the input, see that no other store uses this place, and run `trueup verify`."
            )


def finish(ledger: Ledger, disk: Disk) -> None:
    """Make the moves that a crash left. That needs no lock, and is safe from any copy."""
    with ledger.reading() as db:
        moves = _last_moves(db)
    _move(disk, moves)


def recover(ledger: Ledger, disk: Disk) -> None:
    """Finish or discard what a crash left, without waiting for or disturbing a live writer."""
    finish(ledger, disk)
    if disk.staged():
        with suppress(LedgerBusyError), ledger.writing(wait=False) as db:
            _settle(db, disk)


def confirm_place(db: sa.Connection, disk: Disk) -> None:
    """Refuse a folder or prefix that is not the ledger's, whose files would then be in two places.

    Any of the first and last few files will do, so that losing one does not shut the store.
    """
    if disk.confirmed:
        return
    query = sa.select(files.c.folder, files.c.name).limit(3)
    ends = (files.c.added_in.desc(), files.c.added_in)
    named = [row for order in ends for row in db.execute(query.order_by(order))]
    disk.confirmed = any(disk.has(*row) for row in named)
    if named and not disk.confirmed:
        raise StoreError(
            f"The ledger belongs to a store whose files are not in this place: "
            f"{disk.where(*named[0])} is missing, and so are its first files. Name their place "
            "with --store or with `files` under [store], or restore them from a backup. A second "
            "store needs a ledger of its own."
        )


def _last_moves(db: sa.Connection) -> list[Move]:
    """The moves that the last event calls for; old files first, so no reading shows twice."""
    seq = chain.head(db)[0]
    query = sa.select(files.c.name, files.c.folder)
    removed = db.execute(query.where(files.c.removed_in == seq)).all()
    added = db.execute(query.where(files.c.added_in == seq)).all()
    return [(name, folder, "history") for name, folder in removed] + [
        (name, "staging", folder) for name, folder in added
    ]


def _move(disk: Disk, moves: list[Move]) -> list[Move]:
    """Make these moves, and return those whose file had left already."""
    made = {move: disk.move(*move) for move in moves}
    for folder in {target for (_, _, target), moved in made.items() if moved}:
        disk.sync(folder)
    return [move for move, moved in made.items() if not moved]


def _settle(db: sa.Connection, disk: Disk) -> None:
    """Make the folders agree with the ledger. The caller holds the write lock."""
    confirm_place(db, disk)
    disk.make_folders()
    moves = _last_moves(db)
    _move(disk, moves)
    if any(target == "history" for _, _, target in moves):
        # Whoever moved them may not have synced yet, and after the next event nobody looks.
        disk.sync("history")
        disk.sync("corrected")
        for name in disk.left_behind():
            if db.scalar(sa.select(files.c.removed_in).where(files.c.name == name)):
                disk.move(name, "corrected", "history")
    for name in disk.staged():
        if row := db.execute(files.select().where(files.c.name == name)).first():
            _move(disk, [(name, "staging", "history" if row.removed_in else row.folder)])
        elif is_own(name):
            disk.discard(name)
