"""The backup job as a Prefect flow."""

from prefect.runtime import flow_run

from trueup.flows.events import failure_announced
from trueup.flows.job_flow import job_flow, reported
from trueup.jobs.recovery import Backup
from trueup.summary import Json
from trueup.tasks.upkeep import copy


@job_flow
def backup(store: str | None = None, destination: str | None = None) -> Json:
    """Bring a copy of the store up to date, adding only what is new.

    Args:
        store: The store's folder.
        destination: The copy's folder; by default backup_to under [service].
    """
    with failure_announced("backup", store):
        return reported("backup", copy(Backup(store, destination, flow_run=flow_run.id)))
