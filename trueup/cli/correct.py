"""``trueup correct``."""

import math
from typing import Annotated, Any

from trueup.cli.console import (
    count,
    print_json,
    print_table,
    say,
    show_flags,
    tell,
    tell_warnings,
)
from trueup.cli.options import (
    TABLE_FILES,
    AnyReason,
    AsJson,
    Direct,
    Files,
    Level,
    StoreFolder,
    check_one_use_of_stdout,
    option,
    with_file_options,
)


@with_file_options
def correct(
    files: Files,
    *,
    out: Annotated[
        str | None,
        option("--out", "FILE", f"Also write these readings to {TABLE_FILES}"),
    ] = None,
    level: Level = None,
    amend: Annotated[
        bool, option("--amend", None, "Replace stored readings that differ. Needs --reason.")
    ] = False,
    reason: AnyReason = None,
    measured_at: Annotated[
        str | None,
        option("--measured-at", "TIME", "For a file with no times. Default: its first receipt."),
    ] = None,
    file_options: dict[str, Any],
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
    """
    from trueup.flows.launch import run_job

    check_one_use_of_stdout(out, as_json)
    summary = run_job(
        "correct",
        direct=direct,
        files=files,
        store=store,
        file_options=file_options,
        level=level,
        out=out,
        amend=amend,
        reason=reason,
        measured_at=measured_at,
    )
    if as_json:
        print_json(summary)
    else:
        show = tell if out == "-" else say
        if summary.get("results") and out != "-":
            _show_results(summary["results"], summary["level"])
        show(
            f"{count(summary['rows'], 'row')}: {summary['corrected']:,} stored, "
            f"{count(summary['duplicates'], 'duplicate')}, {summary['quarantined']:,} quarantined."
        )
        if amend:
            show(f"Replaced {count(summary['amended'], 'reading')}; old versions stay in history/.")
        if flags := show_flags(summary["flags"]):
            reasons = ", ".join(f"{n:,} {name}" for name, n in summary["reasons"].items())
            show(f"Flags: {flags}." + (f" Reasons: {reasons}." if reasons else ""))
        for path in summary["quarantine_files"]:
            show(f"Quarantined rows, with their causes: {path}")
        if out not in (None, "-"):
            show(f"Wrote {out}.")
    tell_warnings(summary)


def _show_results(rows: list[dict[str, Any]], level: float) -> None:
    """A short list's values, each with its standard uncertainty and interval."""
    from trueup.reports.notation import rounded

    several = len({(row["instrument_id"], row["quantity"]) for row in rows}) > 1
    table = []
    for row in rows:
        names = [row["reading_id"], *row["labels"].values()]
        names += [f"{row['instrument_id']}/{row['quantity']}"] if several else []
        figures = ["-"] * 3
        if row["corrected"] is not None:
            u = math.sqrt(row["variance"])
            value = f"{rounded(row['corrected'], u)} {row['corrected_unit'] or ''}".strip()
            ends = [rounded(row[end], u).replace("–", "∞") for end in ("lower", "upper")]
            figures = [value, rounded(u, u), " to ".join(ends).replace("∞ to", "-∞ to")]
        notes = [row["reasons"], "below the detection limit" * row["below_detection_limit"]]
        reading = "-" if row["reading"] is None else f"{row['reading']:.10g}"
        table.append([" ".join(names), reading, *figures, ", ".join(filter(None, notes))])
    print_table(["sample", "reading", "corrected", "u", f"{level * 100:g}% interval", ""], table)
