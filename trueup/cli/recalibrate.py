"""``trueup recalibrate``."""

from collections.abc import Mapping
from typing import Annotated, Any

import typer

from trueup.cli.console import (
    BAD_INPUT,
    print_json,
    print_table,
    say,
    show_due,
    tell,
    tell_warnings,
)
from trueup.cli.fitted import exit_if_held, show_calibrations
from trueup.cli.options import AsJson, Direct, StoreFolder, option, with_file_options


@with_file_options
def recalibrate(
    *,
    settle: Annotated[
        float, option("--settle", "SECONDS", "Skip a file changed this recently. Default: 10.")
    ] = 10.0,
    file_options: dict[str, Any],
    store: StoreFolder = None,
    as_json: AsJson = False,
    direct: Direct = False,
) -> None:
    """Fit what is new, and list what is held and when to recalibrate.

    Takes the files in the store's inbox/campaigns/, and the rolling windows of co-location data
    that trueup.toml asks for.

    \b
    Examples:
      trueup recalibrate
      trueup recalibrate --settle 0 --json
    """
    from trueup.flows.launch import run_job
    from trueup.tasks.calibrate import describe_failure

    summary = run_job(
        "recalibrate", direct=direct, store=store, file_options=file_options, settle=settle
    )
    show_calibrations(summary["calibrations"], as_json)
    tell_warnings(summary)
    for path in summary["waiting"]:
        tell(f"Note: {path} may still be being written, and waits for the next run.")
    for each in summary["failed"]:
        tell(f"Error: {describe_failure(each)}")
    for path in summary["set_aside"]:
        tell(f"Set aside as {path}")
    if as_json:
        print_json(summary)
    else:
        _show_review(summary)
    if summary["failed"]:
        raise typer.Exit(BAD_INPUT)
    exit_if_held(summary)


def _show_review(summary: Mapping[str, Any]) -> None:
    if not summary["calibrations"]:
        say("No new calibration.")
    if summary["reprocessed"] is not None:
        say("The stored readings are reprocessed and up to date.")
    rows = [
        [f"{each['instrument_id']}/{each['quantity']}", each["id"], words, _detail(each)]
        for state, words in (("held", "held"), ("overdue", "overdue"), ("due", "not due yet"))
        for each in summary[state]
    ]
    if rows:
        print_table(["channel", "calibration", "state", "detail"], rows)


def _detail(each: Mapping[str, Any]) -> str:
    if "failed_gates" in each:
        return "; ".join(each["failed_gates"])
    due = show_due(each["due"])
    if each["tolerance"] is None:
        return due
    if each["recommended_days"] is None:
        return f"{due}; no interval to recommend while drift is unknown or nil"
    return f"{due}; every {each['recommended_days']:.3g} days for ±{each['tolerance']:g}"
