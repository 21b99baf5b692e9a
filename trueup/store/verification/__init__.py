"""Verifying a store as it lies, without opening a `Store`, which would tidy up after a crash."""

import json
import re
from contextlib import closing, suppress
from pathlib import Path

from trueup.errors import InputError, StoreError
from trueup.store import copies, damage, incoming
from trueup.store.files.disk import KEPT, Disk
from trueup.store.ledger.database import (
    Ledger,
    LedgerBusyError,
    LedgerUnreachableError,
    NewerFormatError,
    is_full,
    scratch,
)
from trueup.store.location import no_store, open_disk, open_ledger, places
from trueup.store.verification.faults import NONSENSE, Scope, Verification
from trueup.store.verification.retest import retest
from trueup.store.verification.round import check_round
from trueup.summary import Json

LAST_RUN = "verified.json"
#: Incremental runs go through the old events in so many shares, of at least so many events.
ROTATION, _FEWEST = 30, 200
_ROUNDS = 3


def verify(
    folder: Path,
    *,
    replay: bool = False,
    anchor: str | None = None,
    flow_run: str | None = None,
    timeout: float = 120.0,
    note: bool = True,
    incremental: bool = False,
) -> Verification:
    """Check the store in `folder`, and with `note` leave the result there. See `Store.verify`."""
    if anchor is not None and not re.fullmatch("[0-9a-f]{16,64}", anchor := anchor.strip().lower()):
        raise InputError(
            f"The anchor {anchor[:80]!r} is not a head hash. Give the 64 hexadecimal digits that "
            "`trueup verify` printed, or at least the first 16."
        )
    disk = open_disk(folder, places(folder).files)
    found = Verification(str(folder), replay, anchor, flow_run)
    with closing(open_ledger(folder, timeout, read_only=True)) as ledger:
        if ledger.exists():
            scope = _next_share(disk) if incremental and not anchor and not replay else Scope()
            _check(ledger, disk, scope, found)
            if replay and found.events and not found.faults:
                retest(ledger, disk, found)
            if found.faults and incoming.announced(disk, found.head):
                raise StoreError(
                    f"The backup to {folder} is under way, or was interrupted, so some files are "
                    f"not in their places yet. `trueup status --store {folder}` completes it. Then "
                    "verify it again."
                )
        elif disk.holds(".", LAST_RUN) or any(disk.names(name) for name in KEPT):
            found.fault("ledger_damaged", ledger.label, "it is missing or empty")
        else:
            raise no_store(folder)
    if is_full(folder):
        found.notices.append("The disk is full, which is no fault of the store. Free some space.")
    try:
        if note and not found.empty:
            disk.note(LAST_RUN, json.dumps(found.json(), indent=2))
            _note_damage(disk, found)
    except StoreError:
        found.notices.append(f"The store cannot be written to, so {LAST_RUN} was not updated.")
    return found


def _note_damage(disk: Disk, found: Verification) -> None:
    kinds = ("file_missing", "file_unreadable", "file_swapped", "file_changed")
    damaged = {f.subject.rpartition("/")[2]: str(f) for f in found.faults if f.kind in kinds}
    for name, cause in damaged.items():
        damage.note(disk, name, cause)
    if found.complete and all(fault.kind in kinds for fault in found.faults):
        damage.forget(disk, but=damaged)


def _next_share(disk: Disk) -> Scope:
    """What is new since the last run, and the next part of the rest. If it failed, all."""
    with suppress(StoreError, *NONSENSE):
        if (last := last_run(disk)) and last["ok"] and (events := last["events"]) > _FEWEST:
            start = last.get("rotated", 0) % (events - 1) + 1
            size = max(_FEWEST, -(-events // ROTATION))
            return Scope(events, last["head"], range(start, min(start + size, events)))
    return Scope()


def _check(ledger: Ledger, disk: Disk, scope: Scope, found: Verification) -> None:
    found.complete, found.rotated = scope.is_whole, scope.old.stop - 1 if scope.old else 0
    try:
        if not ledger.last_event() and (later := _ahead(ledger, disk)):
            found.fault("ledger_behind", ledger.label, copies.behind(ledger, 0, later))
            return  # its very tables may be in the lost log
        if ledger.last_event():
            ledger.prepare()
        # Rows whose file was joined before its turn came are checked in the file made of it.
        for _ in range(_ROUNDS):
            with scratch() as rebuilt:
                if not check_round(ledger, rebuilt, disk, scope, found):
                    return
            scope = Scope(found.events, found.head)
        found.notices.append("Some files were joined while they were being checked. Run it again.")
    except (LedgerBusyError, LedgerUnreachableError, NewerFormatError):
        raise
    except StoreError as error:
        found.fault("ledger_damaged", ledger.label, f"nothing more could be checked. {error}")
    finally:
        found.faults = list(dict.fromkeys(found.faults))
        found.notices = list(dict.fromkeys(found.notices))


def _ahead(ledger: Ledger, disk: Disk) -> list[tuple[int, str]]:
    listed = [(folder, name) for folder in KEPT for name in disk.names(folder)]
    return copies.ahead(listed, ledger.last_event())


def last_run(disk: Disk) -> Json | None:
    """The summary that the last verification left, or None if there has been none."""
    if (text := disk.noted(LAST_RUN)) is None:
        return None
    try:
        return dict(json.loads(text))
    except (ValueError, TypeError):
        raise StoreError(
            f"{disk.root / LAST_RUN} cannot be read. Run `trueup verify` to write it again."
        ) from None
