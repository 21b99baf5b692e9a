"""The calibration job as a Prefect flow."""

from typing import Any

from trueup.flows.cluster import cluster
from trueup.flows.job_flow import job_flow, refuse_stray_store
from trueup.flows.runner import TaskRunner
from trueup.tasks import calibrate as job
from trueup.tasks import calibrate_shares


@job_flow
def calibrate(
    files: list[str],
    store: str | None = None,
    file_options: dict[str, Any] | None = None,
    fit_options: dict[str, Any] | None = None,
    valid_from: str | None = None,
    dry_run: bool = False,
    pairing: dict[str, Any] | None = None,
    replaces: list[str] | None = None,
) -> dict[str, Any]:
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
    refuse_stray_store(store)
    runner = TaskRunner("calibrate")
    if not pairing and not replaces and not (fit_options or {}).get("exclude"):
        with cluster(store) as workers:
            if workers:
                return calibrate_shares.calibrate(
                    files,
                    store,
                    workers,
                    runner,
                    file_options=file_options,
                    fit_options=fit_options,
                    valid_from=valid_from,
                    dry_run=dry_run,
                )
    return job.calibrate(
        files,
        store,
        file_options=file_options,
        fit_options=fit_options,
        valid_from=valid_from,
        dry_run=dry_run,
        pairing=pairing,
        replaces=replaces,
        runner=runner,
    )
