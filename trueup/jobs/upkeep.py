"""The jobs that keep a store in order: compacting it, and verifying it."""

from dataclasses import dataclass
from typing import Any

from trueup.errors import TrueupError
from trueup.jobs import Folder, Job
from trueup.settings.file import store_folder
from trueup.store import Provenance, Store, verification
from trueup.store.changes.compact import compact
from trueup.store.location import places
from trueup.store.verification.faults import Verification
from trueup.summary import JsonOf, Summary


@dataclass(frozen=True)
class Compacted(Summary):
    """How many files were joined, into how many, and how many were packed or dropped."""

    joined: int
    written: int
    packed: int
    expired: int
    #: Why each damaged file was left as it is.
    notices: list[str]
    flow_run: str | None


def tidy(job: "Compact") -> Compacted:
    """Seal, join, pack, apply the retention, and shrink the ledger's file."""
    with Store(job.store, create=False) as store:
        retention = places(store.path).retention_period
        done = compact(store.storage, Provenance(flow_run=job.flow_run), retention)
    counts = {name: done.counts[name] for name in ("joined", "written", "packed", "expired")}
    return Compacted(**counts, notices=list(done.damaged.values()), flow_run=job.flow_run)


@dataclass(frozen=True)
class Compact(Job[Compacted]):
    """Do the store's upkeep. No reading changes, and a kill loses nothing."""

    name = "compact"

    store: Folder = None

    def run(self) -> Compacted:
        return tidy(self)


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
    incremental: bool = False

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
        incremental=job.incremental,
    )


def raise_if_faulty(found: Verification) -> None:
    if faults := found.faults:
        message = f"Faults found: {len(faults):,}. The first is {str(faults[0]).rstrip('.')}."
        raise VerificationError(message, found.json())
