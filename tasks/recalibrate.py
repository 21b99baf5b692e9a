"""The recalibration job: fit what is new, gate, publish, reprocess, and list what is due."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import pandas as pd

from trueup import readers
from trueup.correction.drift import recommended_interval
from trueup.errors import InputError
from trueup.fitting.campaign import has
from trueup.schemas.checked import Checked
from trueup.settings.file import Settings, load_settings, store_folder
from trueup.settings.gates import failures
from trueup.store import Store
from trueup.tasks import calibrate, inbox
from trueup.tasks.reading import read_options
from trueup.tasks.runner import DIRECT, Runner, Summary
from trueup.times import parse_duration


def recalibrate(
    store: str | Path | None = None,
    *,
    file_options: Mapping[str, Any] | None = None,
    settle: float = 10.0,
    runner: Runner = DIRECT,
) -> Summary:
    """Fit the inbox's campaigns, and the rolling windows that are due.

    A file that changed in the last `settle` seconds waits for the next run. A bad file or channel
    stops nothing else, and is listed under ``failed``. ``held``, ``due`` and ``overdue`` describe
    the whole store after the run.
    """
    if not settle >= 0:
        raise InputError(f"--settle is {settle}. Give a number of seconds, 0 or more.")
    folder = store_folder(store)
    settings = load_settings(folder)
    # A schedule may start before the first campaign, but a mistyped folder must not look idle.
    Store(folder, create=folder.is_dir()).close()
    summary = calibrate.empty_summary(folder, runner)
    summary |= {"waiting": [], "set_aside": []}
    run = _Run(folder, settings, read_options(file_options, settings), settle, runner, summary)
    for path in inbox.arrivals(folder):
        run.take_campaign(path)
    for name in dict.fromkeys(b.colocation for b in settings.channel if b.colocation):
        run.take_windows(name)

    summary["reprocessed"] = None
    if settings.reprocess:
        from trueup.tasks.reprocess import reprocess

        summary["reprocessed"] = reprocess(str(folder), runner=runner)
    summary |= runner.step(review, folder, settings)
    runner.report(summary)
    return summary


@dataclass
class _Run:
    folder: Path
    settings: Settings
    options: readers.ReadOptions
    settle: float
    runner: Runner
    summary: Summary

    def take_campaign(self, path: Path) -> None:
        """Fit a file of the inbox, and move it out. A repeat after a crash changes nothing."""
        known = len(self.summary["failed"])
        try:
            if (loaded := self._load(path)) is None:
                return
            self._publish(path, *loaded)
        except InputError as error:
            self._fail(path, error)
        if failed := self.summary["failed"][known:]:
            cause = "\n".join(map(calibrate.describe_failure, failed))
            self.summary["set_aside"].append(str(inbox.put_away(path, cause)))
        else:
            inbox.put_away(path)

    def take_windows(self, name: str) -> None:
        """Fit the latest window of each channel that has this co-location file, if it is time."""
        path = self.folder / Path(name).expanduser()
        try:
            if not path.exists():
                raise InputError("There is no such file. Correct `colocation` in trueup.toml.")
            if (loaded := self._load(path)) is None:
                return
            source, whole = loaded
            rows = self.runner.step(windows, self.folder, self.settings, name, whole.rows)
            if len(rows):
                self._publish(path, source, replace(whole, rows=rows))
        except InputError as error:
            self._fail(path, error)

    def _load(self, path: Path) -> tuple[readers.Source, Checked] | None:
        """A checked table; None if its file is still being written."""
        if before := inbox.at_rest(path, self.settle):
            try:
                loaded = calibrate.load(path, str(path), self.options, self.runner)
            except InputError:
                if inbox.at_rest(path, 0) == before:
                    raise
            else:
                if inbox.at_rest(path, 0) == before:
                    return loaded
        self.summary["waiting"].append(str(path))
        return None

    def _publish(self, path: Path, source: readers.Source, campaign: Checked) -> None:
        job = calibrate.Job(self.folder, self.settings, self.options.timezone, self.runner)
        job.run(str(path), source, campaign, self.summary)

    def _fail(self, path: Path, error: InputError) -> None:
        entry = {"file": str(path), "instrument_id": None, "quantity": None, "error": str(error)}
        self.summary["failed"].append(entry)


def windows(folder: Path, settings: Settings, name: str, rows: pd.DataFrame) -> pd.DataFrame:
    """The last `window` of rows of each channel whose data has run `every` past its calibration."""
    if not has(rows, "timestamp"):
        raise InputError("A rolling window needs times. Add a timestamp column.")
    with Store(folder) as store:
        latest = store.latest_starts()
    chosen, wanted = [], False
    for (instrument_id, quantity), own in rows.groupby(["instrument_id", "quantity"]):
        channel = (instrument_id, quantity)
        if settings.of_channel(*channel, "colocation") != name:
            continue
        wanted = True
        length = settings.of_channel(*channel, "window")
        every = parse_duration(settings.of_channel(*channel, "every") or length, "every")
        end = own["timestamp"].max()
        if channel not in latest or end >= latest[channel] + every:
            chosen.append(own[own["timestamp"] > end - parse_duration(length, "window")])
    if not wanted:
        raise InputError(
            "None of its channels matches the [[channel]] block that names it. Check the "
            "block's patterns against the file's instrument_id and quantity."
        )
    return pd.concat(chosen) if chosen else rows.iloc[:0]


def review(folder: Path, settings: Settings) -> Summary:
    """The held calibrations, and the channels that are due and overdue, soonest first."""
    with Store(folder) as store:
        held, timeline = store.held(), store.timeline()
    now = pd.Timestamp.now("UTC")
    dated = []
    for channel in timeline.channels:
        started = [
            c for c in timeline.succession(channel) if c.valid_from is None or c.valid_from <= now
        ]
        if not started:
            continue
        current, interval = started[-1], None
        if (tolerance := settings.of_channel(*channel, "tolerance")) is not None:
            interval = recommended_interval(current, tolerance)
        ends = [] if current.valid_to is None else [current.valid_to]
        if interval is not None and current.date is not None:
            ends.append(current.date + interval)
        if ends or tolerance is not None:
            entry = {
                "instrument_id": channel[0],
                "quantity": channel[1],
                "id": current.id,
                "due": min(ends).isoformat() if ends else None,
                "tolerance": tolerance,
                "recommended_days": None if interval is None else interval / pd.Timedelta(days=1),
            }
            dated.append((min(ends).timestamp() if ends else float("inf"), entry))
    dated.sort(key=lambda pair: pair[0])
    return {
        "held": [
            {
                "instrument_id": each.calibration.instrument_id,
                "quantity": each.calibration.quantity,
                "id": each.calibration.id,
                "failed_gates": failures(each.gates, each.calibration),
            }
            for each in held
        ],
        "overdue": [entry for due, entry in dated if due <= now.timestamp()],
        "due": [entry for due, entry in dated if due > now.timestamp()],
    }
