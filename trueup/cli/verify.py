"""``trueup verify``."""

from typing import Annotated, Any

import typer

from trueup.cli.console import count, print_json, say, tell
from trueup.cli.options import AsJson, Direct, StoreFolder, option


def verify(
    replay: Annotated[bool, option("--replay", None, "Also recompute every stored value.")] = False,
    anchor: Annotated[
        str | None, option("--anchor", "HASH", "A head noted earlier, which an event must have.")
    ] = None,
    no_record: Annotated[
        bool, option("--no-record", None, "Do not write the result to verified.json in the store.")
    ] = False,
    store: StoreFolder = None,
    as_json: AsJson = False,
    direct: Direct = False,
) -> None:
    """Check the ledger and every file, and name each fault.

    Nothing is repaired. The head is the last event's hash. Keep it somewhere else: given later to
    --anchor, it shows that the ledger has not been cut short or rebuilt.

    \b
    Examples:
      trueup verify
      trueup verify --replay --anchor 947fc98e32e2ebb5
      trueup verify --store copy --no-record
    """
    from trueup.flows.launch import run_job
    from trueup.tasks.verify import VerificationError

    try:
        summary = run_job(
            "verify", direct=direct, store=store, replay=replay, anchor=anchor, record=not no_record
        )
    except VerificationError as error:
        summary = error.summary
    if as_json:
        print_json(summary)
    elif summary["empty"]:
        say(f"Nothing to verify: the store {summary['store']} has no calibrations or readings yet.")
    else:
        _show(summary)
    for notice in summary["notices"]:
        tell(f"Note: {notice}")
    if not summary["ok"]:
        raise typer.Exit(1)


def _show(summary: dict[str, Any]) -> None:
    for fault in summary["faults"]:
        say(f"Fault: {fault['subject']}: {fault['message']}")
    verdict = "Verified" if summary["ok"] else f"FAILED, {count(len(summary['faults']), 'fault')}"
    replayed = f", {count(summary['replayed'], 'row')} recomputed" if summary["replay"] else ""
    checked = f"{count(summary['events'], 'event')}, {count(summary['files'], 'file')}"
    say(f"{verdict}: {checked}{replayed}.")
    if (anchored := summary["anchor_event"]) is not None:
        after = count(summary["events"] - anchored, "later event")
        rest = f" It says nothing of the {after}." if summary["events"] > anchored else ""
        say(f"The anchor is event {anchored}.{rest}")
    if summary["events"]:
        say(f"Head: {summary['head']}")
    if summary["ok"] and summary["anchor"] is None:
        tell(
            "Note: the store agrees with its own ledger. To show that the ledger is the original, "
            "give --anchor a head (a last event's hash) that was noted elsewhere."
        )
