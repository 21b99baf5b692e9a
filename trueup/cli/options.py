"""The options that several commands share, each defined once."""

import functools
import inspect
from collections.abc import Callable, Mapping
from typing import Annotated, Any

import typer

from trueup.errors import InputError
from trueup.options import Option, ReadOptions, declared, given
from trueup.settings.fit_options import FIT_OPTIONS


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
    str | None, option("--timezone", "ZONE", declared(ReadOptions)["timezone"].help)
]
OnlyInstrument = Annotated[str | None, option("--instrument", "ID", "Only this instrument.")]
OnlyQuantity = Annotated[str | None, option("--quantity", "NAME", "Only this quantity.")]
OnlySite = Annotated[
    str | None, option("--site", "NAME", "Only the instruments at this site, while they were.")
]
AsOf = Annotated[
    str | None,
    option("--as-of", "TIME|EVENT", "As the readings stood at a time, or just after an event."),
]
Start = Annotated[
    str | None,
    option("--start", "TIME", "From this time. A date is midnight in --timezone, else in UTC."),
]
End = Annotated[str | None, option("--end", "TIME", "Up to, not including, this time.")]
TABLE_FILES = "a .csv, .xlsx or .parquet file, or - for CSV on stdout."
Out = Annotated[str, option("--out", "FILE", f"Where to write: {TABLE_FILES}")]
Level = Annotated[float | None, option("--level", "P", "The intervals' coverage. Default: 0.95.")]
Limits = Annotated[
    str | None,
    option("--limits", "LOW:HIGH", "Give a verdict against these. Either may be left out."),
]
Guard = Annotated[
    str | None,
    option("--guard", "WIDTH", "A guard band: in the limits' unit, as 0.2, or in U, as 1U."),
]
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


def option_group(
    parameter: str, heading: str, declarations: Mapping[str, Option]
) -> Callable[[Callable[..., None]], Callable[..., None]]:
    """Give a command a group of options, and pass it those that were set as one dict."""
    group = {name: _annotation(name, each, heading) for name, each in declarations.items()}

    def decorate(command: Callable[..., None]) -> Callable[..., None]:
        @functools.wraps(command)
        def collecting(**options: Any) -> None:
            values = {name: options.pop(name) for name in group}
            command(**options, **{parameter: given(values)})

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


def _annotation(name: str, declaration: Option, heading: str) -> Any:
    """The option as Typer wants it in a command's signature."""
    flag, kind, parse = "--" + name.replace("_", "-"), declaration.type, declaration.parse
    if kind is bool:
        flag += "/" + (declaration.opposite or f"--no-{flag[2:]}")
    info = option(flag, declaration.metavar, declaration.help)
    info.rich_help_panel = heading

    def read(text: str) -> Any:
        try:
            return parse and parse(text)
        except ValueError:
            form = declaration.metavar
            raise typer.BadParameter(f"{text!r} is not of the form {form}.") from None

    if parse:
        kind, info.parser = str, read
    return Annotated[kind | None, info]


with_file_options = option_group("file_options", "Reading the file", declared(ReadOptions))
with_fit_options = option_group("fit_options", "Fitting", FIT_OPTIONS)


def check_one_use_of_stdout(out: str | None, as_json: bool) -> None:
    """Refuse to mix CSV and JSON on standard output."""
    if out == "-" and as_json:
        raise InputError("--out - and --json both need standard output. Give --out a file name.")
