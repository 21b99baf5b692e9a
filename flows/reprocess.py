"""The reprocessing job as a Prefect flow."""

from typing import Any

from prefect import flow

from trueup.flows.runner import TaskRunner
from trueup.tasks import reprocess as job


@flow(name="trueup-reprocess", persist_result=False)
def reprocess(
    store: str | None = None,
    instrument: str | None = None,
    interpolate: bool = False,
    dry_run: bool = False,
    reason: str | None = None,
) -> dict[str, Any]:
    """Correct again the readings whose calibration in force has changed.

    Args:
        store: The store's folder.
        instrument: Only this instrument.
        interpolate: Move steadily from each calibration to the next.
        dry_run: Report what would change, and change nothing.
        reason: Why, for the ledger.
    """
    return job.reprocess(
        store,
        instrument=instrument,
        interpolate=interpolate,
        dry_run=dry_run,
        reason=reason,
        runner=TaskRunner("reprocess"),
    )
