"""The calibration job on several workers, each with some instruments of every campaign."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from datetime import datetime
from functools import partial
from operator import itemgetter
from pathlib import Path
from typing import Any

from trueup import readers
from trueup.settings.file import load_settings, store_folder
from trueup.tasks import calibrate as job
from trueup.tasks.reading import read_options
from trueup.tasks.runner import Runner, Summary
from trueup.tasks.sharing import Workers
from trueup.times import parse_time


def calibrate_share(
    folder: Path,
    files: Sequence[tuple[str, Path]],
    options: readers.ReadOptions,
    fit_options: Mapping[str, Any],
    start: datetime | None,
    dry_run: bool,
    flow_run: str | None,
    share: tuple[int, int],
) -> list[Summary]:
    """Fit and publish every n-th instrument from the k-th on, with a summary for each file.

    An instrument stays in one share, so its campaigns are published in order, as drift needs.
    Every share checks all the files first, so a bad table is refused before any is published.
    """
    campaigns = [(name, *job.load(path, name, options)) for name, path in files]
    instruments = sorted({i for *_, each in campaigns for i in each.rows["instrument_id"].unique()})
    mine = instruments[share[0] :: share[1]]

    runner = Runner()
    runner.flow_run = flow_run
    settings = load_settings(folder)
    work = job.Job(folder, settings, options.timezone, runner, fit_options, start, dry_run)
    summaries = []
    for name, source, campaign in campaigns:
        summaries.append(job.empty_summary(folder, runner))
        rows = campaign.rows[campaign.rows["instrument_id"].isin(mine)]
        work.run(name, source, replace(campaign, rows=rows), summaries[-1])
    return summaries


def calibrate(
    files: Sequence[str],
    store: str | None,
    workers: Workers,
    runner: Runner,
    *,
    file_options: Mapping[str, Any] | None = None,
    fit_options: Mapping[str, Any] | None = None,
    valid_from: str | None = None,
    dry_run: bool = False,
) -> Summary:
    """As `trueup.tasks.calibrate.calibrate`, with no pairing, exclusion or replacement."""
    folder = store_folder(store)
    options = read_options(file_options, load_settings(folder))
    start = None if valid_from is None else parse_time(valid_from, "--valid-from", options.timezone)
    paths = [(name, Path(name).absolute()) for name in files]
    how = options, fit_options or {}, start, dry_run, runner.flow_run
    share, n = partial(calibrate_share, folder.absolute(), paths, *how), workers.count

    summary: Summary = job.empty_summary(folder, runner) | {"dry_run": dry_run}
    for parts in zip(*workers.run([partial(share, (k, n)) for k in range(n)]), strict=True):
        for key in ("calibrations", "failed"):
            entries = (entry for part in parts for entry in part[key])
            summary[key] += sorted(entries, key=itemgetter("instrument_id"))
        for key in ("quarantined", "rejections"):  # the file's, so alike in each share
            summary[key] += parts[0][key]
        said = [set(part["notices"]) for part in parts]
        of_file = set.intersection(*said)
        summary["notices"] += [notice for notice in parts[0]["notices"] if notice in of_file]
        summary["notices"] += sorted(set.union(*said) - of_file)
    return job.concluded(summary, runner)
