"""What ``trueup approve`` and ``trueup revoke`` share."""

from typing import TYPE_CHECKING, Annotated

import typer

from trueup.cli.console import print_json, say, tell

if TYPE_CHECKING:
    from trueup.store import Published

CalibrationId = Annotated[
    str, typer.Argument(metavar="ID", help="The calibration's id, or its first characters.")
]


def show_decision(result: "Published", as_json: bool) -> None:
    """Print a calibration's state after a decision."""
    c = result.calibration
    if as_json:
        channel = {"instrument_id": c.instrument_id, "quantity": c.quantity}
        print_json({"id": c.id, **channel, "state": result.state, "changed": result.new})
    else:
        verb = "is now" if result.new else "was already"
        say(f"{c.instrument_id}/{c.quantity}: {c.id} {verb} {result.state}.")
    if result.new:
        tell("`trueup reprocess --dry-run` shows which stored readings this changes.")
