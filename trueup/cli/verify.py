"""``trueup verify``."""

from typing import Annotated

import typer

from trueup.cli.console import count, print_json, say, tell
from trueup.cli.options import AsJson, Direct, StoreFolder, option


def verify(
    replay: Annotated[bool, option("--replay", None, "Also recompute every stored value.")] = False,
    anchor: Annotated[
        str | None, option("--anchor", "HASH", "An earlier head, which must be in the chain.")
    ] = None,
    store: StoreFolder = None,
    as_json: AsJson = False,
    direct: Direct = False,
) -> None:
    """Check the ledger and every file, and name each fault.

    Nothing is repaired. Keep the head hash somewhere else: only as an anchor does it show that
    the ledger has not been cut short or rebuilt.

    \b
    Examples:
      trueup verify
      trueup verify --replay --anchor 947fc98e32e2ebb5
    """
    from trueup.flows.launch import run_job
    from trueup.tasks.verify import VerificationError

    try:
        summary = run_job("verify", direct=direct, store=store, replay=replay, anchor=anchor)
    except VerificationError as error:
        summary = error.summary
    if as_json:
        print_json(summary)
    else:
        for fault in summary["faults"]:
            say(f"Fault: {fault['subject']}: {fault['message']}")
        verdict = (
            "Verified" if summary["ok"] else f"FAILED, {count(len(summary['faults']), 'fault')}"
        )
        replayed = f", {count(summary['replayed'], 'row')} recomputed" if replay else ""
        checked = f"{count(summary['events'], 'event')}, {count(summary['files'], 'file')}"
        say(f"{verdict}: {checked}{replayed}.")
        if summary["anchor_event"] is not None:
            say(f"The anchor is event {summary['anchor_event']}.")
        say(f"Head: {summary['head']}")
    for notice in summary["notices"]:
        tell(f"Note: {notice}")
    if not summary["ok"]:
        raise typer.Exit(1)
