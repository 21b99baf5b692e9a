"""The reprocessing job's tasks, and the whole job as a plain function."""

from typing import Any

from trueup.jobs import Folder
from trueup.jobs import reprocess as job
from trueup.summary import Json
from trueup.tasks.steps import share_task, step

find_outdated = step(job.find_outdated)
reprocess_file = step(job.reprocess_file)


class Tasks(job.Steps):
    """The job's steps, as tasks."""

    find_outdated = staticmethod(find_outdated)
    reprocess_file = staticmethod(reprocess_file)


reprocess_share = share_task(job.reprocess_share, Tasks)


def reprocess(store: Folder = None, **options: Any) -> Json:
    """Do the job here, with no server. The options are the fields of `jobs.reprocess.Reprocess`."""
    return dict(job.Reprocess(store, **options).run().json())
