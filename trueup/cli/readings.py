"""The commands that store readings, and that put stored ones right."""

import sys
from typing import TYPE_CHECKING, Annotated

import typer

from trueup.cli.console import (
    count,
    print_json,
    print_results,
    print_table,
    say,
    show_flags,
    show_verdicts,
    tell,
    tell_warnings,
)
from trueup.cli.options import (
    TABLE_FILES,
    AnyReason,
    AsJson,
    Direct,
    DryRun,
    End,
    Files,
    Guard,
    Level,
    Limits,
    OnlyInstrument,
    OnlyQuantity,
    Reason,
    Start,
    StoreFolder,
    Timezone,
    check_one_use_of_stdout,
    option,
    with_file_options,
)

if TYPE_CHECKING:
    from trueup.jobs.sample_lists import Result
    from trueup.store.changes.reprocess import ChannelChange


@with_file_options
def correct(
    files: Files,
    *,
    out: Annotated[
        str | None,
        option("--out", "FILE", f"Also write these readings to {TABLE_FILES}"),
    ] = None,
    level: Level = None,
    limits: Limits = None,
    guard: Guard = None,
    amend: Annotated[
        bool, option("--amend", None, "Replace stored readings that differ. Needs --reason.")
    ] = False,
    reason: AnyReason = None,
    measured_at: Annotated[
        str | None,
        option("--measured-at", "TIME", "For a file with no times. Default: its first receipt."),
    ] = None,
    file_options: dict[str, object],
    store: StoreFolder = None,
    as_json: AsJson = False,
    direct: Direct = False,
) -> None:
    """Correct readings, each with its variance, and store them.

    A feed has the column reading, and may have timestamp, instrument_id, quantity and covariates.
    Each reading takes the calibration in force at its own time. Sending a file again is safe.

    \b
    Examples:
      trueup correct readings.csv --out corrected.csv
      trueup correct logger.csv --instrument co-1 --timezone Europe/Rome
      trueup correct 2026/*.parquet --level 0.99 --json
      trueup correct readings.csv --limits :8 --guard 1U --out verdicts.csv
    """
    from trueup.flows.launch import run_job
    from trueup.jobs.correct import Correct

    check_one_use_of_stdout(out, as_json)
    job = Correct(
        files, store, file_options, level, out, amend, reason, None, measured_at, limits, guard
    )
    summary = run_job(job, direct)
    if as_json:
        print_json(summary)
    else:
        show = tell if out == "-" else say
        if summary.results and out != "-":
            _show_results(summary.results, summary.level)
        show(
            f"{count(summary.rows, 'row')}: {summary.corrected:,} stored, "
            f"{count(summary.duplicates, 'duplicate')}, {summary.quarantined:,} quarantined."
        )
        if summary.amended is not None:
            show(f"Replaced {count(summary.amended, 'reading')}; old versions stay in history/.")
        if flags := show_flags(summary.flags):
            reasons = ", ".join(f"{n:,} {name}" for name, n in summary.reasons.items())
            show(f"Flags: {flags}." + (f" Reasons: {reasons}." if reasons else ""))
        show_verdicts(summary.conformity, show)
        for path in summary.quarantine_files:
            show(f"Quarantined rows, with their causes: {path}")
        if out not in (None, "-"):
            show(f"Wrote {out}.")
    tell_warnings(summary)


def _show_results(rows: list["Result"], level: float) -> None:
    """A short list's values, each with its standard uncertainty and interval."""
    several = len({(row.instrument_id, row.quantity) for row in rows}) > 1
    table = []
    for row in rows:
        names = [row.reading_id, *row.labels.values()]
        names += [f"{row.instrument_id}/{row.quantity}"] if several else []
        reading = "-" if row.reading is None else f"{row.reading:.10g}"
        notes = row.reasons.replace("below_detection_limit", "below the detection limit")
        table.append(([" ".join(names), reading], vars(row), notes.replace(",", ", ")))
    print_results(["sample", "reading", "corrected"], table, level)


def stream(
    instrument: Annotated[
        str | None, option("--instrument", "ID", "The instrument of lines that name none.")
    ] = None,
    quantity: Annotated[
        str | None, option("--quantity", "NAME", "The quantity of lines that name none.")
    ] = None,
    reading: Annotated[
        list[str] | None,
        option("--reading", "KEY", "The key or column of readings, or QUANTITY=KEY. Repeatable."),
    ] = None,
    missing: Annotated[
        list[str] | None, option("--missing", "VALUE", "A value that means missing. Repeatable.")
    ] = None,
    timezone: Timezone = None,
    store: StoreFolder = None,
) -> None:
    """Correct JSON lines or CSV from stdin to stdout, line by line.

    Each line is answered as soon as it is stored. A bad line is quarantined, and answered with
    its error.

    \b
    Examples:
      tail -f logger.jsonl | trueup stream --instrument co-1
      trueup stream --reading pm25=PM25 --reading NO2 --missing -999 < wide.jsonl
      echo 12.5 | trueup stream
    """
    from trueup.feeds import stdin
    from trueup.feeds.loop import Loop
    from trueup.feeds.wide import Wide
    from trueup.settings.file import load_settings
    from trueup.store import Provenance, Store
    from trueup.store.changes import qc
    from trueup.times import find_zone

    settings = load_settings(store)
    if timezone is not None:
        find_zone(timezone)
        settings = settings.model_copy(update={"timezone": timezone})
    wide = Wide(reading, missing)
    with Store(store) as opened:
        loop = Loop(opened, settings)
        loop.notices.tell = lambda notice: tell(f"Note: {notice}")
        counts = stdin.stream(loop, sys.stdin.buffer, sys.stdout, wide, instrument, quantity)
        for notice in qc.keep_current(opened.storage, Provenance()):
            loop.notices.tell(notice)
    tell(
        f"{count(counts['rows'], 'row')}: {counts['corrected']:,} stored, "
        f"{counts['duplicates']:,} duplicates, {counts['quarantined']:,} quarantined."
    )


def reprocess(
    dry_run: DryRun = False,
    interpolate: Annotated[
        bool, option("--interpolate", None, "Move steadily from each calibration to the next.")
    ] = False,
    instrument: OnlyInstrument = None,
    reason: AnyReason = None,
    store: StoreFolder = None,
    as_json: AsJson = False,
    direct: Direct = False,
) -> None:
    """Correct again the readings whose calibration has changed.

    The old versions stay in history/. If it is interrupted, run it again.

    \b
    Examples:
      trueup reprocess --dry-run
      trueup reprocess --interpolate --instrument co-1
    """
    from trueup.flows.launch import run_job
    from trueup.jobs.reprocess import Reprocess

    summary = run_job(Reprocess(store, instrument, interpolate, dry_run, reason), direct)
    if as_json:
        print_json(summary)
    else:
        if summary.channels:
            header = ["channel", "readings", "gain a value", "lose it"]
            header += ["mean change", "largest", "largest/u"]
            print_table(header, map(_change_cells, summary.channels))
        if made := summary.interpolations:
            say(f"{'Would publish' if dry_run else 'Published'} {count(made, 'interpolation')}.")
        if summary.files:
            what = f"{count(summary.readings, 'reading')} in {count(summary.files, 'file')}"
            say(f"Would reprocess {what}." if dry_run else f"Reprocessed {what}.")
        else:
            say("Nothing to reprocess.")
    for notice in summary.notices:
        tell(f"Note: {notice}")


def _change_cells(channel: "ChannelChange") -> list[str]:
    sizes = channel.mean_change, channel.max_change, channel.max_in_uncertainties
    return [
        f"{channel.instrument_id}/{channel.quantity}",
        *(f"{n:,}" for n in (channel.readings, channel.gained, channel.lost)),
        *("-" if size is None else f"{size:.3g}" for size in sizes),
    ]


def retract(
    input: Annotated[
        str | None,
        typer.Argument(metavar="[INPUT]", help="A file's path, its name, or its hash's start."),
    ] = None,
    *,
    reason: Reason,
    instrument: OnlyInstrument = None,
    quantity: OnlyQuantity = None,
    start: Start = None,
    end: End = None,
    timezone: Timezone = None,
    dry_run: DryRun = False,
    store: StoreFolder = None,
    as_json: AsJson = False,
) -> None:
    """Withdraw the readings that came from one input, or an instrument's over a period.

    They stay in history/, and can then be loaded again.

    \b
    Examples:
      trueup retract logger.csv --reason "loaded in the wrong zone"
      trueup retract --instrument co-1 --start 2026-03-02 --end 2026-03-04 --reason "on the bench"
    """
    from trueup.settings.file import load_settings
    from trueup.store import Provenance, Store
    from trueup.store.changes import qc
    from trueup.store.changes.retract import retract
    from trueup.store.journal import some
    from trueup.store.view import select
    from trueup.times import parse_span

    since, until = parse_span(start, end, timezone or load_settings(store).timezone)
    with Store(store, create=False) as opened:
        only = select(instrument, quantity, since, until)
        summary = retract(opened.storage, input, only, reason, Provenance(), dry_run)
        for notice in qc.keep_current(opened.storage, Provenance()) if summary.event else ():
            tell(f"Note: {notice}")
    name = f"{summary.input} ({summary.sha256[:16]})" if summary.sha256 else instrument
    readings = f"{count(summary.retracted, 'reading')} of {name}"
    if as_json:
        print_json(summary)
    elif not summary.retracted:
        among = " among those selected" if instrument or quantity or start or end else ""
        say(f"No current reading comes from {name}{among}. Nothing was changed.")
    else:
        say(f"Would retract {readings}." if dry_run else f"Retracted {readings}; kept in history/.")
    if input is None:
        tell("Note: a file that has these readings brings them back. `trueup flag` lasts.")
    if ids := summary.reference_of:
        tell(
            f"Warning: these readings were a reference of {count(len(ids), 'calibration')}"
            f": {some(ids, '')}. Retracting changes no calibration. If the readings were wrong, "
            "calibrate again with --replaces ID, or revoke."
        )
