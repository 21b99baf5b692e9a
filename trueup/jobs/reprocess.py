"""The reprocessing job: correct again what is out of date, one file at a time."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from pathlib import Path

from trueup.jobs import Folder, Job
from trueup.progress import tracked
from trueup.settings.file import store_folder
from trueup.store import Provenance, Store
from trueup.store.changes import reprocess
from trueup.store.changes.reprocess import Plan, Reprocessed, Totals, reprocess_file


@dataclass(frozen=True)
class Renewed(Reprocessed):
    """What a run changed, and what the user should hear of it."""

    notices: list[str]
    store: Path
    flow_run: str | None


class Steps:
    """The job's step, as a plain call."""

    reprocess_file = staticmethod(reprocess_file)


@dataclass(frozen=True)
class Share:
    """A unit of the job's work: a plan with some of the files."""

    folder: Path
    plan: Plan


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
        plan = self.plan()
        return self.merge(plan, [reprocess_share(each, steps) for each in self.shares(plan)])

    def plan(self) -> Plan:
        who = Provenance(why=self.reason, flow_run=self.flow_run)
        with Store(self.store, create=False) as store:
            return reprocess.plan(
                store.storage, store.registry, self.instrument, self.interpolate, who, self.dry_run
            )

    def shares(self, plan: Plan, workers: int = 0) -> list[Share]:
        folder, n = store_folder(self.store).absolute(), min(max(workers, 1), len(plan.files))
        return [Share(folder, replace(plan, files=plan.files[k::n])) for k in range(n)]

    def merge(self, plan: Plan, shares: Iterable[Totals], shared: bool = False) -> Renewed:
        """Sum up the shares. If `shared`, a worker may have died before it could report."""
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
        return Renewed(**vars(done), notices=notices, store=folder, flow_run=self.flow_run)


def reprocess_share(share: Share, steps: type[Steps] = Steps) -> Totals:
    """Reprocess some of the files that are out of date."""
    plan, totals = share.plan, Totals()
    with Store(share.folder, create=False) as store:
        timeline = plan.timeline(store.registry)
        for name in tracked("Reprocessing", plan.files, len(plan.files)):
            totals += steps.reprocess_file(store.storage, plan, timeline, name)
    return totals
