"""``trueup impact``, whose table `revoke` and `standard withdraw` show too."""

from typing import Annotated

import typer

from trueup.cli.console import count, print_json, print_table, say, show_time, tell
from trueup.cli.options import AsJson, StoreFolder
from trueup.summary import Json

#: How many calibrations a withdrawal or a revocation lists.
_SHOWN = 20


def impact(
    subject: Annotated[
        str, typer.Argument(metavar="ID|NAME", help="A calibration's id, or a standard's name.")
    ],
    store: StoreFolder = None,
    as_json: AsJson = False,
) -> None:
    """List the calibrations and readings that rest on a calibration or a standard.

    \b
    Examples:
      trueup impact 3fa94c
      trueup impact reference-gas --json
    """
    from trueup.store import Store

    with Store(store, create=False) as opened:
        found = opened.impact(subject)
    if as_json:
        print_json(found)
    else:
        show_impact(found)


def show_impact(found: Json, briefly: bool = False) -> None:
    """Print what rests on a subject."""
    every, subject = found["calibrations"], found["subject"]
    below = [each for each in every if each["depth"]]
    if not below and not found["readings"]:
        return say(f"Nothing rests on {subject}.")
    readings, channels = count(found["readings"], "stored reading"), len(found["channels"])
    say(
        f"Resting on {subject}: {count(len(below), 'calibration')}, and {readings} "
        f"of {count(channels, 'channel')}."
    )
    shown = every[:_SHOWN] if briefly else every
    header = ["depth", "channel", "calibration", "state", "valid from", "readings", "first", "last"]
    print_table(header, map(_cells, shown))
    if len(shown) < len(every):
        tell(f"Note: `trueup impact` lists the other {len(every) - len(shown):,}.")
    if doubted := sum(each["in_doubt"] for each in every):
        say(f"In doubt until replaced: {count(doubted, 'calibration')}. See `trueup status`.")


def _cells(each: Json) -> list[str]:
    return [
        str(each["depth"]),
        f"{each['instrument_id']}/{each['quantity']}",
        each["id"],
        each["state"] + ", in doubt" * each["in_doubt"],
        show_time(each["valid_from"], "any time"),
        f"{each['readings']:,}",
        show_time(each["first_reading"]),
        show_time(each["last_reading"]),
    ]
