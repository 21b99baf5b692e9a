"""``trueup retract``."""

from typing import Annotated

import typer

from trueup.cli.console import count, print_json, say
from trueup.cli.options import AsJson, Reason, StoreFolder


def retract(
    input: Annotated[
        str, typer.Argument(metavar="INPUT", help="A file's path, its name, or its hash's start.")
    ],
    reason: Reason,
    store: StoreFolder = None,
    as_json: AsJson = False,
) -> None:
    """Withdraw the readings that came from one input.

    They stay in history/, and the file can then be loaded again.

    \b
    Examples:
      trueup retract logger.csv --reason "loaded in the wrong zone"
      trueup correct logger.csv --timezone Europe/Rome
    """
    from trueup.store import Store

    with Store(store, create=False) as opened:
        summary = opened.retract(input, reason)
    name = f"{summary['input']} ({summary['sha256'][:16]})"
    if as_json:
        print_json(summary)
    elif summary["retracted"]:
        say(f"Retracted {count(summary['retracted'], 'reading')} of {name}; kept in history/.")
    else:
        say(f"No current reading comes from {name}. Nothing was changed.")
