"""The commands that show or write out what a store holds."""

from typing import TYPE_CHECKING, Annotated, Any

import typer

from trueup.cli.console import (
    count,
    print_json,
    show_flags,
    show_verdicts,
    tell,
)
from trueup.cli.options import (
    AsJson,
    AsOf,
    End,
    Guard,
    Level,
    Limits,
    OnlyInstrument,
    OnlyQuantity,
    OnlySite,
    Out,
    Start,
    StoreFolder,
    Timezone,
    check_one_use_of_stdout,
    option,
    option_group,
)
from trueup.options import MeanOptions, declared

if TYPE_CHECKING:
    from trueup.jobs.derive import Derived
    from trueup.jobs.exports import Aggregated, Exported

_NOTES_ON_MEANS = {
    "no_readings": "no mean for {} with no usable reading.",
    "too_few": "no mean for {} with fewer than {min_count:,} usable readings.",
    "incomplete": "no mean for {} with too low a data capture, by the usual step or --step.",
    "no_direction": "no mean for {} whose directions cancel.",
    "gaps_not_in_variance": "there are gaps in {}, and gaps add nothing to the variance: the "
    "interval is for the mean over the times that were read. See the column capture.",
}


def tell_state(summary: "Exported | Aggregated | Derived") -> None:
    """Say which state of the ledger a table reflects, and what is amiss with it."""
    tell(f"It reflects the ledger at event {summary.moment.event}, head {summary.moment.head}.")
    for notice in summary.notices:
        tell(f"Warning: {notice}")


def export(
    out: Out,
    instrument: OnlyInstrument = None,
    quantity: OnlyQuantity = None,
    site: OnlySite = None,
    start: Start = None,
    end: End = None,
    as_of: AsOf = None,
    timezone: Timezone = None,
    limits: Limits = None,
    guard: Guard = None,
    store: StoreFolder = None,
    as_json: AsJson = False,
) -> None:
    """Write the store's corrected readings to one flat table.

    \b
    Examples:
      trueup export --out corrected.parquet
      trueup export --out march.csv --instrument co-1 --start 2026-03-01 --end 2026-04-01
      trueup export --out as-reported.csv --as-of 2026-04-02T09:00Z
    """
    from trueup.correction import conformity
    from trueup.jobs.exports import export as job

    check_one_use_of_stdout(out, as_json)
    summary = job(
        out,
        store,
        instrument=instrument,
        quantity=quantity,
        site=site,
        start=start,
        end=end,
        as_of=as_of,
        timezone=timezone,
        limits=conformity.Limits.if_given(limits, guard),
    )
    if as_json:
        print_json(summary)
    then = "" if as_of is None else f", as they stood after event {summary.moment.as_of}"
    tell(f"Wrote {count(summary.rows, 'row')} to {'stdout' if out == '-' else out}{then}.")
    show_verdicts(summary.conformity)
    tell_state(summary)
    if not summary.rows:
        _tell_no_match(instrument)


@option_group("how", "Taking the means", declared(MeanOptions))
def aggregate(
    every: Annotated[str, option("--every", "PERIOD", "Such as 15min, 1h, 1d, 1w, 1mo or 1y.")],
    out: Out,
    *,
    instrument: OnlyInstrument = None,
    quantity: OnlyQuantity = None,
    site: OnlySite = None,
    start: Start = None,
    end: End = None,
    timezone: Annotated[
        str | None,
        option(
            "--timezone", "ZONE", "The clock that periods follow. Default: the store's, else UTC."
        ),
    ] = None,
    local_time: Annotated[
        bool, option("--local-time", None, "Write the times on that clock, not in UTC.")
    ] = False,
    how: dict[str, Any],
    as_of: AsOf = None,
    level: Level = None,
    limits: Limits = None,
    guard: Guard = None,
    store: StoreFolder = None,
    as_json: AsJson = False,
) -> None:
    """Write means by period, each with its variance, data capture and flag.

    Only the random part of the variance shrinks in a mean: readings share their calibration.
    A period includes its start and not its end.

    \b
    Examples:
      trueup aggregate --every 1h --out hourly.csv
      trueup aggregate --every 1d --via 1h --completeness 0.75 --out daily.csv
      trueup aggregate --every 1d --timezone Europe/Rome --local-time --out daily.parquet
      trueup aggregate --every 1h --stamp end --allow extrapolated --out hourly.xlsx
    """
    from trueup.correction import conformity
    from trueup.jobs.exports import aggregate as job

    check_one_use_of_stdout(out, as_json)
    summary = job(
        every,
        out,
        store,
        instrument=instrument,
        quantity=quantity,
        site=site,
        start=start,
        end=end,
        timezone=timezone,
        local_time=local_time,
        level=level,
        as_of=as_of,
        limits=conformity.Limits.if_given(limits, guard),
        **how,
    )
    if as_json:
        print_json(summary)
    why = f" ({show_flags(summary.left_out_reasons)})" * bool(summary.left_out_reasons)
    tell(
        f"Wrote {count(summary.periods, 'period')} to {'stdout' if out == '-' else out}, from "
        f"{count(summary.count, 'reading')}; {summary.left_out:,} left out{why}. "
        f"Periods follow the clock of {summary.timezone}."
    )
    show_verdicts(summary.conformity)
    tell_state(summary)
    for reason, note in _NOTES_ON_MEANS.items():
        if periods := summary.reasons.get(reason):
            tell(f"Note: {note.format(count(periods, 'period'), **how)}")
    if not summary.periods:
        _tell_no_match(instrument)


def _tell_no_match(instrument: str | None) -> None:
    pattern = " --instrument takes one name here, not a pattern." * ("*" in (instrument or ""))
    tell(f"Note: no stored reading matches.{pattern} `trueup status` lists the channels.")


def report(
    subject: Annotated[
        str | None,
        typer.Argument(metavar="[ID | INSTRUMENT]", help="Default: the whole store."),
    ] = None,
    *,
    out: Annotated[
        str, option("--out", "FILE", "An .html file; .csv for the points; .xml for a certificate.")
    ],
    format: Annotated[
        str | None, option("--format", "NAME", "html, csv or dcc. Default: by the file's name.")
    ] = None,
    laboratory: Annotated[
        str | None, option("--laboratory", "NAME", "For a certificate: the laboratory.")
    ] = None,
    person: Annotated[
        str | None, option("--person", "NAME", "For a certificate: who is responsible.")
    ] = None,
    customer: Annotated[
        str | None, option("--customer", "NAME", "For a certificate: the customer.")
    ] = None,
    country: Annotated[
        str | None, option("--country", "CODE", "For a certificate: the country, such as DE.")
    ] = None,
    identifier: Annotated[
        str | None, option("--identifier", "TEXT", "For a certificate: its number.")
    ] = None,
    unit: Annotated[
        str | None, option("--unit", "UNIT", "For a certificate: the readings' unit.")
    ] = None,
    reference_unit: Annotated[
        str | None, option("--reference-unit", "UNIT", "For a certificate: the reference's unit.")
    ] = None,
    limits: Limits = None,
    guard: Guard = None,
    store: StoreFolder = None,
    as_json: AsJson = False,
) -> None:
    """Write a calibration's report, as one HTML file that also prints.

    \b
    Examples:
      trueup report --out fleet.html
      trueup report co-1 --out co-1.html
      trueup report co-1 --out points.csv
      trueup report co-1 --limits -1:1 --guard 1U --out co-1.html
      trueup report 3fa94c --format dcc --out certificate.xml
    """
    from trueup.correction import conformity
    from trueup.jobs.report import report as job

    format = format or {".xml": "dcc", ".csv": "csv"}.get(out[-4:].lower(), "html")
    given = {
        "laboratory": laboratory,
        "person": person,
        "customer": customer,
        "country": country,
        "identifier": identifier,
        "unit": unit,
        "reference_unit": reference_unit,
    }
    certificate = {name: value for name, value in given.items() if value is not None}
    asked = conformity.Limits.if_given(limits, guard)
    summary = job(out, subject, store, format=format, certificate=certificate, limits=asked)
    if as_json:
        print_json(summary)
    points = f"{count(summary.points, 'point')} of " if summary.points is not None else ""
    tell(f"Wrote {points}{count(len(summary.calibrations), 'calibration')} to {out}.")
    for each in summary.conformity or ():
        tell(
            f"{each.channel}: {each.verdict} (points: {show_flags(each.verdicts)}). "
            f"Error: {each.error}. Rule: {each.rule}."
        )
    if asked and (without := len(summary.calibrations) - len(summary.conformity or ())):
        tell(f"Note: no verdict for {count(without, 'calibration')} with no points in this store.")
    if format == "dcc":
        from trueup.reports.dcc import NOTICE

        for notice in (*(summary.notices or ()), NOTICE):
            tell(f"Note: {notice}")
    if summary.left_out and format == "csv":
        tell(f"Note: {summary.left_out:,} more have no points: imported or interpolated.")
    elif summary.left_out:
        tell(f"Note: {summary.left_out:,} more are not shown in full. Name an id or instrument.")
