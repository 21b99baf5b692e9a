"""The comparison job as a Prefect flow."""

from prefect.runtime import flow_run

from trueup.flows.job_flow import job_flow, refuse_stray_store, reported
from trueup.jobs.compare import Compare
from trueup.summary import Json
from trueup.tasks.calibrate import Tasks


@job_flow
def compare(
    file: str,
    store: str | None = None,
    file_options: Json | None = None,
    item: str | None = None,
    ratio: float | dict[str, float] | str | None = None,
    estimator: str | None = None,
    level: float | None = None,
    publish: bool = False,
    valid_from: str | None = None,
    valid_for: str | None = None,
    report: str | None = None,
    reference_unit: str | None = None,
    standard: list[str] | None = None,
    u_common: float | str | None = None,
    dof_common: float | None = None,
    drift: str | None = None,
) -> Json:
    """Compare several instruments with one reference.

    Args:
        file: Path of a wide or a long table.
        store: The store's folder.
        file_options: How to read the file, such as {"reference": "frm", "reading": ["a", "b"]}.
        item: The column that says which rows of a long table belong together.
        ratio: Error variance over the reference's: one number, one by instrument, or "free".
        estimator: corrected-score, ml or moments.
        level: The confidence level of the verdicts.
        publish: Put each instrument's line in force as its calibration.
        valid_from: When the calibrations take effect; by default at the table's last time.
        valid_for: How long they hold, such as "90d".
        report: Path of an HTML report to write, with Bland–Altman plots.
        reference_unit: The unit of the reference, and so of the corrected values.
        standard: The names of the standards that the reference rests on.
        u_common: The reference's standard uncertainty that all items share, as 0.1 or "2%".
        dof_common: Its degrees of freedom.
        drift: The calibrations' drift: auto, off, or a rate such as "0.5 per 30d".
    """
    job = Compare(**locals(), flow_run=flow_run.id)
    if publish:
        refuse_stray_store(store)
    summary = job.compare(Tasks)
    result = reported("compare", summary)
    summary.raise_if_failed()
    return result
