"""The correction job on several workers: one file after another, each in shares of its batches."""

from collections import Counter
from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

from trueup import readers
from trueup.correction.timeline import Timeline
from trueup.errors import InputError
from trueup.schemas.checked import Checked
from trueup.schemas.several import named
from trueup.settings.file import load_settings, store_folder
from trueup.store import Provenance, Store
from trueup.store.changes.prepared import Prepared, prepare
from trueup.tasks import correct as job
from trueup.tasks.overlapping import overlapped
from trueup.tasks.quarantine import SHOWN
from trueup.tasks.reading import read_options
from trueup.tasks.runner import DIRECT, Runner, Summary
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
            self._uncalibrated.update(share._uncalibrated)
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
            self._flags = sum(map(store.flags_stored_by, events), Counter())


def correct_share(
    folder: Path,
    name: str,
    feed: job.Feed,
    options: readers.ReadOptions,
    level: float,
    batch_rows: int,
    provenance: Provenance,
    share: tuple[int, int],
) -> SharedTally:
    """Correct and commit every n-th batch of a surveyed file, from the k-th on."""
    tally = SharedTally(Timeline([]))  # only the whole job's tally needs the calibrations
    with Store(folder, create=False) as store:
        timeline = store.quick_timeline()
        several = named("reading", feed.extra_columns.covariates)
        joints = store.joint_calibrations() if several else None

        def work(batch: Checked) -> tuple[Checked, Prepared]:
            return batch, prepare(job.correct_batch(batch, timeline, level, joints), feed.input)

        received = store.received_at(feed.input.sha256)
        batches = job.checked_batches(feed.path, options, received, batch_rows, DIRECT, share)
        for batch, rows in overlapped(work, batches):
            unspread = batch.rows if batch.inputs else None
            committed = store.commit(rows, batch.rejected, feed.input, provenance, level, unspread)
            tally.add(name, batch, rows.batch, committed)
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
    """As `trueup.tasks.correct.correct`, with no output file and no amending."""
    folder = store_folder(store)
    settings = load_settings(folder)
    options = read_options(file_options, settings, "feed")
    level = settings.level if level is None else level
    if not 0 < level < 1:
        raise InputError(f"--level {level:g}: give a probability between 0 and 1, such as 0.95.")
    paths = [str(Path(name).absolute()) for name in files]
    feeds = workers.run([partial(job.survey, path, options, batch_rows, False) for path in paths])

    n, who = workers.count, Provenance(flow_run=runner.flow_run)
    with Store(folder) as opened:
        start = opened.head()[0]
        tally = SharedTally(opened.quick_timeline(), [t for feed in feeds for t in feed.notices])
        # Files take turns, so that of two files' readings the earlier file's stands.
        for name, feed in zip(files, feeds, strict=True):
            share = partial(correct_share, opened.path, name, feed, options, level, batch_rows, who)
            tally.absorb(workers.run([partial(share, (k, n)) for k in range(n)]))
            runner.log(f"{name}: done in {n} shares")
        if runner.flow_run:
            tally.recount(opened, runner.flow_run, start)
        summary = tally.summary()
    summary |= {"level": level, "store": str(folder), "flow_run": runner.flow_run}
    if summary["conflicts"] and n > 1:
        summary["notices"].append(
            "Of two conflicting rows far apart in one file, the one that a worker committed first "
            "stands, which may be the later row."
        )
    runner.report(summary)
    return summary
