"""The quality tests as a Prefect flow."""

from prefect.runtime import flow_run

from trueup.flows.job_flow import job_flow, reported
from trueup.jobs.qc import Qc
from trueup.summary import Json
from trueup.tasks.upkeep import run_tests


@job_flow
def qc(
    store: str | None = None,
    instrument: str | None = None,
    quantity: str | None = None,
    summary: bool = True,
) -> Json:
    """Bring the quality tests' findings up to date with the readings and trueup.toml.

    Args:
        store: The store's folder.
        instrument: Sum up only this instrument's findings.
        quantity: Sum up only this quantity's findings.
        summary: Sum up the findings by channel, which reads them all. Schedules turn this off.
    """
    return reported("qc", run_tests(Qc(**locals(), flow_run=flow_run.id)))
