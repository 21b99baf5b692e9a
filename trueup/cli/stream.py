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
    timezone: Timezone = None,
    store: StoreFolder = None,
) -> None:
    """Correct JSON lines or CSV from stdin to stdout, line by line.

    Each line is answered as soon as it is stored. A bad line is quarantined, and answered with
    its error.

    \b
    Examples:
      tail -f logger.jsonl | trueup stream --instrument co-1
      echo 12.5 | trueup stream
    """
    from trueup.feeds import stdin
    from trueup.feeds.loop import Loop
    from trueup.schemas.times import find_zone
    from trueup.settings.file import load_settings
    from trueup.store import Store

    settings = load_settings(store)
    if timezone is not None:
        find_zone(timezone)
        settings = settings.model_copy(update={"timezone": timezone})
    named = {"instrument_id": instrument, "quantity": quantity}
    defaults = {name: value for name, value in named.items() if value is not None}
    with Store(store) as opened:
        counts = stdin.stream(Loop(opened, settings), sys.stdin.buffer, sys.stdout, defaults)
    tell(
        f"{count(counts['rows'], 'row')}: {counts['corrected']:,} stored, "
        f"{counts['duplicates']:,} duplicates, {counts['quarantined']:,} quarantined."
    )
