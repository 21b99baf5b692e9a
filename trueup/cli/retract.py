"""``trueup retract``."""

from typing import Annotated

import typer

from trueup.cli.console import count, print_json, say
from trueup.cli.options import (
    AsJson,
    DryRun,
    End,
    OnlyInstrument,
    OnlyQuantity,
    Reason,
    Start,
    StoreFolder,
    Timezone,
)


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
    from trueup.store import Store
    from trueup.times import parse_span

    since, until = parse_span(start, end, timezone or load_settings(store).timezone)
    with Store(store, create=False) as opened:
        summary = opened.retract(
            input,
            reason,
            instrument=instrument,
            quantity=quantity,
            start=since,
            end=until,
            dry_run=dry_run,
        )
    name = f"{summary['input']} ({summary['sha256'][:16]})" if input else instrument
    readings = f"{count(summary['retracted'], 'reading')} of {name}"
    if as_json:
        print_json(summary)
    elif not summary["retracted"]:
        among = " among those selected" if instrument or quantity or start or end else ""
        say(f"No current reading comes from {name}{among}. Nothing was changed.")
    else:
        say(f"Would retract {readings}." if dry_run else f"Retracted {readings}; kept in history/.")
