"""The tasks of the jobs that fit, and the calibration job as a plain function."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from trueup.correction.calibration import Calibration
from trueup.jobs import Folder, compare, recalibrate
from trueup.jobs import calibrate as job
from trueup.jobs.calibrate import ChannelsFailed as ChannelsFailed
from trueup.store import Published
from trueup.summary import Json
from trueup.tasks import reprocess
from trueup.tasks.steps import log, share_task, step

read = step(job.read)
validate = step(job.validate)
colocate = step(job.colocate)
fit = step(job.fit)
fit_chunk = step(job.fit_chunk)
preview = step(job.preview)
align = step(compare.align)
estimate = step(compare.estimate)
windows = step(recalibrate.windows)
review = step(recalibrate.review)


@step
def publish(
    plan: job.CalibrationPlan, campaign: job.Campaign, fitted: list[Calibration]
) -> list[Published]:
    """Put one campaign's calibrations in force, or hold those that fail a gate."""
    log(f"{campaign.name}: {len(fitted)} fitted, {len(campaign.checked.rejected)} rows set aside")
    return job.publish(plan, campaign, fitted)


class Tasks(compare.Steps, recalibrate.Steps, reprocess.Tasks):
    """The steps of `calibrate`, `compare` and `recalibrate`, as tasks."""

    read = staticmethod(read)
    validate = staticmethod(validate)
    colocate = staticmethod(colocate)
    fit = staticmethod(fit)
    fit_chunk = staticmethod(fit_chunk)
    preview = staticmethod(preview)
    publish = staticmethod(publish)
    align = staticmethod(align)
    estimate = staticmethod(estimate)
    windows = staticmethod(windows)
    review = staticmethod(review)


calibrate_share = share_task(job.calibrate_share, Tasks)


def calibrate(files: Sequence[str | Path], store: Folder = None, **options: Any) -> Json:
    """Do the job here, with no server. The options are the fields of `jobs.calibrate.Calibrate`."""
    return dict(job.Calibrate(files, store, **options).run().json())
