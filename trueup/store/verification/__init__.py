"""Verifying a store as it lies, without opening a `Store`, which would tidy up after a crash."""

import json
import re
from contextlib import closing
from pathlib import Path

import sqlalchemy as sa

from trueup.errors import InputError, StoreError
from trueup.store.files import copies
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
from trueup.store.verification.faults import Verification
from trueup.store.verification.files import check_files
from trueup.store.verification.ledger import check_chain, check_tables
from trueup.store.verification.replay import replay_files
from trueup.summary import Json

LAST_RUN = "verified.json"


def verify(
    folder: Path,
    *,
    replay: bool = False,
    anchor: str | None = None,
    flow_run: str | None = None,
    timeout: float = 120.0,
    note: bool = True,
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
            with scratch() as rebuilt:
                _check(ledger, rebuilt, disk, found)
        elif disk.holds(".", LAST_RUN) or any(disk.names(name) for name in KEPT):
            found.fault("ledger_damaged", ledger.label, "it is missing or empty")
        else:
            raise no_store(folder)
    if is_full(folder):
        found.notices.append("The disk is full, which is no fault of the store. Free some space.")
    try:
        if note and not found.empty:
            disk.note(LAST_RUN, json.dumps(found.json(), indent=2))
    except StoreError:
        found.notices.append(f"The store cannot be written to, so {LAST_RUN} was not updated.")
    return found


def _check(ledger: Ledger, rebuilt: sa.Connection, disk: Disk, found: Verification) -> None:
    try:
        if not ledger.last_event() and (later := _ahead(ledger, disk)):
            found.fault("ledger_behind", ledger.label, copies.behind(ledger, 0, later))
            return  # its very tables may be in the lost log
        # One view of the ledger, let go before the slow work on the files.
        with ledger.reading() as db:
            for line in ledger.damage(db):
                found.fault("ledger_damaged", ledger.label, line)
            check_chain(db, rebuilt, found)
            check_tables(db, rebuilt, found)
    except (LedgerBusyError, LedgerUnreachableError, NewerFormatError):
        raise
    except StoreError as error:
        found.fault("ledger_damaged", ledger.label, f"nothing more could be checked. {error}")
        return
    intact = check_files(ledger, rebuilt, disk, found)
    if found.replay:
        replay_files(rebuilt, disk, intact, found)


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
