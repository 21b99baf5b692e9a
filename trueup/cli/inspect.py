"""``trueup inspect``."""

from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Annotated, Any

import typer

from trueup.cli.console import BAD_INPUT, count, print_json, print_table, say, tell, tell_warnings
from trueup.cli.options import AsJson, StoreFolder, option, with_file_options

if TYPE_CHECKING:
    from trueup.jobs.inspect import Inspected

_SHOWN_COLUMNS = 8


@with_file_options
def inspect(
    file: Annotated[str, typer.Argument(metavar="FILE", help="A campaign or a feed.")],
    *,
    rows: Annotated[int, option("--rows", "N", "How many rows to show. Default: 5.")] = 5,
    file_options: dict[str, object],
    store: StoreFolder = None,
    as_json: AsJson = False,
) -> None:
    """Show how a file is read: format, columns, zone, first rows.

    Nothing is stored. If the file would be refused, this shows what was found up to that point
    and the option that is needed, and exits with 2.

    \b
    Examples:
      trueup inspect campaign.csv
      trueup inspect logger.dat --timezone +01:00
      trueup inspect sheet.xlsx --reading "Temp (°C)" --timezone Europe/Rome
    """
    from trueup.jobs.inspect import inspect as look

    summary = look(file, store, file_options=file_options, rows=rows)
    if as_json:
        print_json(summary)
    else:
        _show(summary)
    tell_warnings(summary)
    if summary.error:
        tell(f"Error: {summary.error}")
        raise typer.Exit(BAD_INPUT)


def _show(summary: "Inspected") -> None:
    if summary.rows is None:
        say(f"{summary.file} cannot be used yet. Found so far:")
    else:
        say(f"{summary.file}: a {summary.table} of {count(summary.rows, 'row')}.")
    details = {key: value for key, value in summary.details.items() if key != "renamed"}
    for line in _lines(details):
        say(f"  {line}")
    say()
    columns = [[c.name, c.role, c.unit or ""] for c in summary.columns]
    print_table(["column", "role", "unit"], columns)
    if first := summary.first_rows:
        main = ("timestamp", "instrument_id", "quantity", "reference", "reading", "unit")
        names = list(dict.fromkeys([*(n for n in main if n in first[0]), *first[0]]))
        say()
        shown = names[:_SHOWN_COLUMNS]
        print_table(shown, ([row[name] or "" for name in shown] for row in first))
        if more := len(names) - len(shown):
            say(f"And {count(more, 'more column')}: see --json.")


def _lines(details: Mapping[str, Any], prefix: str = "") -> Iterator[str]:
    for key, value in details.items():
        if isinstance(value, Mapping):
            yield from _lines(value, f"{prefix}{key} ")
        elif value is not None:
            values = value if isinstance(value, list | tuple) else [value]
            text = ", ".join(repr(v) if len(str(v)) == 1 == len(values) else str(v) for v in values)
            yield f"{prefix}{key.replace('_', ' ')}: {text}"
