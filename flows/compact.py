"""The compaction job as a Prefect flow."""

from prefect.runtime import flow_run

from trueup.flows.job_flow import job_flow, reported
from trueup.jobs.upkeep import Compact
from trueup.summary import Json
from trueup.tasks.upkeep import join_small_files


@job_flow
def compact(store: str | None = None) -> Json:
    """Join the store's small corrected files into larger ones.

    Args:
        store: The store's folder.
    """
    return reported("compact", Compact(store, flow_run=flow_run.id).run(join_small_files))
