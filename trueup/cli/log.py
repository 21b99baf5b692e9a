"""``trueup log``."""

from typing import Annotated, Any

from trueup.cli.console import print_json, print_table, show_time, tell
from trueup.cli.options import (
    AsJson,
    End,
    OnlyInstrument,
    OnlyQuantity,
    StoreFolder,
    Timezone,
    option,
)


def log(
    instrument: OnlyInstrument = None,
    quantity: OnlyQuantity = None,
    start: Annotated[str | None, option("--start", "TIME", "Events from this time.")] = None,
    end: End = None,
    kind: Annotated[
        list[str] | None, option("--kind", "KIND", "Such as publish or correct. Repeatable.")
    ] = None,
    limit: Annotated[int, option("--limit", "N", "The last N; 0 for all. Default: 50.")] = 50,
    timezone: Timezone = None,
    store: StoreFolder = None,
    as_json: AsJson = False,
) -> None:
    """List the ledger's events: who did what, when and why.

    \b
    Examples:
      trueup log --instrument co-1
      trueup log --kind publish --kind revoke --start 2026-03-01
    """
    from trueup.settings.file import load_settings
    from trueup.store import Store
    from trueup.times import parse_span

    timezone = timezone or load_settings(store).timezone
    since, until = parse_span(start, end, timezone)
    with Store(store, create=False) as opened:
        # One more than is shown tells whether any were left out.
        asked = limit + 1 if limit > 0 else limit or None
        events = opened.log(instrument, quantity, since, until, kind=kind, limit=asked)
    more, events = 0 < limit < len(events), events[-limit:]
    if as_json:
        print_json({"store": str(opened.path), "events": events, "more": more})
    elif events:
        print_table(
            ["event", "time", "kind", "who", "channels", "what", "why"], map(_cells, events)
        )
    if more:
        tell(f"Note: these are the last {limit}. --limit 0 lists all.")
    if not events:
        tell("Note: no event matches.")


def _cells(event: dict[str, Any]) -> list[str]:
    channels = [f"{each['instrument_id']}/{each['quantity']}" for each in event["channels"]]
    counts = ", ".join(f"{n:,} {name}" for name, n in event["counts"].items() if n)
    what = [event["input"] and event["input"]["name"], _some(event["calibrations"]), counts]
    return [
        str(event["event"]),
        show_time(event["time"]),
        event["kind"],
        event["who"],
        _some(channels),
        "; ".join(filter(None, what)),
        event["why"] or "",
    ]


def _some(names: list[str]) -> str:
    return ", ".join(names[:2]) + (f" and {len(names) - 2:,} more" if len(names) > 2 else "")
