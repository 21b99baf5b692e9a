"""The options that several commands share, each defined once."""

import copy
import functools
import inspect
from collections.abc import Callable
from typing import Annotated, Any, get_args

import typer

from trueup.errors import InputError
from trueup.settings.fit_options import FIT_OPTIONS, FitOption


def option(name: str, metavar: str | None, help: str) -> Any:
    """An option with one spelling, and a word that stands for its value in the help."""
    return typer.Option(name, metavar=metavar, help=help, show_default=False)


Files = Annotated[
    list[str],
    typer.Argument(metavar="FILE...", help="CSV, Excel, JSON, Parquet or loggers' files."),
]
StoreFolder = Annotated[
    str | None,
    option("--store", "FOLDER", "The store. Default: $TRUEUP_STORE, else ./trueup-store."),
]
AsJson = Annotated[bool, option("--json", None, "Print the result as one JSON document.")]
Direct = Annotated[
    bool, option("--direct", None, "Do not use Prefect, even if a server is configured.")
]
Timezone = Annotated[
    str | None,
    option("--timezone", "ZONE", "The zone of times with no offset, such as Europe/Rome."),
]
OnlyInstrument = Annotated[str | None, option("--instrument", "ID", "Only this instrument.")]
OnlyQuantity = Annotated[str | None, option("--quantity", "NAME", "Only this quantity.")]
Start = Annotated[
    str | None,
    option("--start", "TIME", "From this time. A date is midnight in --timezone, else in UTC."),
]
End = Annotated[str | None, option("--end", "TIME", "Up to, not including, this time.")]
TABLE_FILES = "a .csv, .xlsx or .parquet file, or - for CSV on stdout."
Out = Annotated[str, option("--out", "FILE", f"Where to write: {TABLE_FILES}")]
Level = Annotated[float | None, option("--level", "P", "The intervals' coverage. Default: 0.95.")]
ValidFrom = Annotated[
    str | None,
    option(
        "--valid-from",
        "TIME",
        "When it takes effect. Default: the campaign's last time. "
        "A date is midnight in --timezone, else in UTC.",
    ),
]
ValidFor = Annotated[str | None, option("--valid-for", "DURATION", FIT_OPTIONS["valid_for"].help)]
DryRun = Annotated[bool, option("--dry-run", None, "Show what would happen, and change nothing.")]
Reason = Annotated[str, option("--reason", "TEXT", "Why. The ledger keeps it.")]
AnyReason = Annotated[str | None, option("--reason", "TEXT", "Why. The ledger keeps it.")]

FILE_OPTIONS: dict[str, Any] = {
    "instrument": Annotated[
        str | None, option("--instrument", "ID", "The instrument, if the file names none.")
    ],
    "quantity": Annotated[
        str | None, option("--quantity", "NAME", "The quantity, if the file names none.")
    ],
    "timezone": Timezone,
    "time": Annotated[
        list[str] | None,
        option("--time", "COLUMN", "The column of times; twice for date and time."),
    ],
    "reading": Annotated[
        list[str] | None,
        option("--reading", "COLUMN", "The column of readings, or QUANTITY=COLUMN. Repeatable."),
    ],
    "instrument_column": Annotated[
        list[str] | None,
        option(
            "--instrument-column", "COLUMN", "One instrument's readings, or ID=COLUMN. Repeatable."
        ),
    ],
    "reference": Annotated[
        list[str] | None,
        option(
            "--reference",
            "COLUMN",
            "The column of reference values. In a --reference-file, QUANTITY=COLUMN for each.",
        ),
    ],
    "missing": Annotated[
        list[str] | None, option("--missing", "VALUE", "A value that means missing. Repeatable.")
    ],
    "keep": Annotated[
        list[str] | None,
        option("--keep", "COLUMN", "Keep only these other columns, or none. Repeatable."),
    ],
    "unit": Annotated[str | None, option("--unit", "UNIT", "The readings' unit, such as ppm.")],
    "dayfirst": Annotated[
        bool | None, option("--dayfirst/--monthfirst", None, "Whether 03/04 is 3 April or 4 March.")
    ],
    "encoding": Annotated[
        str | None, option("--encoding", "NAME", "Such as cp1252. Default: detected.")
    ],
    "separator": Annotated[
        str | None, option("--separator", "MARK", "Between cells. Default: detected.")
    ],
    "decimal": Annotated[
        str | None, option("--decimal", "MARK", "A point or a comma. Default: detected.")
    ],
    "sheet": Annotated[str | None, option("--sheet", "NAME", "The sheet of a workbook.")],
}


def option_group(
    parameter: str, heading: str, group: dict[str, Any]
) -> Callable[[Callable[..., None]], Callable[..., None]]:
    """Give a command a group of options, and pass it those that were set as one dict."""
    group = {name: _under(heading, annotation) for name, annotation in group.items()}

    def decorate(command: Callable[..., None]) -> Callable[..., None]:
        @functools.wraps(command)
        def collecting(**options: Any) -> None:
            values = {name: options.pop(name) for name in group}
            given = {name: value for name, value in values.items() if value not in (None, [])}
            if len(given.get("reference", ())) == 1:  # only a co-location takes several
                (given["reference"],) = given["reference"]
            command(**options, **{parameter: given})

        # Typer reads a command's options from its signature.
        parameters = []
        for each in inspect.signature(command).parameters.values():
            if each.name != parameter:
                parameters.append(each)
                continue
            parameters += [
                inspect.Parameter(name, each.KEYWORD_ONLY, default=None, annotation=annotation)
                for name, annotation in group.items()
            ]
        collecting.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
        collecting.__annotations__ = {each.name: each.annotation for each in parameters}
        return collecting

    return decorate


def _under(heading: str, annotation: Any) -> Any:
    kind, info = get_args(annotation)
    info = copy.copy(info)
    info.rich_help_panel = heading
    return Annotated[kind, info]


def fit_option(name: str, entry: FitOption) -> Any:
    flag = "--" + name.replace("_", "-")
    if entry.type is bool:
        return Annotated[bool | None, option(f"{flag}/--no-{flag[2:]}", None, entry.help)]
    if (parse := entry.parse) is None:
        return Annotated[entry.type | None, option(flag, entry.metavar, entry.help)]

    def read(text: str) -> Any:
        try:
            return parse(text)
        except ValueError:
            raise typer.BadParameter(f"{text!r} is not of the form {entry.metavar}.") from None

    parsed = typer.Option(flag, metavar=entry.metavar, help=entry.help, parser=read)
    return Annotated[str | None, parsed]


with_file_options = option_group("file_options", "Reading the file", FILE_OPTIONS)
with_fit_options = option_group(
    "fit_options", "Fitting", {name: fit_option(name, entry) for name, entry in FIT_OPTIONS.items()}
)


def check_one_use_of_stdout(out: str | None, as_json: bool) -> None:
    """Refuse to mix CSV and JSON on standard output."""
    if out == "-" and as_json:
        raise InputError("--out - and --json both need standard output. Give --out a file name.")
