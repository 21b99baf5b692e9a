"""The reprocessing job as a Prefect flow."""

from prefect.runtime import flow_run

from trueup.flows.cluster import workers_of
from trueup.flows.job_flow import job_flow, reported
from trueup.jobs.reprocess import Reprocess
from trueup.settings.file import load_settings
from trueup.summary import Json
from trueup.tasks import reprocess as tasks
from trueup.tasks.steps import log


@job_flow
def reprocess(
    store: str | None = None,
    instrument: str | None = None,
    interpolate: bool = False,
    dry_run: bool = False,
    reason: str | None = None,
    if_enabled: bool = False,
) -> Json:
    """Correct again the readings whose calibration in force has changed.

    Args:
        store: The store's folder.
        instrument: Only this instrument.
        interpolate: Move steadily from each calibration to the next.
        dry_run: Report what would change, and change nothing.
        reason: Why, for the ledger.
        if_enabled: Do nothing unless trueup.toml says `reprocess = true`. Schedules set this.
    """
    if if_enabled and not load_settings(store).reprocess:
        log("Nothing is done: trueup.toml does not say reprocess = true.")
        return {"skipped": True}
    job = Reprocess(store, instrument, interpolate, dry_run, reason, flow_run=flow_run.id)
    with workers_of(store) as workers:
        plan = tasks.find_outdated(job)
        totals = workers.map(tasks.reprocess_share, plan.shares(workers.count))
    return reported("reprocess", job.merge(plan, totals, shared=workers.count > 0))
