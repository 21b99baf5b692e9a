"""``trueup flag`` and ``trueup place``: what people say of an instrument over a period."""

from collections.abc import Callable, Iterator, Sequence
from datetime import datetime
from typing import TYPE_CHECKING, Annotated

import typer

from trueup.cli.console import print_json, print_table, say, show_time, tell
from trueup.cli.options import AnyReason, AsJson, OnlyQuantity, StoreFolder, Timezone, option
from trueup.errors import InputError
from trueup.summary import Json

if TYPE_CHECKING:
    from trueup.store import Store

Instrument = Annotated[str | None, typer.Argument(metavar="[INSTRUMENT]", show_default=False)]
Listing = Annotated[bool, option("--list", None, "List those that stand, with their ids.")]
Withdraw = Annotated[
    list[str] | None, option("--withdraw", "ID", "Take one back, with --reason. Repeatable.")
]
_SHOWN = 20


def flag(
    instrument: Instrument = None,
    *,
    start: Annotated[str | None, option("--start", "TIME", "From this time.")] = None,
    end: Annotated[
        str | None, option("--end", "TIME", "Up to, not including, this time. Default: no end.")
    ] = None,
    kind: Annotated[
        str | None, option("--as", "KIND", "maintenance, failed, suspect or accepted.")
    ] = None,
    reason: AnyReason = None,
    quantity: OnlyQuantity = None,
    file: Annotated[
        str | None, option("--file", "CSV", "A log: instrument_id, start, end, as, reason.")
    ] = None,
    listing: Listing = False,
    withdraw: Withdraw = None,
    timezone: Timezone = None,
    store: StoreFolder = None,
    as_json: AsJson = False,
) -> None:
    """Flag an instrument's readings over a period, those that arrive later too.

    No value changes. Readings flagged maintenance or failed get flag 4, and suspect ones flag 3.
    Those that are accepted are no longer flagged by the quality tests.

    \b
    Examples:
      trueup flag co-1 --start 2026-03-14T09:00Z --end 2026-03-14T11:00Z --as maintenance \\
          --reason "Inlet cleaned"
      trueup flag --list
    """
    from trueup.jobs.flag_log import flag_from_log
    from trueup.settings.file import load_settings

    zone = timezone or load_settings(store).timezone
    if instrument and not (start or file) and instrument.lower().endswith(".csv"):
        instrument, file = None, instrument

    def make(opened: "Store") -> list[str]:
        if file is None:
            given = {"INSTRUMENT": instrument, "--start": start, "--as": kind, "--reason": reason}
            who, since, how, why = _required(given, "flag readings")
            return opened.flag(
                who, since, end, kind=how, reason=why, quantity=quantity, timezone=zone
            )
        if start or end:
            raise InputError(f"{file} has the times. Leave out --start and --end.")
        defaults = {"instrument_id": instrument, "quantity": quantity, "as": kind, "reason": reason}
        ids, told = flag_from_log(opened, file, defaults, zone)
        for line in told:
            tell(line)
        return ids

    _run("flag", make, instrument, listing, withdraw, reason, store, as_json)


def place(
    instrument: Instrument = None,
    *,
    site: Annotated[str | None, option("--site", "NAME", "Where it stood.")] = None,
    start: Annotated[str | None, option("--from", "TIME", "From this time.")] = None,
    end: Annotated[
        str | None, option("--until", "TIME", "Up to, not including, this time. Default: no end.")
    ] = None,
    replaces: Annotated[
        str | None, option("--replaces", "OTHER", "That instrument's stay there ends at --from.")
    ] = None,
    moved: Annotated[
        bool, option("--moved", None, "Its own stay elsewhere ends at --from.")
    ] = False,
    alongside: Annotated[
        bool, option("--alongside", None, "It stands beside another that measures the same.")
    ] = False,
    latitude: Annotated[
        float | None, option("--latitude", "DEGREES", "North of the equator.")
    ] = None,
    longitude: Annotated[
        float | None, option("--longitude", "DEGREES", "East of Greenwich.")
    ] = None,
    elevation: Annotated[float | None, option("--elevation", "METRES", "Above sea level.")] = None,
    reason: AnyReason = None,
    listing: Listing = False,
    withdraw: Withdraw = None,
    timezone: Timezone = None,
    store: StoreFolder = None,
    as_json: AsJson = False,
) -> None:
    """Record that an instrument stood at a site.

    export, aggregate and status then take --site, and give one record across swaps. To end a stay,
    give it again with --until.

    \b
    Examples:
      trueup place co-1 --site "Via Roma" --from 2026-03-01 --latitude 45.07 --longitude 7.69
      trueup place co-2 --site "Via Roma" --from 2026-03-20T10:00Z --replaces co-1
      trueup place --list
    """
    from trueup.settings.file import load_settings
    from trueup.store import Provenance

    def make(opened: "Store") -> list[str]:
        given = {"INSTRUMENT": instrument, "--site": site, "--from": start}
        who, where, since = _required(given, "place an instrument")
        return opened.place(
            *(who, where, since, end),
            replaces=replaces,
            moved=moved,
            alongside=alongside,
            latitude=latitude,
            longitude=longitude,
            elevation=elevation,
            timezone=timezone or load_settings(store).timezone,
            provenance=Provenance(why=reason),
        )

    _run("place", make, instrument, listing, withdraw, reason, store, as_json)


def _required(given: dict[str, str | None], action: str) -> list[str]:
    if missing := [name for name, value in given.items() if not value]:
        raise InputError(f"To {action}, give {' and '.join(missing)} too. See --help.")
    return [value or "" for value in given.values()]


def _run(
    kind: str,
    make: Callable[["Store"], list[str]],
    instrument: str | None,
    listing: bool,
    withdraw: list[str] | None,
    reason: str | None,
    store: str | None,
    as_json: bool,
) -> None:
    """List, withdraw or `make` statements of a kind, and show them."""
    from trueup.store import Store

    with Store(store, create=not (listing or withdraw)) as opened:
        if listing:
            found = opened.statements(kind, instrument)
            shown, notices = found if as_json else [e for e in found if not e["withdrawn"]], []
        else:
            ids = set(opened.withdraw(kind, withdraw, reason or "") if withdraw else make(opened))
            shown = [each for each in opened.statements(kind) if each["id"] in ids]
            notices = list(dict.fromkeys(_notices(opened, kind, shown)))
    if as_json:
        print_json(
            {"statements": shown, "changed": bool(shown) and not listing, "notices": notices}
        )
        return
    if shown:
        own = ("quantity", "as", "reason") if kind == "flag" else ("site", "coordinates")
        rows = (_cells(each, own) for each in shown[: None if listing else _SHOWN])
        print_table(["id", "instrument", "from", "until", *own], rows)
    if not listing:
        done = f"{'Withdrawn' if withdraw else 'Recorded'}: {len(shown):,}."
        say(done if shown else "That was so already. Nothing was changed.")
    elif not shown:
        say("There is none.")
    for notice in notices:
        tell(f"Note: {notice}")


def _notices(store: "Store", kind: str, statements: Sequence[Json]) -> Iterator[str]:
    """A mistyped name would do nothing, and yet may be right for readings that are yet to come."""
    from trueup.store.view import select

    unknown = set()
    for channel in {(e["instrument_id"], e.get("quantity")) for e in statements}:
        try:
            store.check_channel(*channel)
        except InputError as error:
            unknown.add(channel)
            yield f"{error} This applies to readings that come under that very name later."
    for each in statements[:_SHOWN] if kind == "flag" else ():
        if (channel := (each["instrument_id"], each["quantity"])) in unknown or each["withdrawn"]:
            continue
        period = select(*channel, each["start"], each["end"])
        if not any(map(len, store.view().batches(period, ["timestamp"]))):
            yield f"Flag {each['id']} covers no stored reading. It holds for any that arrive later."
    if kind == "flag" and any(not (each["end"] or each["withdrawn"]) for each in statements):
        yield "A flag with no end lasts for ever. To end it, give it again with --end."


def _cells(statement: Json, own: Sequence[str]) -> list[str]:
    where = (statement.get(name) for name in ("latitude", "longitude", "elevation"))
    cells = statement | {"coordinates": ", ".join(f"{x:.8g}" for x in where if x is not None)}
    times = (show_time(at and datetime.fromisoformat(at)) for at in (cells["start"], cells["end"]))
    return [cells["id"], cells["instrument_id"], *times, *(cells[name] or "-" for name in own)]
