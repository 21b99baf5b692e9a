"""``trueup export``."""

from collections.abc import Mapping
from typing import Annotated, Any

from trueup.cli.console import count, print_json, tell
from trueup.cli.options import (
    AsJson,
    End,
    OnlyInstrument,
    OnlyQuantity,
    Out,
    Start,
    StoreFolder,
    Timezone,
    check_one_use_of_stdout,
    option,
)

AsOf = Annotated[
    str | None,
    option("--as-of", "TIME|EVENT", "As the readings stood at a time, or just after an event."),
]


def tell_state(summary: Mapping[str, Any]) -> None:
    """Say which state of the ledger a table reflects, and what is amiss with it."""
    tell(f"It reflects the ledger at event {summary['event']}, head {summary['head']}.")
    for notice in summary["notices"]:
        tell(f"Warning: {notice}")


def export(
    out: Out,
    instrument: OnlyInstrument = None,
    quantity: OnlyQuantity = None,
    start: Start = None,
    end: End = None,
    as_of: AsOf = None,
    timezone: Timezone = None,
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
    from trueup.tasks.export import export as job

    check_one_use_of_stdout(out, as_json)
    summary = job(
        out,
        store,
        instrument=instrument,
        quantity=quantity,
        start=start,
        end=end,
        as_of=as_of,
        timezone=timezone,
    )
    if as_json:
        print_json(summary)
    then = "" if as_of is None else f", as they stood after event {summary['as_of']}"
    tell(f"Wrote {count(summary['rows'], 'row')} to {'stdout' if out == '-' else out}{then}.")
    tell_state(summary)
    if not summary["rows"]:
        tell("Note: no stored reading matches. `trueup status` lists the channels.")
