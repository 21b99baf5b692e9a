"""The correction job on several workers: one file after another, each in shares of its batches."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from trueup import readers
from trueup.correction.timeline import Timeline
from trueup.store import Provenance, Store
from trueup.tasks.correct import Feed, Job, survey
from trueup.tasks.quarantine import SHOWN
from trueup.tasks.runner import Runner, Summary
from trueup.tasks.sharing import Workers
from trueup.tasks.tally import Tally


class SharedTally(Tally):
    """A tally that takes in those of shares, so that its notices speak of the whole job."""

    def absorb(self, shares: Sequence["SharedTally"]) -> None:
        """Count the shares of one file."""
        for share in shares:
            for name, count in share._counts.items():
                self._counts[name] += count
            self._input_rows += share._input_rows
            self._flags.update(share._flags)
            self._reasons.update(share._reasons)
            self._uncalibrated.update(share._uncalibrated)
            self._differing |= share._differing
            self._several |= share._several
            self._notices |= share._notices
            self._quarantine_files |= share._quarantine_files
        rejections = sorted((r for s in shares for r in s._rejections), key=lambda r: r["row"])
        self._rejections = (self._rejections + rejections)[:SHOWN]

    def recount(self, store: Store, flow_run: str, after: int) -> None:
        """Count as stored what a share committed before it was run again and met its own rows."""
        events = [e for e in store.events_of(flow_run, after) if e.body["counts"]["corrected"]]
        if missed := sum(e.body["counts"]["corrected"] for e in events) - self._counts["corrected"]:
            self._counts["corrected"] += missed
            self._counts["duplicates"] -= missed
            self._flags.clear()
            self._reasons.clear()
            for rows in map(store.flags_stored_by, events):
                counts = rows["flag"].value_counts().to_pylist()
                self._flags.update({each["values"]: each["counts"] for each in counts})
                self._count_reasons(rows["reasons"])


def survey_share(job: Job, paths: Sequence[str]) -> list[Feed]:
    """Survey some of the files."""
    return [replace(survey(p, job.options, job.batch_rows, False), reader=None) for p in paths]


def correct_share(job: Job, name: str, feed: Feed, share: tuple[int, int]) -> SharedTally:
    """Correct and commit every n-th batch of a surveyed file, from the k-th on."""
    tally = SharedTally(Timeline([]))  # only the whole job's tally needs the calibrations
    with Store(job.folder, create=False) as store:
        joints = store.joint_calibrations() if feed.has_several else None
        for done in job.run(store, feed, store.quick_timeline(), joints, share=share):
            tally.add(name, *done)
    return tally


def correct(
    files: Sequence[str],
    store: str | None,
    workers: Workers,
    runner: Runner,
    *,
    file_options: Mapping[str, Any] | None = None,
    level: float | None = None,
    batch_rows: int = readers.BATCH_ROWS,
) -> Summary:
    """As `trueup.tasks.correct.correct`, with no output file, amending or `measured_at`."""
    job = Job.of(store, file_options, level, batch_rows, Provenance(flow_run=runner.flow_run))
    # A worker has a current folder of its own.
    remote, n = replace(job, folder=job.folder.absolute()), workers.count
    paths = [str(Path(name).absolute()) for name in files]
    # Not a call for each file: Prefect sends the flow's parameters, every name, with each call.
    size = max(1, -(-len(paths) // n))
    calls = [partial(survey_share, remote, paths[k : k + size]) for k in range(0, len(paths), size)]
    feeds = [feed for some in workers.run(calls) for feed in some]

    with Store(job.folder) as opened:
        start, feeds = opened.head()[0], [feed.dated(opened) for feed in feeds]
        tally = SharedTally(opened.quick_timeline(), [t for feed in feeds for t in feed.notices])
        # Files take turns, so that of two files' readings the earlier file's stands.
        for name, feed in zip(files, feeds, strict=True):
            share = partial(correct_share, remote, name, feed)
            tally.absorb(workers.run([partial(share, (k, n)) for k in range(n)]))
            runner.log(f"{name}: done in {n} shares")
        if runner.flow_run:
            tally.recount(opened, runner.flow_run, start)
        summary = job.summary(tally)
    if summary["conflicts"] and n > 1:
        summary["notices"].append(
            "Of two conflicting rows far apart in one file, the one that a worker committed first "
            "stands, which may be the later row."
        )
    runner.report(summary)
    return summary
