"""Putting a store right: its derived tables from the events, and its files from a backup.

It does not open the store in the usual way, which relies on the very tables that may be wrong.
"""

from collections.abc import Sequence
from contextlib import closing, nullcontext, suppress
from dataclasses import dataclass, field
from functools import lru_cache
from pathlib import Path, PurePath
from typing import Any

import pyarrow as pa
import sqlalchemy as sa

from trueup.errors import DamagedFileError, InputError
from trueup.progress import tracked
from trueup.store import arrivals, damage, tail
from trueup.store.change import changing, home_of, make_moves, outstanding
from trueup.store.copies import refuse_if_behind
from trueup.store.events import Facts, Provenance
from trueup.store.files import parquet
from trueup.store.files.disk import KEPT, Disk, origin_of
from trueup.store.files.encoded import joined_files, packed
from trueup.store.files.keys import KeyCache
from trueup.store.ledger import chain, tables
from trueup.store.ledger.database import Ledger, scratch
from trueup.store.location import no_store, open_disk, open_ledger, places
from trueup.store.replica import Replica
from trueup.store.shelf import InHand, Shelf, checked


@dataclass
class Mended:
    """By table, how many rows were wrong; the files put back or given up; those still damaged."""

    tables: dict[str, int] = field(default_factory=dict)
    restored: list[str] = field(default_factory=list)
    lost: list[str] = field(default_factory=list)
    damaged: dict[str, str] = field(default_factory=dict)


def mend(
    folder: Path, backup: Path | None, lost: Sequence[str], who: Provenance, timeout: float = 120.0
) -> Mended:
    """Rebuild the tables, restore what `backup` can give, and then record the loss of `lost`."""
    disk, done = open_disk(folder, places(folder).files), Mended()
    if backup and not any(Disk(backup).holds(".", name) for name in KEPT):
        raise InputError(f"--from {backup}: there is no backup there. Name the backup's folder.")
    with closing(open_ledger(folder, timeout)) as ledger:
        if not ledger.exists():
            raise no_store(folder, ". If its ledger is gone, use a copy of the backup as the store")
        refuse_if_behind(ledger, disk)
        ledger.prepare()
        disk.make_folders()
        with scratch() as rebuilt:
            _rebuild(ledger, disk, Replica(rebuilt, ledger), backup, done)
        if lost:
            _give_up(ledger, disk, {PurePath(each).name for each in lost}, who, done)
    damage.forget(disk, but=done.damaged)
    for name, cause in done.damaged.items():
        damage.note(disk, name, cause)
    return done


def _rebuild(
    ledger: Ledger, disk: Disk, replica: Replica, backup: Path | None, done: Mended
) -> None:
    rebuilt, intact = replica.db, set[str]()

    def check() -> None:
        shelf = Shelf(disk, lambda: nullcontext(rebuilt))
        wanted = [file for file in replica.files() if file.name not in intact]
        for file in tracked("Checking", wanted, len(wanted)):
            if replica.read(shelf, file) is not None:
                intact.add(file.name)

    with ledger.writing() as db:
        present = sa.inspect(db).get_table_names()
        ledger.create_tables(
            db, [t for t in tables.metadata.sorted_tables if t.name not in present]
        )
        arrivals.complete(disk, chain.head(db)[1])
    replica.follow(ledger.last_event())
    check()  # ahead of the lock, for which live feeds would wait
    with ledger.writing() as db:
        replica.follow(head := chain.head(db)[0])
        make_moves(disk, outstanding(rebuilt, head - 1))
        check()
        done.restored = _restore(disk, replica, backup)
        check()
        replica.conclude(parts := tail.waiting(db))
        done.tables = {t.name: n for t in tables.DERIVED if (n := _replace(db, rebuilt, t))}
    done.damaged = {name: error.fault for name, error in replica.damaged().items()}
    for name in (part.entry.name for part in parts if not part.intact):
        done.damaged[name] = f"The unsealed commit {name} does not match its hash"


def _restore(disk: Disk, replica: Replica, backup: Path | None) -> list[str]:
    """Put each damaged or misplaced file back, if its bytes can be had. The lock is held."""
    folders, damaged, restored = ("staging", *KEPT), replica.damaged(), []
    held = {folder: set(disk.names(folder)) for folder in folders}
    finder = _Finder(replica.db, [disk, *([Disk(backup)] if backup else [])])
    for file in replica.files():
        name, seen = file.name, [folder for folder in folders if file.name in held[folder]]
        if file.pack or (name not in damaged and seen == [home_of(file)]):
            continue
        if (content := finder.find(name)) is None:
            continue
        disk.stage(name, content)
        disk.sync("staging")
        spare = "lost" if name in damaged else None  # what was found there is evidence
        old = [(name, folder, spare) for folder in seen if folder != "staging"]
        make_moves(disk, [*old, (name, "staging", home_of(file))])
        restored.append(name)
    return restored


class _Finder:
    """Finds a file's bytes by their hash, or makes them again from the files that it replaced."""

    def __init__(self, db: sa.Connection, disks: list[Disk]) -> None:
        self._db, self._disks = db, disks
        self._remade = lru_cache(64)(self._remake)

    def find(self, name: str) -> pa.Buffer | None:
        seq = origin_of(name)[0]
        entry = chain.one(self._db, seq).entry(name)
        for disk in self._disks:
            for folder in dict.fromkeys((entry.folder, *KEPT, arrivals.INCOMING, "lost")):
                with suppress(DamagedFileError):
                    return checked(disk, folder, name, entry.sha256)
        with suppress(RecursionError):
            return self._remade(seq).get(entry.sha256)
        return None

    def _remake(self, seq: int) -> dict[str, pa.Buffer]:
        facts, parts = chain.one(self._db, seq).facts, {}
        for name in facts.joined or facts.packed:
            if (content := self.find(name)) is None:
                return {}
            parts[name] = content
        if facts.joined:
            rows = [parquet.read_stored(InHand(content), name) for name, content in parts.items()]
            made = joined_files(parquet.in_one_piece(rows))
        else:
            made = [packed(facts.packed, list(parts.values()))]
        return {each.entry.sha256: each.content for each in made}


def _replace(db: sa.Connection, rebuilt: sa.Connection, table: sa.Table) -> int:
    """Make a derived table what the events give, and count the rows that were not."""

    def by_key(source: sa.Connection) -> dict[tuple[Any, ...], dict[str, Any]]:
        rows = source.execute(table.select()).mappings()
        return {tuple(row[c.name] for c in table.primary_key): dict(row) for row in rows}

    stored, wanted = by_key(db), by_key(rebuilt)
    # A channel or a column stays listed when the last of its files has gone.
    if table is tables.extra_columns:
        wanted = stored | wanted
    elif table is tables.channels:
        wanted = {key: row for key, row in stored.items() if row["last_time"] is None} | wanted
    elif table is tables.files:  # only its old entry still tells what a dropped file held
        for key in stored.keys() & {key for key, row in wanted.items() if row["dropped_in"]}:
            wanted[key]["entry"] = stored[key]["entry"]
    if wrong := sum(stored.get(key) != wanted.get(key) for key in stored.keys() | wanted.keys()):
        db.execute(table.delete())
        if wanted:
            db.execute(table.insert(), list(wanted.values()))
    return wrong


def _give_up(ledger: Ledger, disk: Disk, names: set[str], who: Provenance, done: Mended) -> None:
    if whole := sorted(names - done.damaged.keys() - {*done.restored}):
        raise InputError(
            f"--lost {whole[0]}: no damaged or missing file has this name, so no loss was "
            f"recorded. Those that are damaged: {', '.join(done.damaged) or 'none'}."
        )
    if not (lost := sorted(names & done.damaged.keys())):
        return
    disk.confirmed = True  # even if these were the store's only files
    shelf, c = Shelf(disk, ledger.reading), tables.files.c
    with changing(ledger, disk, shelf, KeyCache(shelf, disk.root)) as change:
        tail.give_up(change, lost)
        lost += [row.name for row in tables.rows_with(change.db, sa.select(c.name), c.pack, lost)]
        change.record("lose", who, facts=Facts(lost=lost))
    done.lost = lost
    done.damaged = {name: cause for name, cause in done.damaged.items() if name not in lost}
