"""The jobs that guard against loss: backing a store up, and repairing it."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from trueup.errors import InputError, MismatchError
from trueup.jobs import Folder, Job
from trueup.jobs.intake import CommitOptions, take_in
from trueup.schemas.screen import Checked
from trueup.settings.file import load_settings, store_folder
from trueup.store import Provenance, Store, verification
from trueup.store.backup import BackedUp, back_up
from trueup.store.events import Facts
from trueup.store.repair import put_right
from trueup.store.verification.faults import Verification
from trueup.summary import Summary


@dataclass(frozen=True)
class Backup(Job[BackedUp]):
    """Bring a copy of the store up to date. It fails, at the end, if a file could not be copied."""

    name = "backup"

    store: Folder = None
    destination: str | None = None

    def run(self) -> BackedUp:
        return copy(self)


def copy(job: Backup) -> BackedUp:
    """Copy the new events and files to `destination`, by default `backup_to` under [service]."""
    folder, destination = store_folder(job.store), job.destination
    if destination is None:
        if (setting := load_settings(folder).service.backup_to) is None:
            raise InputError("Name a folder to back up to, or set backup_to under [service].")
        destination = setting if "://" in setting else str(folder / Path(setting).expanduser())
    with Store(folder, create=False) as store:
        done = back_up(store.storage, destination)
    if done.damaged:
        raise MismatchError(
            f"The backup in {done.destination} has everything up to event {done.events}, except "
            f"damaged files: {len(done.damaged):,}. The first: {done.damaged[0]}. Run "
            "`trueup repair`, and back up again."
        )
    return done


@dataclass(frozen=True)
class Repaired(Summary):
    """What was put right, what is still damaged, and what a full verification then found."""

    #: By derived table, how many of its rows were wrong.
    tables: dict[str, int]
    restored: list[str]
    lost: list[str]
    #: The rows of the lost files that the backup had, and that are stored anew.
    salvaged: int
    damaged: list[str]
    #: The rows that had been set aside for a damaged file, and have now been through the intake.
    readmitted: int
    verification: Verification


def repair(
    store: Folder = None,
    backup: Folder = None,
    lost: Sequence[str] = (),
    reason: str | None = None,
) -> Repaired:
    """Rebuild the derived tables, restore or give up damaged files, and take in what waited."""
    folder, who = store_folder(store).absolute(), Provenance(why=reason)
    if lost:
        who = who.because(reason, "record a loss")
    done = put_right(folder, None if backup is None else Path(backup), lost, who)
    files, rows = set[str](), 0
    if done.restored or not done.damaged:
        with Store(folder, create=False) as opened:
            if not done.damaged:
                files, rows = _readmit(opened, who)
            if files or done.restored:
                with opened.storage.change() as change:
                    facts = Facts(restored=done.restored, readmitted=sorted(files))
                    change.record("repair", who, facts=facts)
    found = verification.verify(folder)
    damaged = list(done.damaged.values())
    return Repaired(done.tables, done.restored, done.lost, done.salvaged, damaged, rows, found)


def _readmit(store: Store, who: Provenance) -> tuple[set[str], int]:
    """Give the quarantine files whose waiting rows have been taken in, and how many those were."""
    store.storage.seal()
    terms = CommitOptions(load_settings(store.path).level, who, defer=True)
    files, count = set(), 0
    for name, source, rows in store.quarantine.blocked():
        count += sum(r.committed.rows for r in take_in(store, [Checked(rows)], source, terms))
        files.add(name)
    return files, count
