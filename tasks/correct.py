"""The correction job: read, validate, correct, commit, one batch at a time."""

from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from functools import reduce
from pathlib import Path
from typing import Any, Self

import pyarrow as pa

from trueup import readers
from trueup.correction.feed import correct_feed, spread
from trueup.correction.timeline import Timeline
from trueup.errors import InputError
from trueup.progress import tracked
from trueup.readers.reading import Reader
from trueup.readers.source import State, changed, check_unchanged, state_of
from trueup.schemas.checked import Checked
from trueup.schemas.corrected import ExtraColumns, check_corrected
from trueup.schemas.feed import check_feed
from trueup.schemas.several import named
from trueup.settings.file import load_settings, store_folder
from trueup.store import Committed, Input, Provenance, Store
from trueup.store.changes.prepared import Prepared, prepare
from trueup.store.lists import date_of
from trueup.store.revisions import with_reason
from trueup.tasks import lists
from trueup.tasks.outdated import Outdated
from trueup.tasks.output import check_output, open_output
from trueup.tasks.overlapping import overlapped
from trueup.tasks.reading import Batches, as_read, read_options
from trueup.tasks.runner import DIRECT, Runner, Summary
from trueup.tasks.tally import Tally
from trueup.times import parse_time


@dataclass(frozen=True)
class Feed:
    """A feed file that has been read through once and found usable."""

    path: str
    input: Input
    extra_columns: ExtraColumns
    notices: tuple[str, ...]
    rows: int
    #: The file's state and hash when it was read through.
    state: State
    sha256: str
    #: Saves detecting the file's format again. It holds some rows, and stays in its process.
    reader: Reader | None = None
    #: Whether it has no time column, so that it must be `dated` before it is corrected.
    is_list: bool = False

    def dated(self, store: Store, given: datetime | None = None, amend: bool = False) -> "Feed":
        """The feed with a time for its readings, if it has none: see `lists.give_time`."""
        if not self.is_list:
            return self
        source, notices = lists.give_time(store, self.path, self.input, given, amend)
        notices += lists.unapplied_factors(self.path, self.extra_columns)
        return replace(self, input=source, notices=(*self.notices, *notices))

    def confirm(self) -> State:
        """The file's present state, if its content is still what was read through."""
        state = state_of(self.path)
        # A worker may have a copy of the file, with times of its own.
        if state != self.state and readers.describe(self.path).sha256 != self.sha256:
            raise changed(self.path)
        return state

    @property
    def received(self) -> datetime:
        """The time of readings that have none of their own."""
        return date_of(self.input) if self.is_list else datetime.now(UTC)

    @property
    def has_several(self) -> bool:
        """Whether a row may hold several readings."""
        return bool(named("reading", self.extra_columns.covariates))


def survey(path: str, options: readers.ReadOptions, batch_rows: int, every: bool = True) -> Feed:
    """Read a feed to its end, so that a bad table is refused before any of it is committed.

    Only the first batch's content can refuse a table. With `every`, the others are checked too,
    to learn all the columns that an output needs.
    """
    state = state_of(path)
    reader = Reader(path, options).settle()
    with ThreadPoolExecutor(1) as beside:
        hashed = beside.submit(readers.describe, path)
        columns, rows, is_list = ExtraColumns(), 0, False
        for raw in reader.batches(batch_rows):
            is_list = "timestamp" not in raw.column_names
            if every or not rows:
                checked = validate(raw, path, rows + 1, options, datetime.now(UTC))
                columns = columns.union(ExtraColumns.of(checked.rows))
            rows += raw.num_rows
        source = as_read(hashed.result(), reader)
    check_unchanged(path, state)
    origin = Input(source.name, source.sha256, source.details)
    return Feed(path, origin, columns, source.notices, rows, state, source.sha256, reader, is_list)


def validate(
    raw: pa.Table, path: str, first_row: int, options: readers.ReadOptions, received: datetime
) -> Checked:
    """Set a batch's bad rows aside."""
    return check_feed(
        raw,
        source=path,
        first_row=first_row,
        instrument=options.instrument,
        quantity=options.quantity,
        timezone=options.timezone,
        received=received,
    )


def correct_batch(
    batch: Checked, timeline: Timeline, level: float, joints: Timeline | None = None
) -> pa.Table:
    """Apply to each reading the calibration in force at its time.

    `joints` names the quantities in a row of several readings, if `timeline` is not to.
    """
    return check_corrected(
        correct_feed(spread(batch.rows, batch.inputs, joints or timeline), timeline, level)
    )


def commit(
    store: Store, rows: Prepared, batch: Checked, feed: Feed, who: Provenance, level: float
) -> Committed:
    """Store a batch as one ledger event. Readings that are already stored change nothing.

    If `who` gives a reason, readings that differ replace those that are stored.
    """
    put = store.amend if who.why else store.commit
    return put(rows, batch.rejected, feed.input, who, level, batch.rows if batch.inputs else None)


@dataclass(frozen=True)
class Job:
    """How feeds are read, corrected and committed, in this process or on a worker."""

    folder: Path
    options: readers.ReadOptions
    level: float
    batch_rows: int
    who: Provenance

    @classmethod
    def of(
        cls,
        store: str | Path | None,
        file_options: Mapping[str, Any] | None,
        level: float | None,
        batch_rows: int,
        who: Provenance,
    ) -> Self:
        """The options that were given, checked, over the store's settings."""
        folder = store_folder(store)
        settings = load_settings(folder)
        level = settings.level if level is None else level
        if not 0 < level < 1:
            raise InputError(
                f"--level {level:g}: give a probability between 0 and 1, such as 0.95."
            )
        if batch_rows < 1:
            raise InputError(f"batch_rows is {batch_rows}. Give a number of rows, 1 or more.")
        return cls(folder, read_options(file_options, settings, "feed"), level, batch_rows, who)

    def run(
        self,
        store: Store,
        feed: Feed,
        timeline: Timeline,
        joints: Timeline | None,
        runner: Runner = DIRECT,
        share: tuple[int, int] = (0, 1),
    ) -> Iterator[tuple[Checked, pa.Table, Committed]]:
        """Commit each batch, and give it as checked, as corrected and as stored.

        With `share` (k, n), only every n-th batch from the k-th on.
        """

        def work(batch: Checked) -> tuple[Checked, Prepared]:
            rows = runner.step(correct_batch, batch, timeline, self.level, joints)
            return batch, prepare(rows, feed.input)

        for batch, rows in overlapped(work, self._checked(feed, runner, share)):
            committed = runner.step(commit, store, rows, batch, feed, self.who, self.level)
            yield batch, rows.batch, committed

    def _checked(self, feed: Feed, runner: Runner, share: tuple[int, int]) -> Iterator[Checked]:
        def from_start() -> Iterator[pa.Table]:
            return (feed.reader or Reader(feed.path, self.options).settle()).batches(
                self.batch_rows
            )

        state = feed.confirm()
        batches, first_row, number = Batches(from_start), 1, 0
        while True:
            raw = runner.step(batches.read)
            check_unchanged(feed.path, state)  # at the end too, or a file cut short would pass
            if raw is None:
                return
            if number % share[1] == share[0]:
                yield runner.step(validate, raw, feed.path, first_row, self.options, feed.received)
            first_row, number = first_row + raw.num_rows, number + 1

    def summary(self, tally: Tally) -> Summary:
        """The tally's figures, with the job's own."""
        own = {"level": self.level, "store": str(self.folder), "flow_run": self.who.flow_run}
        return tally.summary() | own


def correct(
    files: Sequence[str | Path],
    store: str | Path | None = None,
    *,
    file_options: Mapping[str, Any] | None = None,
    level: float | None = None,
    out: str | Path | None = None,
    amend: bool = False,
    reason: str | None = None,
    measured_at: str | None = None,
    batch_rows: int = readers.BATCH_ROWS,
    runner: Runner = DIRECT,
) -> Summary:
    """Correct the readings in each feed file, and commit them.

    `file_options` are those of `trueup.read_table`. `out` also gets the stored version of these
    readings, duplicates included. A job that was interrupted is finished by running it again.
    With `amend` and a `reason`, a reading that differs from the stored one replaces it.
    `measured_at` is the time of the readings in a file that has no time column.
    """
    if amend:
        with_reason(reason, None, "amend")
    elif reason is not None:
        raise InputError("--reason goes with --amend. Add --amend to replace stored readings.")
    who = Provenance(why=reason, flow_run=runner.flow_run)
    job = Job.of(store, file_options, level, batch_rows, who)
    if out is not None:
        check_output(out, job.folder, files)
    feeds: list[Feed] = []
    for path in files:
        if feeds:  # only the last keeps its reader, or memory would grow with the number of files
            feeds[-1] = replace(feeds[-1], reader=None)
        feeds.append(runner.step(survey, str(path), job.options, batch_rows, out is not None))
    for feed in feeds:
        feed.confirm()
    several = any(feed.has_several for feed in feeds)
    given = None
    if measured_at is not None:
        given = parse_time(measured_at, "--measured-at", job.options.timezone)
        if len(feeds) > 1 or not feeds[0].is_list:
            raise InputError("--measured-at is for one file that has no time column.")
    short = all(f.is_list for f in feeds) and sum(f.rows for f in feeds) <= lists.SHORT

    amended = 0
    results: list[dict[str, Any]] = []
    with ExitStack() as stack:
        if out is not None:
            columns = reduce(ExtraColumns.union, (f.extra_columns for f in feeds), ExtraColumns())
            columns = columns._replace(covariance=_covaried(job.folder, columns) if several else ())
            write = stack.enter_context(open_output(out, columns))
        opened = stack.enter_context(Store(job.folder))
        feeds = [feed.dated(opened, given, amend) for feed in feeds]
        timeline = opened.quick_timeline()
        joints = opened.joint_calibrations() if several else None
        tally = Tally(timeline, [notice for feed in feeds for notice in feed.notices])
        # Duplicates are given back as they were stored, perhaps under a revoked calibration.
        outdated = Outdated(opened) if short or out is not None else None
        for feed in feeds:
            done = job.run(opened, feed, timeline, joints, runner)
            for batch, rows, committed in tracked("Correcting", done, feed.rows, _size):
                tally.add(feed.path, batch, rows, committed)
                if amend:
                    amended += opened.amended_by(committed)
                if out is not None:
                    write(committed.stored())
                if short:
                    results += lists.results(opened, committed.stored())
                if outdated and committed.duplicates:
                    outdated.add(committed.stored())
                runner.log(f"{feed.path}: {committed.corrected} of {committed.rows} rows stored")
        stale = outdated.notices() if outdated else []

    summary: Summary = job.summary(tally) | ({"amended": amended} if amend else {})
    summary |= {"results": results} if short else {}
    summary["notices"] += stale
    runner.report(summary)
    return summary


def _size(done: tuple[Checked, pa.Table, Committed]) -> int:
    return len(done[0].rows) + len(done[0].rejected)


def _covaried(folder: Path, columns: ExtraColumns) -> list[str]:
    """The quantities that the store's calibrations compute together from these columns."""
    with Store(folder) as store:
        joints = [c.transform for c in store.timeline().calibrations]
    return sorted({n for j in joints if {*j.inputs} & {*columns.covariates} for n in j.outputs})
