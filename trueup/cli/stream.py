"""``trueup stream``."""

import sys
from typing import Annotated

from trueup.cli.console import count, tell
from trueup.cli.options import StoreFolder, Timezone, option


def stream(
    instrument: Annotated[
        str | None, option("--instrument", "ID", "The instrument of lines that name none.")
    ] = None,
    quantity: Annotated[
        str | None, option("--quantity", "NAME", "The quantity of lines that name none.")
    ] = None,
    reading: Annotated[
        list[str] | None,
        option("--reading", "KEY", "The key or column of readings, or QUANTITY=KEY. Repeatable."),
    ] = None,
    missing: Annotated[
        list[str] | None, option("--missing", "VALUE", "A value that means missing. Repeatable.")
    ] = None,
    timezone: Timezone = None,
    store: StoreFolder = None,
) -> None:
    """Correct JSON lines or CSV from stdin to stdout, line by line.

    Each line is answered as soon as it is stored. A bad line is quarantined, and answered with
    its error.

    \b
    Examples:
      tail -f logger.jsonl | trueup stream --instrument co-1
      trueup stream --reading pm25=PM25 --reading NO2 --missing -999 < wide.jsonl
      echo 12.5 | trueup stream
    """
    from trueup.feeds import stdin
    from trueup.feeds.loop import Loop
    from trueup.feeds.wide import Wide
    from trueup.schemas.times import find_zone
    from trueup.settings.file import load_settings
    from trueup.store import Store

    settings = load_settings(store)
    if timezone is not None:
        find_zone(timezone)
        settings = settings.model_copy(update={"timezone": timezone})
    named = {"instrument_id": instrument, "quantity": quantity}
    defaults = {name: value for name, value in named.items() if value is not None}
    wide = Wide(reading, missing)
    with Store(store) as opened:
        loop = Loop(opened, settings)
        counts = stdin.stream(loop, sys.stdin.buffer, sys.stdout, defaults, wide)
    tell(
        f"{count(counts['rows'], 'row')}: {counts['corrected']:,} stored, "
        f"{counts['duplicates']:,} duplicates, {counts['quarantined']:,} quarantined."
    )
