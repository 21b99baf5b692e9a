"""``trueup log``."""

from typing import Annotated, Any

from trueup.cli.console import count, print_json, print_table, show_time, tell
from trueup.cli.options import (
    AsJson,
    End,
    OnlyInstrument,
    OnlyQuantity,
    StoreFolder,
    Timezone,
    option,
)
from trueup.cli.zones import zone_for

#: An event's counts, in the order and the words in which they are shown.
_COUNTS = {
    "corrected": "stored",
    "amended": "replacing an earlier value",
    "filled": "filling a gap",
    "duplicates": "already there",
    "quarantined": "set aside",
    "conflicts": "contradicting a stored reading",
    "reprocessed": "corrected again",
    "retracted": "withdrawn",
}


def log(
    instrument: OnlyInstrument = None,
    quantity: OnlyQuantity = None,
    start: Annotated[str | None, option("--start", "TIME", "Events from this time.")] = None,
    end: End = None,
    kind: Annotated[
        list[str] | None, option("--kind", "KIND", "Such as publish or revoke. Repeatable.")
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
    from trueup.store import Store
    from trueup.times import parse_span

    timezone = zone_for(store, timezone, start, end)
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
            ["event", "time (UTC)", "kind", "who", "channels", "what", "why"], map(_cells, events)
        )
    if more:
        tell(f"Note: these are the last {limit}. --limit 0 lists all.")
    if not events:
        tell("Note: no event matches.")


def _cells(event: dict[str, Any]) -> list[str]:
    channels = [f"{each['instrument_id']}/{each['quantity']}" for each in event["channels"]]
    ids = event["calibrations"]
    named = ids and f"calibration{'s' * (len(ids) > 1)} {_some(ids)}"
    what = [event["input"] and event["input"]["name"], named, _counts(event["counts"])]
    return [
        str(event["event"]),
        show_time(event["time"]),
        event["kind"],
        event["who"],
        _some(channels),
        "; ".join(filter(None, what)),
        event["why"] or "",
    ]


def _counts(counts: dict[str, int]) -> str:
    told = [(n, words) for name, words in _COUNTS.items() if (n := counts.get(name))]
    if "rows" in counts:
        return ", ".join([f"{count(counts['rows'], 'row')} read", *(f"{n:,} {w}" for n, w in told)])
    return ", ".join(f"{count(n, 'reading')} {words}" for n, words in told)


def _some(names: list[str]) -> str:
    return ", ".join(names[:2]) + (f" and {len(names) - 2:,} more" if len(names) > 2 else "")
