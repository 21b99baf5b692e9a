"""The reprocessing job: correct again what is out of date, one file at a time."""

from pathlib import Path

from trueup.correction.timeline import Channel
from trueup.settings import load_settings, store_folder
from trueup.store import Provenance, Store
from trueup.tasks.runner import DIRECT, Runner, Summary


def reprocess(
    store: str | Path | None = None,
    *,
    instrument: str | None = None,
    interpolate: bool = False,
    dry_run: bool = False,
    reason: str | None = None,
    runner: Runner = DIRECT,
) -> Summary:
    """Correct again the readings whose calibration in force has changed.

    Without `interpolate`, only channels with that setting get new interpolations.
    """
    folder = store_folder(store)
    settings = load_settings(folder)

    def interpolated(channel: Channel) -> bool:
        return interpolate or bool(settings.of_channel(*channel, "interpolate"))

    with Store(folder, create=False) as opened:
        summary = opened.reprocess(
            instrument=instrument,
            interpolate=interpolated,
            dry_run=dry_run,
            provenance=Provenance(why=reason, flow_run=runner.flow_run),
            step=runner.step,
        )
    notices = []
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
