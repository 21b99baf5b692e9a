"""The correction job as a Prefect flow."""

from prefect.runtime import flow_run

from trueup.flows.cluster import workers_of
from trueup.flows.job_flow import job_flow, refuse_stray_store, reported
from trueup.jobs.correct import Correct
from trueup.readers import BATCH_ROWS
from trueup.summary import Json
from trueup.tasks import correct as tasks


@job_flow
def correct(
    files: list[str],
    store: str | None = None,
    file_options: Json | None = None,
    level: float | None = None,
    out: str | None = None,
    amend: bool = False,
    reason: str | None = None,
    batch_rows: int | None = BATCH_ROWS,
    measured_at: str | None = None,
    limits: str | None = None,
    guard: str | None = None,
) -> Json:
    """Correct the readings in each feed file, and commit them to the store.

    Args:
        files: Paths of the feed files.
        store: The store's folder.
        file_options: How to read the files, such as {"timezone": "Europe/Rome"}.
        level: The intervals' coverage probability; by default the store's setting, or 0.95.
        out: A .parquet or .csv file that also gets these readings' corrected rows.
        amend: Replace stored readings that differ, in place of quarantining the new ones.
        reason: Why they are amended.
        batch_rows: How many rows are read and committed at a time. None suits it to the file.
        measured_at: The time of the readings in a file that has no time column.
        limits: "LOW:HIGH", to give each result a verdict.
        guard: The guard band: a width such as "0.2", or a multiple of U such as "1U".
    """
    job = Correct(**locals(), flow_run=flow_run.id)
    refuse_stray_store(store)
    with workers_of(store, alone=job.keeps_order) as workers:
        surveys = workers.map(tasks.survey_share, job.surveys(workers.count))
        plan = job.plan(surveys, workers.count)
        tallies = [workers.map(tasks.correct_share, shares) for shares in plan.rounds]
    return reported("correct", plan.merge(tallies, shared=workers.count > 0))
