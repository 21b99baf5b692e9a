"""The ``trueup`` command. Each command imports what it needs only when it is run."""

import gc
import os
import sys
from collections.abc import Callable, Iterable
from typing import Annotated

import typer

from trueup import __version__
from trueup.cli import standards
from trueup.cli.audit import explain, log, verify
from trueup.cli.calibrations import approve, calibrate, import_, recalibrate, revoke
from trueup.cli.compare import compare
from trueup.cli.console import reporting_faults
from trueup.cli.demo import demo
from trueup.cli.derive import derive
from trueup.cli.help import Command, Commands
from trueup.cli.impact import impact
from trueup.cli.inspect import inspect
from trueup.cli.qc import qc
from trueup.cli.readings import correct, reprocess, retract, stream
from trueup.cli.results import aggregate, export, report
from trueup.cli.service import init, serve
from trueup.cli.statements import flag, place
from trueup.cli.status import retire, status
from trueup.cli.upkeep import backup, compact, migrate, repair

app = typer.Typer(
    name="trueup",
    cls=Commands,
    no_args_is_help=True,
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)

#: By heading. A command has its function's name, less any trailing _.
COMMANDS: dict[str, tuple[Callable[..., None], ...]] = {
    "Start": (demo, inspect, calibrate, correct, status),
    "Results": (export, aggregate, derive, report, compare),
    "In the field": (qc, flag, place, retire),
    "Audit": (explain, impact, log, verify),
    "Revise": (recalibrate, import_, approve, revoke, reprocess, retract),
    "Service": (init, serve, stream, compact, backup, repair, migrate),
}


def _add(group: typer.Typer, heading: str, commands: Iterable[Callable[..., None]]) -> None:
    for command in commands:
        name = command.__name__.rstrip("_")
        group.command(name, cls=Command, rich_help_panel=heading)(reporting_faults(command))


for heading, commands in COMMANDS.items():
    _add(app, heading, commands)

_standard = typer.Typer(cls=Commands, callback=standards.standard, no_args_is_help=True)
_add(_standard, "Commands", standards.COMMANDS)
app.add_typer(_standard, name="standard", rich_help_panel="Revise")


def _show_version(asked: bool) -> None:
    if asked:
        print(f"trueup {__version__}")
        raise typer.Exit


@app.callback()
def _trueup(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """Calibrate instruments, and correct every reading with its own variance.

    \b
    Examples:
      trueup demo
      trueup calibrate campaign.csv
      trueup correct readings.csv --out corrected.csv

    `trueup COMMAND --help` has examples of each. Options go after the command.

    Exit status: 0 done, 1 a check said no, 2 bad input or usage.
    """


def main() -> None:
    """The entry point of the installed command."""
    # Python's collector would walk the libraries' objects again and again while they load, and
    # once more at exit: a third of a short command's time.
    gc.set_threshold(50_000, 20, 100)
    if sys.platform == "linux" and os.uname().machine == "x86_64":
        # Arrow's usual allocator hands each batch's pages back, only to fault them in again.
        os.environ.setdefault("ARROW_DEFAULT_MEMORY_POOL", "jemalloc")
    try:
        app()
    finally:
        gc.freeze()
