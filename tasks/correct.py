"""The correction job: read, validate, correct, commit, one batch at a time."""

from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from dataclasses import dataclass
from datetime import UTC, datetime
from functools import partial, reduce
from pathlib import Path
from typing import Any

import pyarrow as pa

from trueup import readers
from trueup.correction.feed import correct_feed
from trueup.correction.joint import JointCalibration
from trueup.correction.spread import spread
from trueup.correction.timeline import Timeline
from trueup.errors import InputError
from trueup.progress import tracked
from trueup.schemas.checked import Checked
from trueup.schemas.corrected import ExtraColumns, check_corrected
from trueup.schemas.feed import check_feed
from trueup.schemas.several import named
from trueup.settings.file import load_settings, store_folder
from trueup.store import Committed, Input, Provenance, Store
from trueup.store.changes.prepared import Prepared, prepare
from trueup.store.revisions import with_reason
from trueup.tasks.output import check_output, open_output
from trueup.tasks.overlapping import overlapped
from trueup.tasks.reading import Batches, read_options
from trueup.tasks.runner import DIRECT, Runner, Summary
from trueup.tasks.tally import Tally


@dataclass(frozen=True)
class Feed:
    """A feed file that has been read through once and found usable."""

    path: str
    input: Input
    extra_columns: ExtraColumns
    notices: tuple[str, ...] = ()
    rows: int | None = None


def survey(path: str, options: readers.ReadOptions, batch_rows: int, every: bool = True) -> Feed:
    """Read a feed to its end, so that a bad table is refused before any of it is committed.

    Only the first batch's content can refuse a table. With `every`, the others are checked too,
    to learn all the columns that an output needs.
    """
    with ThreadPoolExecutor(1) as beside:
        described = beside.submit(readers.describe, path, options)
        columns, first_row = ExtraColumns(), 1
        for raw in readers.read_batches(path, options, batch_rows):
            if every or first_row == 1:
                rows = validate(raw, path, first_row, options, datetime.now(UTC)).rows
                columns = columns.union(ExtraColumns.of(rows))
            first_row += raw.num_rows
        source = described.result()
    return Feed(
        path,
        Input(source.name, source.sha256, source.details),
        columns,
        source.notices,
        first_row - 1,
    )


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
    store: Store,
    rows: pa.Table | Prepared,
    batch: Checked,
    feed: Feed,
    flow_run: str | None,
    level: float,
    amending: str | None = None,
) -> Committed:
    """Store a batch as one ledger event. Readings that are already stored change nothing.

    Given a reason for `amending`, readings that differ replace those that are stored.
    """
    provenance = Provenance(why=amending, flow_run=flow_run)
    unspread = batch.rows if batch.inputs else None
    put = store.amend if amending else store.commit
    return put(rows, batch.rejected, feed.input, provenance, level, unspread)


def correct(
    files: Sequence[str | Path],
    store: str | Path | None = None,
    *,
    file_options: Mapping[str, Any] | None = None,
    level: float | None = None,
    out: str | Path | None = None,
    amend: bool = False,
    reason: str | None = None,
    batch_rows: int = readers.BATCH_ROWS,
    runner: Runner = DIRECT,
) -> Summary:
    """Correct the readings in each feed file, and commit them.

    `file_options` are those of `trueup.read_table`. `out` also gets the stored version of these
    readings, duplicates included. A job that was interrupted is finished by running it again.
    With `amend` and a `reason`, a reading that differs from the stored one replaces it.
    """
    if amend:
        with_reason(reason, None, "amend")
    elif reason is not None:
        raise InputError("--reason goes with --amend. Add --amend to replace stored readings.")
    folder = store_folder(store)
    settings = load_settings(folder)
    options = read_options(file_options, settings, "feed")
    level = settings.level if level is None else level
    if not 0 < level < 1:
        raise InputError(f"--level {level:g}: give a probability between 0 and 1, such as 0.95.")
    if out is not None:
        check_output(out, folder, files)
    feeds = [runner.step(survey, str(path), options, batch_rows, out is not None) for path in files]
    columns = reduce(ExtraColumns.union, (feed.extra_columns for feed in feeds), ExtraColumns())

    amended = 0
    with ExitStack() as stack:
        several = any(named("reading", feed.extra_columns.covariates) for feed in feeds)
        if out is not None:
            columns = columns._replace(covariance=_covaried(folder, columns) if several else ())
            write = stack.enter_context(open_output(out, columns))
        opened = stack.enter_context(Store(folder))
        timeline = opened.quick_timeline()
        joints = opened.joint_calibrations() if several else None
        tally = Tally(timeline, [notice for feed in feeds for notice in feed.notices])

        def work(feed: Feed, batch: Checked) -> tuple[Checked, Prepared]:
            rows = runner.step(correct_batch, batch, timeline, level, joints)
            return batch, prepare(rows, feed.input)

        for feed in feeds:
            received = opened.received_at(feed.input.sha256)
            batches = checked_batches(feed.path, options, received, batch_rows, runner)
            ready = overlapped(partial(work, feed), batches)
            for batch, rows in tracked("Correcting", ready, feed.rows, _size):
                committed = runner.step(
                    commit, opened, rows, batch, feed, runner.flow_run, level, reason
                )
                tally.add(feed.path, batch, rows.batch, committed)
                if amend:
                    amended += opened.amended_by(committed)
                if out is not None:
                    write(committed.stored())
                runner.log(f"{feed.path}: {committed.corrected} of {committed.rows} rows stored")

    summary = tally.summary() | {"level": level, "store": str(folder), "flow_run": runner.flow_run}
    if amend:
        summary["amended"] = amended
    runner.report(summary)
    return summary


def _size(ready: tuple[Checked, Prepared]) -> int:
    return len(ready[0].rows) + len(ready[0].rejected)


def _covaried(folder: Path, columns: ExtraColumns) -> list[str]:
    """The quantities that the store's calibrations compute together from these columns."""
    with Store(folder) as store:
        joints = [c.joint for c in store.timeline().calibrations if isinstance(c, JointCalibration)]
    return sorted({n for j in joints if {*j.inputs} & {*columns.covariates} for n in j.outputs})


def checked_batches(
    path: str,
    options: readers.ReadOptions,
    received: datetime,
    batch_rows: int,
    runner: Runner,
    share: tuple[int, int] = (0, 1),
) -> Iterator[Checked]:
    """The file's batches; with `share` (k, n), only every n-th from the k-th on."""
    batches = Batches(path, options, batch_rows)
    first_row, number = 1, 0
    while (raw := runner.step(batches.read)) is not None:
        if number % share[1] == share[0]:
            yield runner.step(validate, raw, path, first_row, options, received)
        first_row, number = first_row + raw.num_rows, number + 1
