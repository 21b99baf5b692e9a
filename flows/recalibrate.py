"""The recalibration job as a Prefect flow."""

from prefect.runtime import flow_run

from trueup.flows.events import announce_calibrations
from trueup.flows.job_flow import job_flow, reported
from trueup.jobs.recalibrate import Recalibrate
from trueup.summary import Json
from trueup.tasks.calibrate import Tasks


@job_flow
def recalibrate(
    store: str | None = None, file_options: Json | None = None, settle: float = 10.0
) -> Json:
    """Fit new campaigns and rolling windows, gate, publish, and list what is held and due.

    Args:
        store: The store's folder.
        file_options: How to read the files, such as {"timezone": "Europe/Rome"}.
        settle: Seconds for which a file must have been unchanged.
    """
    summary = Recalibrate(store, file_options, settle, flow_run=flow_run.id).run(Tasks)
    result = reported("recalibrate", summary)
    announce_calibrations(summary.store, summary.review)
    return result
