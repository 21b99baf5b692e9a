"""The compaction job as a Prefect flow."""

from prefect.runtime import flow_run

from trueup.flows.job_flow import job_flow, reported
from trueup.jobs.upkeep import Compact
from trueup.summary import Json
from trueup.tasks.upkeep import tidy


@job_flow
def compact(store: str | None = None) -> Json:
    """Seal, join and pack the store's small files, and apply its retention.

    Args:
        store: The store's folder.
    """
    return reported("compact", tidy(Compact(store, flow_run=flow_run.id)))
