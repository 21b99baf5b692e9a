"""One round of checks: the ledger as it is at one moment, and then its files."""

from typing import Any

import sqlalchemy as sa

from trueup.errors import StoreError
from trueup.progress import tracked
from trueup.store import tail
from trueup.store.change import LOOSE, home_of
from trueup.store.events import FileEntry
from trueup.store.files import parquet
from trueup.store.files.disk import Disk
from trueup.store.ledger import derived
from trueup.store.ledger.database import Ledger
from trueup.store.ledger.tables import files
from trueup.store.shelf import InHand, MovedOnError, Shelf
from trueup.store.verification.faults import NONSENSE, Scope, Verification
from trueup.store.verification.files import Later, check_content, check_places
from trueup.store.verification.ledger import check_chain, check_tables
from trueup.store.verification.proofs import Proofs
from trueup.store.verification.replay import Replay

_PLACE = sa.select(files.c.name, files.c.folder, files.c.added_in, files.c.removed_in)


def check_round(
    ledger: Ledger, rebuilt: sa.Connection, disk: Disk, scope: Scope, found: Verification
) -> bool:
    """Returns whether a compaction took some file away before it could be checked."""
    c = files.c
    # One view of the ledger, let go before the slow work on the files.
    with ledger.reading() as db:
        for line in ledger.damage(db) if scope.is_whole else ():
            found.fault("ledger_damaged", ledger.label, line)
        compactions = check_chain(db, rebuilt, scope, found)
        check_tables(db, rebuilt, scope, found)
        known = rebuilt if scope.is_whole else db
        loose = known.execute(_PLACE.where(LOOSE).order_by(c.name)).all()
        in_scope = scope.has(c.added_in)
        kept = files.select().where(in_scope, c.dropped_in.is_(None), c.added_in <= found.events)
        chosen = known.execute(kept.order_by(c.name)).all()
        entries = dict(db.execute(sa.select(c.name, c.entry).where(in_scope)).all())
        dropped = known.scalars(sa.select(c.dropped_in).where(c.dropped_in > 0).distinct()).all()
        if replay := Replay(known, found) if found.replay else None:
            for part in tail.waiting(db) if found.ok else ():
                if part.entry.folder == "corrected":
                    replay.check(part.rows(), part.entry, part.entry.name)

    later, proofs = Later(ledger, found.events + 1), Proofs(ledger)
    check_places(disk, list(loose), later, found)
    shelf, by_hash, intact = Shelf(disk, ledger.reading), {f.sha256: f.name for f in chosen}, set()
    for file in tracked("Checking", chosen, len(chosen)):
        found.files += 1
        if (content := check_content(shelf, file, by_hash, found)) is None:
            continue
        intact.add(file.name)
        if file.folder == "corrected" and file.added_in > scope.new:
            _check_rows(file, InHand(content), entries.get(file.name), proofs, replay, found)
    for seq in compactions:
        try:
            if scope.new:  # what a new event has copied may be older than the scope
                intact.update(proofs.event(seq).facts.removed)
            message = proofs.of_compaction(seq, shelf, intact)
        except MovedOnError:
            continue
        except (StoreError, *NONSENSE) as error:
            message = f"what it did cannot be checked: {error}"
        if message:
            found.fault("rows_changed", f"event {seq}", message)
    for event in map(proofs.event, sorted(dropped)):
        for name in sorted({*event.facts.lost} - {*found.lost}):
            found.lost.append(name)
            found.notices.append(
                f"{name} is lost, as event {event.seq} by {event.facts.who} records: "
                f"{event.facts.why}"
            )
    if replay:
        replay.conclude()
    return any(f.name in later.catch_up().gone for f in chosen if f.name not in intact)


def _check_rows(
    file: Any,
    source: InHand,
    listed: str | None,
    proofs: Proofs,
    replay: Replay | None,
    found: Verification,
) -> None:
    """Check a corrected file's entry in the table, its rows' proofs and, if asked, its results."""
    path, name = f"{home_of(file)}/{file.name}", file.name
    try:
        entry = proofs.event(file.added_in).entry(name)
        if entry.groups:
            entry = FileEntry.of(entry.json() | parquet.read_contents(source, "corrected", name))
        if listed != derived.entry_text(entry):
            found.fault("table_changed", "table files", f"row {name} was edited: its entry")
        if not (replay or entry.digests or entry.since):
            return
        rows = parquet.read_stored(source, name)
        if (entry.digests or entry.since) and (message := proofs.of_file(entry, rows)):
            found.fault("rows_changed", path, message)
    except (StoreError, *NONSENSE) as error:
        found.fault("rows_changed", path, f"its rows cannot be checked: {error}")
        return
    if replay:
        replay.check(rows, entry, path)
