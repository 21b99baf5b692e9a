"""Putting a store right: its derived tables from the events, and its files from a backup.

It does not open the store in the usual way, which relies on the very tables that may be wrong.
"""

from collections.abc import Sequence
from contextlib import closing, nullcontext
from dataclasses import dataclass, field
from pathlib import Path, PurePath
from typing import Any

import sqlalchemy as sa

from trueup.errors import InputError
from trueup.progress import tracked
from trueup.store import damage, incoming, tail
from trueup.store.change import changing, home_of, make_moves, outstanding
from trueup.store.copies import refuse_if_behind
from trueup.store.events import Counts, Facts, Provenance
from trueup.store.files import parquet
from trueup.store.files.disk import KEPT, Disk, is_own, origin_of
from trueup.store.files.keys import KeyCache
from trueup.store.ledger import catalogue, chain, tables
from trueup.store.ledger.database import Ledger, scratch
from trueup.store.location import no_store, open_disk, open_ledger, places
from trueup.store.originals import Originals
from trueup.store.replica import Replica
from trueup.store.shelf import Shelf


@dataclass
class Outcome:
    """By table, how many rows were wrong; the files put back or given up; those still damaged."""

    tables: dict[str, int] = field(default_factory=dict)
    restored: list[str] = field(default_factory=list)
    lost: list[str] = field(default_factory=list)
    damaged: dict[str, str] = field(default_factory=dict)
    #: The rows of lost files that the backup had.
    salvaged: int = 0


def put_right(
    folder: Path, backup: Path | None, lost: Sequence[str], who: Provenance, timeout: float = 120.0
) -> Outcome:
    """Rebuild the tables, restore what `backup` can give, and then record the loss of `lost`."""
    disk, done = open_disk(folder, places(folder).files), Outcome()
    if backup and not any(Disk(backup).holds(".", name) for name in KEPT):
        raise InputError(f"--from {backup}: there is no backup there. Name the backup's folder.")
    disks = [disk, Disk(backup)] if backup else [disk]
    with closing(open_ledger(folder, timeout)) as ledger:
        if not ledger.exists():
            raise no_store(folder, ". If its ledger is gone, use a copy of the backup as the store")
        refuse_if_behind(ledger, disk)
        ledger.prepare()
        disk.make_folders()
        with scratch() as rebuilt:
            _rebuild(ledger, disk, Replica(rebuilt, ledger), Originals(rebuilt, disks), done)
        if lost:
            _give_up(ledger, disks, {PurePath(each).name for each in lost}, who, done)
    damage.forget(disk, but=done.damaged)
    for name, cause in done.damaged.items():
        damage.note(disk, name, cause)
    return done


def _rebuild(
    ledger: Ledger, disk: Disk, replica: Replica, originals: Originals, done: Outcome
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
        incoming.complete(disk, chain.head(db)[1])
    replica.follow(ledger.last_event())
    check()  # ahead of the lock, for which live feeds would wait
    with ledger.writing() as db:
        replica.follow(head := chain.head(db)[0])
        make_moves(disk, outstanding(rebuilt, head - 1))
        check()
        done.restored = _restore(disk, replica, originals)
        check()
        replica.conclude(tail.waiting(db))
        done.tables = {t.name: n for t in tables.DERIVED if (n := _replace(db, rebuilt, t))}
    done.damaged = {name: error.fault for name, error in replica.damaged().items()}


def _restore(disk: Disk, replica: Replica, originals: Originals) -> list[str]:
    """Put each damaged or misplaced file back, if its bytes can be had. The lock is held."""
    folders, damaged, restored = ("staging", *KEPT), replica.damaged(), []
    held = {folder: set(disk.names(folder)) for folder in folders}
    for file in replica.files():
        name, seen = file.name, [folder for folder in folders if file.name in held[folder]]
        if file.pack or (name not in damaged and seen == [home_of(file)]):
            continue
        if (content := originals.content(name)) is None:
            continue
        disk.stage(name, content)
        disk.sync("staging")
        spare = "lost" if name in damaged else None  # what was found there is evidence
        old = [(name, folder, spare) for folder in seen if folder != "staging"]
        make_moves(disk, [*old, (name, "staging", home_of(file))])
        restored.append(name)
    # A file that has been joined may have come back, and plain readers would see its rows twice.
    loose, head = {f.name for f in replica.files() if not f.pack}, chain.head(replica.db)[0]
    for folder in KEPT:
        for name in filter(is_own, held[folder] - loose):
            if 0 < (seq := origin_of(name)[0]) <= head:
                added = chain.one(replica.db, seq).facts.added
                make_moves(disk, [(name, folder, "lost") for each in added if each.name == name])
    return restored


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


def _give_up(
    ledger: Ledger, disks: list[Disk], names: set[str], who: Provenance, done: Outcome
) -> None:
    """Record each loss. What the backup has of a file's rows is stored anew by the same event."""
    disk = disks[0]
    if whole := sorted(names - done.damaged.keys() - {*done.restored}):
        raise InputError(
            f"--lost {whole[0]}: no damaged or missing file has this name, so no loss was "
            f"recorded. Those that are damaged: {', '.join(done.damaged) or 'none'}."
        )
    disk.confirmed = True  # even if these were the store's only files
    shelf, c = Shelf(disk, ledger.reading), tables.files.c
    for name in sorted(names & done.damaged.keys()):
        with ledger.reading() as db:
            entry = catalogue.entry(db, name)
            parts = Originals(db, disks).rows(entry) if catalogue.is_current(db, name) else []
            lost = [name, *db.scalars(sa.select(c.name).where(c.pack == name))]
        with changing(ledger, disk, shelf, KeyCache(shelf, disk.root)) as change:
            tail.seal(change)
            if saved := sum(map(len, parts)):
                rows = parquet.in_one_piece(parts).drop_columns("event")
                change.add_readings(rows, entry.levels, entry.rules)
            counts = Counts(corrected=saved) if saved else None
            change.record("lose", who, facts=Facts(counts, lost=lost))
        done.lost += lost
        done.salvaged += saved
        del done.damaged[name]
