"""The correction job's tasks, and the whole job as a plain function."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from trueup.jobs import Folder, intake
from trueup.jobs import correct as job
from trueup.schemas.screen import Checked
from trueup.store import Committed, Input, Store
from trueup.store.changes.commit import Prepared
from trueup.summary import Json
from trueup.tasks.steps import log, share_task, step

survey = step(job.survey)
read = step(job.read)
validate = step(intake.validate)
correct_batch = step(intake.correct_batch)


@step
def commit(
    store: Store, rows: Prepared, batch: Checked, source: Input, terms: intake.CommitOptions
) -> Committed:
    """Store a batch as one ledger event. Readings that are already stored change nothing."""
    committed = intake.commit(store, rows, batch, source, terms)
    log(f"{source.name}: {committed.corrected} of {committed.rows} rows stored")
    return committed


class Tasks(job.Steps):
    """The job's steps, as tasks."""

    survey = staticmethod(survey)
    read = staticmethod(read)
    validate = staticmethod(validate)
    correct_batch = staticmethod(correct_batch)
    commit = staticmethod(commit)


survey_share = share_task(job.survey_share, Tasks)
correct_share = share_task(job.correct_share, Tasks)


def correct(files: Sequence[str | Path], store: Folder = None, **options: Any) -> Json:
    """Do the job here, with no server. The options are the fields of `jobs.correct.Correct`."""
    return dict(job.Correct(files, store, **options).run().json())
