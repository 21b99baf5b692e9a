"""The recalibration job as a Prefect flow."""

from typing import Any

from prefect import flow

from trueup.flows.events import announce_calibrations
from trueup.flows.runner import TaskRunner
from trueup.tasks import recalibrate as job


@flow(name="trueup-recalibrate", persist_result=False)
def recalibrate(
    store: str | None = None, file_options: dict[str, Any] | None = None, settle: float = 10.0
) -> dict[str, Any]:
    """Fit new campaigns and rolling windows, gate, publish, and list what is held and due.

    Args:
        store: The store's folder.
        file_options: How to read the files, such as {"timezone": "Europe/Rome"}.
        settle: Seconds for which a file must have been unchanged.
    """
    summary = job.recalibrate(
        store, file_options=file_options, settle=settle, runner=TaskRunner("recalibrate")
    )
    announce_calibrations(summary)
    return summary
