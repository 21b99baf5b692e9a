"""The compaction job as a Prefect flow."""

from typing import Any

from prefect import flow

from trueup.flows.runner import TaskRunner
from trueup.tasks import compact as job


@flow(name="trueup-compact", persist_result=False)
def compact(store: str | None = None) -> dict[str, Any]:
    """Join the store's small corrected files into larger ones.

    Args:
        store: The store's folder.
    """
    return job.compact(store, runner=TaskRunner("compact"))
