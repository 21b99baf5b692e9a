"""The reprocessing job: correct again what is out of date, one file at a time."""

from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

from trueup.jobs import Folder, Job
from trueup.progress import tracked
from trueup.settings.file import store_folder
from trueup.store import Provenance, Store
from trueup.store.changes import qc, reprocess
from trueup.store.changes.reprocess import Reprocessed, ReprocessPlan, Totals, reprocess_file


@dataclass(frozen=True)
class Renewed(Reprocessed):
    """What a run changed, and what the user should hear of it."""

    notices: list[str]
    store: Path
    flow_run: str | None


def find_outdated(job: "Reprocess") -> ReprocessPlan:
    """Publish the interpolations that are wanted, and find the files that are out of date."""
    who = Provenance(why=job.reason, flow_run=job.flow_run)
    with Store(job.store, create=False) as store:
        return reprocess.plan(
            store.storage, store.registry, job.instrument, job.interpolate, who, job.dry_run
        )


class Steps:
    """The job's steps, as plain calls."""

    find_outdated = staticmethod(find_outdated)
    reprocess_file = staticmethod(reprocess_file)


@dataclass(frozen=True)
class Reprocess(Job[Renewed]):
    """Correct again the readings whose calibration in force has changed.

    Without `interpolate`, only channels with that setting get new interpolations.
    """

    name = "reprocess"
    shared = True

    store: Folder = None
    instrument: str | None = None
    interpolate: bool = False
    dry_run: bool = False
    reason: str | None = None

    def run(self, steps: type[Steps] = Steps) -> Renewed:
        plan = steps.find_outdated(self)
        return self.merge(plan, [reprocess_share(plan, steps)])

    def merge(self, plan: ReprocessPlan, shares: Iterable[Totals], shared: bool = False) -> Renewed:
        """Sum up the shares. If workers `shared` them, the ledger shows any not reported."""
        done, notices, written = plan.merge(shares), [], 0
        if shared:
            with Store(self.store, create=False) as store:
                events = (e for e in store.journal.events(plan.as_of + 1) if e.kind == "reprocess")
                written = sum(event.facts.flow_run == self.flow_run for event in events)
        if (untold := written - done.files) > 0:
            notices.append(
                f"Files reprocessed but left out of these figures: {untold:,}. Their worker "
                "stopped before it could report; the ledger has their events."
            )
        if lost := sum(channel.lost for channel in done.channels):
            notices.append(
                f"Readings left with no corrected value: {lost:,}. No calibration in force gives "
                "one; the raw readings are kept. Publish one with --valid-from, and reprocess "
                "again."
            )
        if done.blocked:
            notices.append(
                f"Rows of several readings left whole: {done.blocked:,}. Their quantities are "
                "stored already, with other values. Retract whichever input is wrong."
            )
        folder = store_folder(self.store)
        if not self.dry_run:
            with Store(folder, create=False) as store:
                notices += qc.keep_current(store.storage, Provenance(flow_run=self.flow_run))
        return Renewed(**vars(done), notices=notices, store=folder, flow_run=self.flow_run)


def reprocess_share(plan: ReprocessPlan, steps: type[Steps] = Steps) -> Totals:
    """Reprocess some of the files that are out of date."""
    totals = Totals()
    with Store(plan.folder, create=False) as store:
        timeline = plan.timeline(store.registry)
        for name in tracked("Reprocessing", plan.files, len(plan.files)):
            totals += steps.reprocess_file(store.storage, plan, timeline, name)
    return totals
