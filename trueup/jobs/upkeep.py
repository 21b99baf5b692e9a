"""The jobs that keep a store in order: joining its small files, and verifying it."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from trueup.errors import TrueupError
from trueup.jobs import Folder, Job
from trueup.settings.file import store_folder
from trueup.store import Provenance, Store, verification
from trueup.store.changes.compact import compact
from trueup.store.verification.faults import Verification
from trueup.summary import JsonOf, Summary


@dataclass(frozen=True)
class Compacted(Summary):
    """How many files were joined, into how many."""

    joined: int
    written: int
    flow_run: str | None


def join_small_files(folder: Path, flow_run: str | None) -> list[int]:
    """One pass over the store. Returns the number of files that each event joined."""
    with Store(folder, create=False) as store:
        return compact(store.storage, Provenance(why="joined small files", flow_run=flow_run))


@dataclass(frozen=True)
class Compact(Job[Compacted]):
    """Join small files, pass after pass. No reading changes, and a kill loses nothing."""

    name = "compact"

    store: Folder = None

    def run(self, step: Callable[[Path, str | None], list[int]] = join_small_files) -> Compacted:
        # Three passes are enough for millions of files, and come to an end beside a live feed.
        joined = [n for _ in range(3) for n in step(store_folder(self.store), self.flow_run)]
        return Compacted(sum(joined), len(joined), self.flow_run)


class VerificationError(TrueupError):
    """The store has faults, which `summary` names. It is what makes a scheduled run fail."""

    def __init__(self, message: str, summary: Any = None) -> None:
        super().__init__(message)
        self.summary: JsonOf[Verification] = summary


@dataclass(frozen=True)
class Verify(Job[Verification]):
    """Verify a store as it lies, and raise `VerificationError` if it has any fault."""

    name = "verify"

    store: Folder = None
    replay: bool = False
    anchor: str | None = None
    record: bool = True

    def run(self) -> Verification:
        raise_if_faulty(found := check(self))
        return found


def check(job: Verify) -> Verification:
    """Check the chain, the tables and the files, repairing nothing."""
    return verification.verify(
        store_folder(job.store),
        replay=job.replay,
        anchor=job.anchor,
        flow_run=job.flow_run,
        note=job.record,
    )


def raise_if_faulty(found: Verification) -> None:
    if faults := found.faults:
        message = f"Faults found: {len(faults):,}. The first is {str(faults[0]).rstrip('.')}."
        raise VerificationError(message, found.json())
