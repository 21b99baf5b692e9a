"""The correction job as a Prefect flow."""

from typing import Any

from trueup.flows.cluster import cluster
from trueup.flows.job_flow import job_flow, refuse_stray_store
from trueup.flows.runner import TaskRunner
from trueup.readers import BATCH_ROWS
from trueup.tasks import correct as job
from trueup.tasks import correct_shares


@job_flow
def correct(
    files: list[str],
    store: str | None = None,
    file_options: dict[str, Any] | None = None,
    level: float | None = None,
    out: str | None = None,
    amend: bool = False,
    reason: str | None = None,
    batch_rows: int = BATCH_ROWS,
    measured_at: str | None = None,
) -> dict[str, Any]:
    """Correct the readings in each feed file, and commit them to the store.

    Args:
        files: Paths of the feed files.
        store: The store's folder.
        file_options: How to read the files, such as {"timezone": "Europe/Rome"}.
        level: The intervals' coverage probability; by default the store's setting, or 0.95.
        out: A .parquet or .csv file that also gets these readings' corrected rows.
        amend: Replace stored readings that differ, in place of quarantining the new ones.
        reason: Why they are amended.
        batch_rows: How many rows are read and committed at a time.
        measured_at: The time of the readings in a file that has no time column.
    """
    refuse_stray_store(store)
    runner = TaskRunner("correct")
    # An output and an amendment depend on the order of the rows, which only one process keeps.
    if out is None and not amend and reason is None and measured_at is None:
        with cluster(store) as workers:
            if workers:
                return correct_shares.correct(
                    files,
                    store,
                    workers,
                    runner,
                    file_options=file_options,
                    level=level,
                    batch_rows=batch_rows,
                )
    return job.correct(
        files,
        store,
        file_options=file_options,
        level=level,
        out=out,
        amend=amend,
        reason=reason,
        measured_at=measured_at,
        batch_rows=batch_rows,
        runner=runner,
    )
