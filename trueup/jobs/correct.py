"""The correction job: survey each file, then take it in batch by batch."""

import os
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from functools import reduce
from pathlib import Path

import pyarrow as pa

from trueup import readers
from trueup.correction.conformity import Assessor, Limits
from trueup.correction.timeline import Timeline
from trueup.errors import InputError
from trueup.jobs import Folder, Job, intake, sample_lists
from trueup.jobs.exports import check_output, open_output
from trueup.jobs.input_files import Batches, as_input, as_read, read_options
from trueup.jobs.intake import CommitOptions, Receipt, take_in, validate
from trueup.jobs.tally import Corrected, Tally
from trueup.options import ReadOptions
from trueup.progress import tracked
from trueup.readers.names import uncertainties_of
from trueup.readers.reader import Reader
from trueup.readers.source import FileState, changed, check_unchanged, state_of
from trueup.schemas.columns import named
from trueup.schemas.extras import ExtraColumns
from trueup.schemas.screen import Checked
from trueup.settings.file import load_settings, store_folder
from trueup.store import Input, Provenance, Store
from trueup.store.changes import qc
from trueup.store.inputs import date_of
from trueup.store.live import Answers
from trueup.times import parse_time
from trueup.writers.table_writer import TableWriter

#: Batches are made larger only while they have at most these bytes, and a file has this many.
_LARGE_BYTES, _FEWEST_BATCHES = 24 << 20, 4


@dataclass(frozen=True)
class FeedFile:
    """A file of readings, and how to read it. `name` is its path as the user gave it."""

    name: str
    path: str
    options: ReadOptions
    #: None leaves it to the survey.
    batch_rows: int | None = readers.BATCH_ROWS
    #: Whether the survey is to check every batch, to learn all the columns that an output needs.
    every_batch: bool = False


@dataclass(frozen=True)
class Surveyed:
    """A file that has been read through once and found usable."""

    file: FeedFile
    input: Input
    extra_columns: ExtraColumns
    notices: tuple[str, ...]
    rows: int
    #: Its state when it was read through.
    state: FileState
    #: Whether it has no time column, so that it must be `dated` before it is corrected.
    is_list: bool
    batch_rows: int
    #: Saves detecting the file's format again. It holds some rows, and stays in its process.
    reader: Reader | None = None

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"reader": None}

    def dated(self, store: Store, given: datetime | None = None, amend: bool = False) -> "Surveyed":
        """With a time for its readings, if they have none: see `sample_lists.give_time`."""
        if not self.is_list:
            return self
        source, notices = sample_lists.give_time(store, self.file.path, self.input, given, amend)
        notices += sample_lists.unapplied_factors(self.file.path, self.extra_columns)
        return replace(self, input=source, notices=(*self.notices, *notices))

    def with_unread_uncertainties(self, store: Store) -> "Surveyed":
        """With a notice for each column that looks like a covariate's uncertainty, and is lost."""
        numbers, words = self.extra_columns.covariates, self.extra_columns.labels
        unread = [
            (name, column)
            for name in numbers
            for column in uncertainties_of(name, dict.fromkeys([*numbers, *words]))
            if column != f"u_{name}" or column in words
        ]
        used = {name for each in store.calibrations() for name in each.covariates} if unread else ()
        notices = [
            f"{self.file.path}: the results leave out the uncertainty in {column!r}"
            f"{' wherever it is text' * (column == f'u_{name}')}. That of the covariate {name} "
            f"counts only as a standard uncertainty, in plain numbers, in a column 'u_{name}'."
            for name, column in unread
            if name in used
        ]
        return replace(self, notices=(*self.notices, *notices))

    def confirm(self) -> FileState:
        """The file's present state, if its content is still what was read through."""
        state = state_of(path := self.file.path)
        # A worker may have a copy of the file, with times of its own.
        if state != self.state and readers.describe(path).sha256 != self.input.sha256:
            raise changed(path)
        return state


def survey(file: FeedFile) -> Surveyed:
    """Read a file to its end, so that a bad table is refused before any of it is committed.

    Only the first batch's content can refuse a table.
    """
    state = state_of(path := file.path)
    reader = Reader(path, file.options).settle()
    with ThreadPoolExecutor(1) as beside:
        hashed = beside.submit(readers.describe, path)
        columns, rows, is_list = ExtraColumns(), 0, False
        usual, size = file.batch_rows or readers.BATCH_ROWS, 0
        for raw in reader.batches(usual):
            is_list = "timestamp" not in raw.column_names
            size = max(size, raw.nbytes)
            if file.every_batch or not rows:
                checked = validate(raw, path, rows + 1, file.options, datetime.now(UTC))
                columns = columns.union(ExtraColumns.of(checked.rows))
            rows += raw.num_rows
        source = as_read(hashed.result(), reader)
    check_unchanged(path, state)
    # A row of several readings becomes several rows, so its size says too little.
    fixed = file.batch_rows or is_list or named("reading", columns.covariates)
    batch_rows = usual if fixed else _large_batch(rows, size)
    found = as_input(source), columns, source.notices, rows, state, is_list, batch_rows
    return Surveyed(file, *found, reader)


def _large_batch(rows: int, size: int) -> int:
    """The rows of one commit, for a file of so many rows whose usual batch has `size` bytes.

    Each commit costs time for each of its files and channels, and memory for each of its rows.
    """
    usual = readers.BATCH_ROWS
    return usual * max(1, min(rows // (usual * _FEWEST_BATCHES), _LARGE_BYTES // max(size, 1), 4))


def read(batches: Batches) -> pa.Table | None:
    """A file's next batch, or None after the last."""
    return batches.read()


class Steps(intake.Steps):
    """The job's steps, as plain calls."""

    survey = staticmethod(survey)
    read = staticmethod(read)


def checked_batches(
    surveyed: Surveyed, steps: type[Steps] = Steps, first: int = 0, stride: int = 1
) -> Iterator[Checked]:
    """Read and validate a file's batches: all, or every `stride`-th from number `first` on."""
    file, state = surveyed.file, surveyed.confirm()

    def from_start() -> Iterator[pa.Table]:
        reader = surveyed.reader or Reader(file.path, file.options).settle()
        return reader.batches(surveyed.batch_rows)

    received = date_of(surveyed.input) if surveyed.is_list else datetime.now(UTC)
    batches, first_row, number = Batches(from_start), 1, 0
    while True:
        raw = steps.read(batches)
        check_unchanged(file.path, state)  # at the end too, or a file cut short would pass
        if raw is None:
            return
        if number % stride == first:
            yield steps.validate(raw, file.path, first_row, file.options, received)
        first_row, number = first_row + raw.num_rows, number + 1


@dataclass(frozen=True)
class Share:
    """A unit of the job's work: every `stride`-th batch of some files, from number `first` on."""

    folder: Path
    files: Sequence[Surveyed]
    terms: CommitOptions
    first: int = 0
    stride: int = 1
    #: The output file with its extra columns, and whether the summary lists every result.
    out: tuple[str | Path, ExtraColumns] | None = None
    with_results: bool = False
    limits: Limits | None = None


@dataclass(frozen=True)
class CorrectionPlan:
    """The shares of each round can run side by side. Rounds take turns."""

    job: "Correct"
    whole: Share
    rounds: list[list[Share]]
    #: The number of the store's last event before the job.
    start: int

    def merge(self, tallies: Sequence[Sequence[Tally]], shared: bool = False) -> Corrected:
        """Sum up each round's tallies. If workers `shared` them, the ledger checks the counts."""
        whole, job = self.whole, self.job
        tally = Tally(notices=dict.fromkeys(n for each in whole.files for n in each.notices))
        for shares in tallies:
            tally.absorb(shares)
        if tally.conflicts and any(len(shares) > 1 for shares in self.rounds):
            tally.last_notices.append(
                "Of two conflicting rows far apart in one file, the one that a worker committed "
                "first stands, which may be the later row."
            )
        with Store(whole.folder, create=False) as store:
            tally.last_notices += qc.keep_current(store.storage, Provenance(flow_run=job.flow_run))
            if shared and job.flow_run:
                tally.recount(store, job.flow_run, self.start)
            with store.storage.reading() as db:
                timeline = store.registry.outline(db) if tally.uncalibrated else Timeline(())
            summary = tally.summary(timeline, whole.terms.level, whole.folder, job.flow_run)
        return replace(
            summary,
            amended=tally.amended if job.amend else None,
            results=tally.results if whole.with_results else None,
            conformity=tally.conformity[0] if tally.conformity else None,
        )


@dataclass(frozen=True)
class Correct(Job[Corrected]):
    """Correct the readings in each file, and commit them.

    `file_options` are those of `trueup.read_table`. `out` also gets the stored version of these
    readings, duplicates included. A job that was interrupted is finished by running it again.
    With `amend` and a `reason`, a reading that differs from the stored one replaces it.
    `measured_at` is the time of the readings in a file that has no time column. Each `batch_rows`
    rows are one commit. With None, a long file of small rows has commits of up to four times the
    default, which is quicker. `limits` and `guard` give the results verdicts, which are not stored.
    """

    name = "correct"
    shared = True

    files: Sequence[str | Path]
    store: Folder = None
    file_options: Mapping[str, object] | None = None
    level: float | None = None
    out: str | Path | None = None
    amend: bool = False
    reason: str | None = None
    batch_rows: int | None = readers.BATCH_ROWS
    measured_at: str | None = None
    limits: str | None = None
    guard: str | None = None

    def run(self, steps: type[Steps] = Steps) -> Corrected:
        plan = self.plan([survey_share(files, steps) for files in self.surveys()])
        return plan.merge([[correct_share(one, steps) for one in each] for each in plan.rounds])

    @property
    def keeps_order(self) -> bool:
        """An output and an amendment depend on the order of rows, which only one process keeps."""
        return self.amend or (self.out, self.measured_at, self.limits) != (None, None, None)

    def surveys(self, workers: int = 0) -> list[list[FeedFile]]:
        """Check the options, and share the files to be surveyed among the workers, if any."""
        self._terms()
        Limits.if_given(self.limits, self.guard)
        if self.batch_rows is not None and self.batch_rows < 1:
            raise InputError(f"batch_rows is {self.batch_rows}. Give a number of rows, 1 or more.")
        options = read_options(self.file_options, load_settings(self.store), "feed")
        if self.out is not None:
            check_output(self.out, store_folder(self.store), self.files)
            TableWriter(self.out).check()
        batch_rows = self.batch_rows or (readers.BATCH_ROWS if workers else None)
        how = options, batch_rows, self.out is not None
        files = [
            # A worker has a current folder of its own.
            FeedFile(name, os.path.abspath(name) if workers else name, *how)
            for name in map(str, self.files)
        ]
        # Not a share for each file: Prefect sends the flow's parameters, every name, with each.
        size = max(1, -(-len(files) // max(workers, 1)))
        return [files[k : k + size] for k in range(0, len(files), size)]

    def plan(self, surveys: Sequence[Sequence[Surveyed]], workers: int = 0) -> CorrectionPlan:
        """Date the files that have no times, and share the batches among the workers, if any."""
        folder, files = store_folder(self.store), [each for some in surveys for each in some]
        for each in files:
            each.confirm()
        given = None
        if self.measured_at is not None:
            options = read_options(self.file_options, load_settings(folder))
            given = parse_time(self.measured_at, "--measured-at", options.timezone)
            if len(files) > 1 or not files[0].is_list:
                raise InputError("--measured-at is for one file that has no time column.")
        out = None
        if self.out is not None:
            out = self.out, _output_columns(folder, files)
        with Store(folder) as store:
            start, files = store.head()[0], [f.dated(store, given, self.amend) for f in files]
            files = [each.with_unread_uncertainties(store) for each in files]
        short = all(f.is_list for f in files) and sum(f.rows for f in files) <= sample_lists.SHORT
        limits = Limits.if_given(self.limits, self.guard)
        whole = Share(folder, files, self._terms(), out=out, with_results=short, limits=limits)
        if not workers:
            return CorrectionPlan(self, whole, [[whole]], start)
        # Files take turns, so that of two files' readings the earlier file's stands.
        remote = replace(whole, folder=folder.absolute(), stride=workers)
        rounds = [[replace(remote, files=[f], first=k) for k in range(workers)] for f in files]
        return CorrectionPlan(self, whole, rounds, start)

    def _terms(self) -> CommitOptions:
        who = Provenance(flow_run=self.flow_run)
        if self.amend:
            who = who.because(self.reason, "amend readings")
        elif self.reason is not None:
            raise InputError("--reason goes with --amend. Add --amend to replace stored readings.")
        settings = load_settings(self.store)
        level = settings.level if self.level is None else self.level
        if not 0 < level < 1:
            raise InputError(
                f"--level {level:g}: give a probability between 0 and 1, such as 0.95."
            )
        return CommitOptions(level, who, self.amend, settings.limits)


def survey_share(files: Sequence[FeedFile], steps: type[Steps] = Steps) -> list[Surveyed]:
    """Survey some of the files."""
    found: list[Surveyed] = []
    for file in files:
        if found:  # only the last keeps its reader, or memory would grow with the number of files
            found[-1] = replace(found[-1], reader=None)
        found.append(steps.survey(file))
    return found


def correct_share(share: Share, steps: type[Steps] = Steps) -> Tally:
    """Correct and commit a share of the batches."""
    tally, assess = Tally(), Assessor(share.limits)
    with ExitStack() as stack:
        write = (
            stack.enter_context(open_output(*share.out, Assessor(share.limits)))
            if share.out
            else None
        )
        store = stack.enter_context(Store(share.folder))
        # Duplicates are given back as they were stored, perhaps under a revoked calibration.
        view = store.view() if write or share.with_results or share.limits else None
        outdated = view.outdated() if view else None
        limits = store.registry.detection_limits
        answers = Answers(store.storage, limits, load_settings(share.folder))
        terms = replace(share.terms, any_order=outdated is None)
        for each in share.files:
            batches = checked_batches(each, steps, share.first, share.stride)
            receipts = take_in(store, batches, each.input, terms, steps)
            for receipt in tracked("Correcting", receipts, each.rows, _size):
                tally.add(each.file.name, receipt, store.calibration)
                if view and outdated:
                    stored = answers.marked(receipt.committed.stored())
                    if write:
                        write(stored)
                    stored = assess(stored)
                    if share.with_results:
                        tally.results += sample_lists.results(stored)
                    if receipt.committed.duplicates:
                        outdated.add(stored)
                    del stored
                del receipt  # or it would be held while the next batches are made
        tally.last_notices = outdated.notices() if outdated else []
    tally.conformity = [found] if (found := assess.summary()) else []
    return tally


def _size(receipt: Receipt) -> int:
    return len(receipt.batch.rows) + len(receipt.batch.rejected)


def _output_columns(folder: Path, files: Sequence[Surveyed]) -> ExtraColumns:
    """The extra columns of these files' readings, once they are corrected."""
    columns = reduce(ExtraColumns.union, (each.extra_columns for each in files), ExtraColumns())
    undated = (replace(each, is_list=False) for each in files)  # their times do not matter here
    columns = columns.with_roles(batch.rows for each in undated for batch in checked_batches(each))
    if not named("reading", columns.covariates):
        return columns
    with Store(folder) as store:
        joints = [each.transform for each in store.calibrations()]
    together = {n for j in joints if {*j.inputs} & {*columns.covariates} for n in j.outputs}
    return columns._replace(covariance=sorted(together))
