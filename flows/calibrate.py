"""The calibration job as a Prefect flow."""

from prefect.runtime import flow_run

from trueup.flows.cluster import workers_of
from trueup.flows.job_flow import job_flow, refuse_stray_store, reported
from trueup.jobs.calibrate import Calibrate
from trueup.summary import Json
from trueup.tasks import calibrate as tasks


@job_flow
def calibrate(
    files: list[str],
    store: str | None = None,
    file_options: Json | None = None,
    fit_options: Json | None = None,
    valid_from: str | None = None,
    dry_run: bool = False,
    pairing: Json | None = None,
    replaces: list[str] | None = None,
) -> Json:
    """Fit and publish every channel of each campaign file.

    Args:
        files: Paths of the campaign files.
        store: The store's folder.
        file_options: How to read the files, such as {"timezone": "Europe/Rome"}.
        fit_options: How to fit, such as {"model": "poly:2", "valid_for": "90d"}.
        valid_from: When the calibrations take effect; by default at the campaign's last time.
        dry_run: Fit, but publish nothing.
        pairing: For a co-location in two files, as {"reference_file": "ref.csv", "every": "1h"}.
        replaces: Ids of calibrations whose start the new ones take, and which are revoked.
    """
    job = Calibrate(**locals(), flow_run=flow_run.id)
    refuse_stray_store(store)
    with workers_of(store) as workers:
        plan = job.plan(tasks.Tasks)
        summary = plan.merge(workers.map(tasks.calibrate_share, plan.shares(workers.count)))
    result = reported("calibrate", summary)
    summary.raise_if_failed()
    return result
