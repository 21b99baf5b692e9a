"""The reprocessing job as a Prefect flow."""

from typing import Any

from prefect import flow, get_run_logger

from trueup.flows.cluster import cluster
from trueup.flows.runner import TaskRunner
from trueup.settings.file import load_settings
from trueup.tasks import reprocess as job


@flow(name="trueup-reprocess", persist_result=False)
def reprocess(
    store: str | None = None,
    instrument: str | None = None,
    interpolate: bool = False,
    dry_run: bool = False,
    reason: str | None = None,
    if_enabled: bool = False,
) -> dict[str, Any]:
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
        get_run_logger().info("Nothing is done: trueup.toml does not say reprocess = true.")
        return {"skipped": True}
    with cluster(store) as workers:
        return job.reprocess(
            store,
            instrument=instrument,
            interpolate=interpolate,
            dry_run=dry_run,
            reason=reason,
            runner=TaskRunner("reprocess"),
            workers=workers,
        )
