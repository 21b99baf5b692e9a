"""The reprocessing job: correct again what is out of date, one file at a time."""

from functools import partial
from pathlib import Path

from trueup.settings.file import store_folder
from trueup.store import Provenance, Store
from trueup.store.changes.reprocessing import Plan, Totals
from trueup.tasks.runner import DIRECT, Runner, Summary
from trueup.tasks.sharing import Workers


def reprocess_share(folder: Path, plan: Plan, names: list[str]) -> Totals:
    """Reprocess some of the files that are out of date."""
    with Store(folder, create=False) as store:
        return store.reprocess_files(plan, names)


def reprocess(
    store: str | Path | None = None,
    *,
    instrument: str | None = None,
    interpolate: bool = False,
    dry_run: bool = False,
    reason: str | None = None,
    runner: Runner = DIRECT,
    workers: Workers | None = None,
) -> Summary:
    """Correct again the readings whose calibration in force has changed.

    Without `interpolate`, only channels with that setting get new interpolations.
    `workers` share the files among them.
    """
    folder = store_folder(store)

    def fan_out(among: Workers, plan: Plan, names: list[str]) -> list[Totals]:
        share = partial(reprocess_share, folder.absolute(), plan)
        n = min(among.count, len(names))
        return among.run([partial(share, names[k::n]) for k in range(n)])

    with Store(folder, create=False) as opened:
        start = opened.head()[0]
        summary = opened.reprocess(
            instrument=instrument,
            interpolate=interpolate,
            dry_run=dry_run,
            provenance=Provenance(why=reason, flow_run=runner.flow_run),
            step=runner.step,
            fan_out=partial(fan_out, workers) if workers else None,
        )
        events = opened.events_of(runner.flow_run, start) if workers and runner.flow_run else []
    notices = []
    if (untold := sum(event.kind == "reprocess" for event in events) - summary["files"]) > 0:
        notices.append(
            f"Files reprocessed but left out of these figures: {untold:,}. Their worker stopped "
            "before it could report; the ledger has their events."
        )
    if lost := sum(channel["lost"] for channel in summary["channels"]):
        notices.append(
            f"Readings left with no corrected value: {lost:,}. No calibration in force gives one; "
            "the raw readings are kept. Publish one with --valid-from, and reprocess again."
        )
    if summary["blocked"]:
        notices.append(
            f"Rows of several readings left whole: {summary['blocked']:,}. Their quantities are "
            "stored already, with other values. Retract whichever input is wrong."
        )
    summary |= {"notices": notices, "store": str(folder), "flow_run": runner.flow_run}
    runner.report(summary)
    return summary
