"""The command that computes a formula of corrected values."""

from typing import TYPE_CHECKING, Annotated

import typer

from trueup.cli.audit import show_sources
from trueup.cli.console import (
    count,
    print_json,
    print_results,
    say,
    show_flags,
    show_time,
    show_verdicts,
    tell,
)
from trueup.cli.options import (
    TABLE_FILES,
    AsJson,
    AsOf,
    End,
    Guard,
    Level,
    Limits,
    Start,
    StoreFolder,
    Timezone,
    check_one_use_of_stdout,
    option,
)
from trueup.cli.results import tell_state
from trueup.errors import InputError

if TYPE_CHECKING:
    from trueup.jobs.derive import Derived


def derive(
    formula: Annotated[
        str,
        typer.Argument(metavar="FORMULA", help='Such as "d = q - p", or a name in trueup.toml.'),
    ],
    input: Annotated[
        list[str] | None,
        option("--input", "NAME=SOURCE", "What a name stands for: see above. Repeatable."),
    ] = None,
    out: Annotated[str | None, option("--out", "FILE", f"Where to write: {TABLE_FILES}")] = None,
    lists: Annotated[
        list[str] | None,
        option("--list", "FILE", "Only this list of samples, and its own blank. Repeatable."),
    ] = None,
    by: Annotated[
        list[str] | None,
        option("--by", "COLUMN", "Pair samples by this column, or by reading_id. Repeatable."),
    ] = None,
    every: Annotated[
        str | None, option("--every", "PERIOD", "Pair the means over this period, such as 1h.")
    ] = None,
    include_suspect: Annotated[
        bool, option("--include-suspect", None, "Use readings flagged suspect in those means too.")
    ] = False,
    unit: Annotated[
        str | None, option("--unit", "UNIT", "The results' unit. It converts nothing.")
    ] = None,
    budget: Annotated[
        bool, option("--budget", None, "List each result's sources of uncertainty, with U and k.")
    ] = False,
    start: Start = None,
    end: End = None,
    as_of: AsOf = None,
    timezone: Timezone = None,
    level: Level = None,
    limits: Limits = None,
    guard: Guard = None,
    store: StoreFolder = None,
    as_json: AsJson = False,
) -> None:
    """Compute a formula of corrected values, with the errors that they share.

    Channels pair by equal times, unless --by or --every is given. Nothing is stored.

    \b
    An input is one of:
      p=INSTRUMENT, p=INSTRUMENT/QUANTITY   a channel; 'p=INSTRUMENT in K' converts it
      b=INSTRUMENT@COLUMN=VALUE             one sample for every row, such as a blank
      f=column:NAME                         each row's own cell, with its u_NAME
      k=2.5+-0.1                            a constant, with its standard uncertainty
      k=10+-0.04,rectangular                or with a tolerance; k=2 for an expanded one

    \b
    Examples:
      trueup derive "d = q - p" --input p=co-1 --input q=site-4 --every 1d --out d.csv
      trueup derive "c = k * (s - b)" --input s=icp-1 --input b=icp-1@sample=S-100 --input k=10+-1%
    """
    from trueup.correction import conformity
    from trueup.jobs.derive import derive as job

    check_one_use_of_stdout(out, as_json)
    if budget and out == "-":
        raise InputError("--out - and --budget both need standard output. Give --out a file name.")
    summary = job(
        formula,
        _inputs(input or []),
        out,
        store,
        start=start,
        end=end,
        lists=lists,
        by=by,
        every=every,
        unit=unit,
        timezone=timezone,
        include_suspect=include_suspect,
        level=level,
        as_of=as_of,
        limits=conformity.Limits.if_given(limits, guard),
        budgets=budget,
    )
    if as_json:
        print_json(summary)
    elif summary.results and out != "-":
        _show(summary)
    where = "" if out is None else f", written to {'stdout' if out == '-' else out}"
    flags = f" Flags: {show_flags(summary.flags)}." if summary.rows else ""
    tell(f"{count(summary.rows, 'result')}{where}.{flags}")
    show_verdicts(summary.conformity)
    tell_state(summary)


def _inputs(texts: list[str]) -> dict[str, str]:
    found = {}
    for text in texts:
        name, _, source = (each.strip() for each in text.partition("="))
        if not (name and source) or name in found:
            raise InputError(f"--input {text!r}: give each name once, as in p=INSTRUMENT.")
        found[name] = source
    return found


def _show(summary: "Derived") -> None:
    rows = summary.results or []
    samples = [" ".join(filter(None, [r["reading_id"], *r["labels"].values()])) for r in rows]
    timed = len({row["timestamp"] for row in rows}) > 1 or not all(samples)
    names = [
        [show_time(row["timestamp"])] * timed + [sample] * any(samples)
        for row, sample in zip(rows, samples, strict=True)
    ]
    table = [(name, row, row["reasons"]) for name, row in zip(names, rows, strict=True)]
    header = ["time"] * timed + ["sample"] * any(samples)
    print_results([*header, summary.quantity], table, summary.level)
    for name, row in zip(names, rows, strict=True):
        if found := row.get("budget"):
            say(f"\n{' '.join(name)}")
            show_sources(found["sources"])
            say(
                f"u = {found['u']:.4g} with {row['dof']:.3g} degrees of freedom; "
                f"U = {found['U']:.4g} with k = {found['k']:.3g}, for {100 * summary.level:g}%"
            )
