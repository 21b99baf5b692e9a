"""Checking the folders against the events, while writers may be moving files.

Files only move forward, so listing the folders in that order misses none. The ledger is read
again after the listing, and whatever the events since the first reading call for is no fault.
"""

import hashlib
from contextlib import suppress
from typing import Any

import sqlalchemy as sa

from trueup.errors import StoreError
from trueup.progress import tracked
from trueup.store.files import copies
from trueup.store.files.disk import KEPT, Disk
from trueup.store.ledger import chain
from trueup.store.ledger.database import Ledger
from trueup.store.ledger.tables import files
from trueup.store.verification.faults import Verification
from trueup.store.verification.ledger import NONSENSE


def check_files(
    ledger: Ledger, rebuilt: sa.Connection, disk: Disk, found: Verification
) -> set[str]:
    """Name each changed, swapped, missing, misplaced or extra file; return the intact ones."""
    places: dict[str, list[str]] = {}
    for folder in ("staging", *KEPT):
        for name in disk.names(folder):
            places.setdefault(name, []).append(folder)
    added, removed = _since(ledger, found.events)
    listed = ((folder, name) for name, seen in places.items() for folder in seen)
    if later := copies.ahead(listed, last := ledger.last_event()):
        found.fault("ledger_behind", ledger.label, copies.behind(ledger, last, later))
    lost = {path: seq for seq, path in later}

    rows = rebuilt.execute(files.select().order_by(files.c.name)).all()
    by_hash = {row.sha256: row.name for row in rows}
    intact = set()
    for row in tracked("Hashing", rows, len(rows)):
        found.files += 1
        seen = places.pop(row.name, [])
        _check_place(disk, row, seen, row.name in removed, found)
        if seen and _check_content(disk, row, seen[0], by_hash, found):
            intact.add(row.name)
    for name, seen in sorted(places.items()):
        for folder in seen if name not in added else ():
            path = f"{folder}/{name}"
            if copies.is_litter(disk, folder, name):
                found.notices.append(f"Ignored {path}, which a file manager left. It is harmless.")
            elif path in lost:
                message = f"written by event {lost[path]}, which this ledger does not have"
                found.fault("file_extra", path, message)
            elif folder != "staging":
                found.fault("file_extra", path, "extra: no event added this file")
            elif disk.holds(folder, name):
                found.notices.append(
                    f"staging/{name} is not part of the store: it belongs to a write that is "
                    "under way, was interrupted, or is missing from this copy's ledger."
                )
    return intact


def _since(ledger: Ledger, seq: int) -> tuple[set[str], set[str]]:
    """The files added, and those removed, after event `seq`."""
    added: set[str] = set()
    removed: set[str] = set()
    with ledger.reading() as db, suppress(*NONSENSE):
        for event in chain.read(db, seq + 1):
            added.update(entry.name for entry in event.facts.added)
            removed.update(event.facts.removed)
    return added, removed


def _check_place(
    disk: Disk, row: sa.Row[Any], seen: list[str], removed_since: bool, found: Verification
) -> None:
    home = "history" if row.removed_in else row.folder
    if not seen:
        found.fault("file_missing", f"{home}/{row.name}", f"missing: event {row.added_in} added it")
        return
    # Only the last event can have moves outstanding.
    behind = {"staging"} if row.added_in == found.events else set()
    behind |= {row.folder} if row.removed_in == found.events else set()
    allowed = {home, *behind, *(["history"] if removed_since else [])}
    for folder in seen:
        path = f"{folder}/{row.name}"
        if folder not in allowed:
            found.fault("file_misplaced", path, f"misplaced: it belongs in {home}/")
        elif folder != seen[-1] and seen[-1] in allowed and disk.holds(folder, row.name):
            # Seen further on, yet still here: a copy, not a move.
            found.fault("file_extra", path, f"extra: there is also one in {seen[-1]}/")
        elif folder in behind and disk.holds(folder, row.name):
            found.notices.append(
                f"{path} has yet to move to {home}/: a write is under way, or was interrupted. "
                "Nothing is lost, and `trueup status` completes it."
            )


def _check_content(
    disk: Disk, row: sa.Row[Any], place: str, by_hash: dict[str, str], found: Verification
) -> bool:
    path, digest = f"{place}/{row.name}", hashlib.sha256()
    try:
        with disk.open(row.folder if place == "staging" else place, row.name) as file:
            while block := file.read(2**20):
                digest.update(block)
    except (StoreError, OSError) as error:
        found.fault("file_unreadable", path, str(error))
        return False
    if (sha256 := digest.hexdigest()) == row.sha256:
        return True
    if sha256 in by_hash:
        found.fault("file_swapped", path, f"swapped: it has the content of {by_hash[sha256]}")
    else:
        message = f"changed: its SHA-256 is {sha256}, but event {row.added_in} has {row.sha256}"
        found.fault("file_changed", path, message)
    return False
