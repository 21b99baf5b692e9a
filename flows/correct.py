"""The correction job as a Prefect flow."""

from typing import Any

from prefect import flow

from trueup.flows.runner import TaskRunner
from trueup.tasks import correct as job


@flow(name="trueup-correct", persist_result=False)
def correct(
    files: list[str],
    store: str | None = None,
    file_options: dict[str, Any] | None = None,
    level: float | None = None,
    out: str | None = None,
    amend: bool = False,
    reason: str | None = None,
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
    """
    return job.correct(
        files,
        store,
        file_options=file_options,
        level=level,
        out=out,
        amend=amend,
        reason=reason,
        runner=TaskRunner("correct"),
    )
