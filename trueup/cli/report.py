"""``trueup report``."""

from typing import Annotated

import typer

from trueup.cli.console import count, print_json, tell
from trueup.cli.options import AsJson, StoreFolder, option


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
    store: StoreFolder = None,
    as_json: AsJson = False,
) -> None:
    """Write a calibration's report, as one HTML file that also prints.

    \b
    Examples:
      trueup report --out fleet.html
      trueup report co-1 --out co-1.html
      trueup report co-1 --out points.csv
      trueup report 3fa94c --format dcc --out certificate.xml
    """
    from trueup.tasks.report import report as job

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
    summary = job(out, subject, store, format=format, certificate=certificate)
    if as_json:
        print_json(summary)
    points = f"{count(summary['points'], 'point')} of " if format == "csv" else ""
    tell(f"Wrote {points}{count(len(summary['calibrations']), 'calibration')} to {out}.")
    if format == "dcc":
        from trueup.reports.dcc import NOTICE

        for notice in (*summary["notices"], NOTICE):
            tell(f"Note: {notice}")
    if summary["left_out"] and format == "csv":
        tell(f"Note: {summary['left_out']:,} more have no points: imported or interpolated.")
    elif summary["left_out"]:
        tell(f"Note: {summary['left_out']:,} more are not shown in full. Name an id or instrument.")
