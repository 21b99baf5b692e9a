"""Checking the folders against the events, while writers may be moving files.

Files only move forward, so listing the folders in that order misses none. The ledger is read
again after the listing, and whatever the events since the first reading call for is no fault.
"""

import hashlib
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import pyarrow as pa

from trueup.errors import MissingFileError, StoreError
from trueup.store import copies
from trueup.store.change import home_of
from trueup.store.files.disk import KEPT, Disk
from trueup.store.ledger import chain
from trueup.store.ledger.database import Ledger
from trueup.store.shelf import MovedOnError, Shelf
from trueup.store.verification.faults import NONSENSE, Verification

_UNDER_WAY = (
    "a write is under way, or was interrupted. Nothing is lost, and `trueup status` completes it."
)


@dataclass
class Later:
    """The files that events from `first` on have added, moved to history/, or taken away."""

    ledger: Ledger
    first: int
    added: set[str] = field(default_factory=set)
    removed: set[str] = field(default_factory=set)
    gone: set[str] = field(default_factory=set)

    def catch_up(self, last: int | None = None) -> "Later":
        with self.ledger.reading() as db, suppress(*NONSENSE):
            for event in chain.read(db, self.first, last):
                facts, self.first = event.facts, event.seq + 1
                self.added.update(entry.name for entry in facts.added)
                self.removed.update(facts.removed)
                self.gone.update(facts.joined, facts.packed, facts.expired, facts.lost)
        return self


def check_places(disk: Disk, loose: list[Any], later: Later, found: Verification) -> None:
    """Name each missing, misplaced or extra file, given those that should be in the folders."""
    ledger, places = later.ledger, dict[str, list[str]]()
    for folder in ("staging", *KEPT):
        for name in disk.names(folder):
            places.setdefault(name, []).append(folder)
    later.catch_up()
    listed = ((folder, name) for name, seen in places.items() for folder in seen)
    if ahead := copies.ahead(listed, last := ledger.last_event()):
        found.fault("ledger_behind", ledger.label, copies.behind(ledger, last, ahead))
    lacking = {path: seq for seq, path in ahead}
    # Only the last two events can have moves outstanding.
    recent = Later(ledger, found.events - 1).catch_up(found.events)
    for file in loose:
        seen = places.pop(file.name, [])
        if file.name not in later.gone:
            _check_place(disk, file, seen, recent, file.name in later.removed, found)
    for name, seen in sorted(places.items()):
        for folder in seen if name not in later.added else ():
            path = f"{folder}/{name}"
            if copies.is_litter(disk, folder, name):
                found.notices.append(f"Ignored {path}, which a file manager left. It is harmless.")
            elif path in lacking:
                message = f"written by event {lacking[path]}, which this ledger does not have"
                found.fault("file_extra", path, message)
            elif not disk.holds(folder, name):
                continue
            elif name in recent.gone:
                found.notices.append(f"{path} has yet to be deleted: {_UNDER_WAY}")
            elif folder != "staging":
                found.fault(
                    "file_extra", path, "extra: no event added this file, or one deleted it"
                )
            else:
                found.notices.append(
                    f"staging/{name} is not part of the store: it belongs to a write that is "
                    "under way, was interrupted, or is missing from this copy's ledger."
                )


def _check_place(
    disk: Disk, file: Any, seen: list[str], recent: Later, removed_since: bool, found: Verification
) -> None:
    home, name = home_of(file), file.name
    if not seen:
        found.fault("file_missing", f"{home}/{name}", f"missing: event {file.added_in} added it")
        return
    behind = {"staging"} if name in recent.added else set()
    behind |= {file.folder} if name in recent.removed else set()
    allowed = {home, *behind, *(["history"] if removed_since else [])}
    for folder in seen:
        path = f"{folder}/{name}"
        if folder not in allowed:
            found.fault("file_misplaced", path, f"misplaced: it belongs in {home}/")
        elif folder != seen[-1] and seen[-1] in allowed and disk.holds(folder, name):
            # Seen further on, yet still here: a copy, not a move.
            found.fault("file_extra", path, f"extra: there is also one in {seen[-1]}/")
        elif folder in behind and disk.holds(folder, name):
            found.notices.append(f"{path} has yet to move to {home}/: {_UNDER_WAY}")


def check_content(
    shelf: Shelf, file: Any, by_hash: Mapping[str, str], found: Verification
) -> pa.Buffer | None:
    """A file's bytes, if they have its hash. `check_places` tells of one that is missing."""
    path = f"{home_of(file)}/{file.name}"
    try:
        with shelf.as_it_lies(file.folder, file.name) as source:
            content = source.read_buffer()
    except (MissingFileError, MovedOnError):
        return None
    except (StoreError, OSError) as error:
        found.fault("file_unreadable", path, str(error))
        return None
    if (sha256 := hashlib.sha256(content).hexdigest()) == file.sha256:
        return content
    if sha256 in by_hash:
        found.fault("file_swapped", path, f"swapped: it has the content of {by_hash[sha256]}")
    else:
        message = f"changed: its SHA-256 is {sha256}, but event {file.added_in} has {file.sha256}"
        found.fault("file_changed", path, message)
    return None
