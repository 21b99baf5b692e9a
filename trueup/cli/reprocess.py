"""``trueup reprocess``."""

from typing import Annotated, Any

from trueup.cli.console import count, print_json, print_table, say, tell
from trueup.cli.options import (
    AnyReason,
    AsJson,
    Direct,
    DryRun,
    OnlyInstrument,
    StoreFolder,
    option,
)

_HEADER = ["channel", "readings", "gain a value", "lose it", "mean change", "largest", "largest/u"]


def reprocess(
    dry_run: DryRun = False,
    interpolate: Annotated[
        bool, option("--interpolate", None, "Move steadily from each calibration to the next.")
    ] = False,
    instrument: OnlyInstrument = None,
    reason: AnyReason = None,
    store: StoreFolder = None,
    as_json: AsJson = False,
    direct: Direct = False,
) -> None:
    """Correct again the readings whose calibration has changed.

    The old versions stay in history/. If it is interrupted, run it again.

    \b
    Examples:
      trueup reprocess --dry-run
      trueup reprocess --interpolate --instrument co-1
    """
    from trueup.flows.launch import run_job

    summary = run_job(
        "reprocess",
        direct=direct,
        store=store,
        instrument=instrument,
        interpolate=interpolate,
        dry_run=dry_run,
        reason=reason,
    )
    if as_json:
        print_json(summary)
    else:
        if summary["channels"]:
            print_table(_HEADER, map(_cells, summary["channels"]))
        if made := summary["interpolations"]:
            say(f"{'Would publish' if dry_run else 'Published'} {count(made, 'interpolation')}.")
        if summary["files"]:
            what = f"{count(summary['readings'], 'reading')} in {count(summary['files'], 'file')}"
            say(f"Would reprocess {what}." if dry_run else f"Reprocessed {what}.")
        else:
            say("Nothing to reprocess.")
    for notice in summary["notices"]:
        tell(f"Note: {notice}")


def _cells(channel: dict[str, Any]) -> list[str]:
    sizes = (channel[name] for name in ("mean_change", "max_change", "max_in_uncertainties"))
    return [
        f"{channel['instrument_id']}/{channel['quantity']}",
        *(f"{channel[name]:,}" for name in ("readings", "gained", "lost")),
        *("-" if size is None else f"{size:.3g}" for size in sizes),
    ]
