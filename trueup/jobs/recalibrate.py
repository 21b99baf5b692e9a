"""The recalibration job: fit what is new, gate, publish, reprocess, and list what is due."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import datetime
from pathlib import Path

import pandas as pd

from trueup.errors import InputError
from trueup.fitting.campaign import has
from trueup.jobs import Folder, Job, calibrate, inbox, reprocess, status
from trueup.jobs.calibrate import Calibrated, CalibrationPlan, Campaign, Failure, calibrate_share
from trueup.jobs.input_files import read_options
from trueup.options import ReadOptions
from trueup.settings.file import Settings, load_settings, store_folder
from trueup.store import Store
from trueup.summary import INLINE
from trueup.times import parse_duration


@dataclass(frozen=True, kw_only=True)
class Recalibrated(Calibrated):
    """What was fitted, which files wait or were set aside, and the whole store after the run."""

    waiting: list[Path]
    set_aside: list[Path]
    reprocessed: reprocess.Renewed | None
    review: status.Review = field(metadata=INLINE)


def windows(folder: Path, settings: Settings, name: str, rows: pd.DataFrame) -> pd.DataFrame:
    """The last `window` of rows of each channel whose data has run `every` past its calibration."""
    if not has(rows, "timestamp"):
        raise InputError("A rolling window needs times. Add a timestamp column.")
    with Store(folder) as store:
        listed = store.registry.listings()
    latest: dict[tuple[str, str], datetime] = {}
    for each in listed:
        if each.state != "revoked" and (start := each.valid_from):
            channel = each.instrument_id, each.quantity
            latest[channel] = max(start, latest.get(channel, start))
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


def review(folder: Path, settings: Settings) -> status.Review:
    """The held calibrations, and the channels that are due and overdue."""
    with Store(folder) as store:
        return status.review(store, store.state.outline(settings))


class Steps(calibrate.Steps, reprocess.Steps):
    """The job's steps, as plain calls."""

    windows = staticmethod(windows)
    review = staticmethod(review)


@dataclass(frozen=True)
class Recalibrate(Job[Recalibrated]):
    """Fit the inbox's campaigns, and the rolling windows that are due.

    A file that changed in the last `settle` seconds waits for the next run. A bad file or channel
    stops nothing else, and is listed under ``failed``.
    """

    name = "recalibrate"

    store: Folder = None
    file_options: Mapping[str, object] | None = None
    settle: float = 10.0

    def run(self, steps: type[Steps] = Steps) -> Recalibrated:
        if not self.settle >= 0:
            raise InputError(f"--settle is {self.settle}. Give a number of seconds, 0 or more.")
        folder = store_folder(self.store)
        settings = load_settings(folder)
        # A schedule may start before the first campaign, but a mistyped folder must not look idle.
        Store(folder, create=folder.is_dir()).close()
        done = _Round(self, folder, settings, read_options(self.file_options, settings), steps)
        for path in inbox.arrivals(folder):
            done.take_campaign(path)
        for name in dict.fromkeys(b.colocation for b in settings.channel if b.colocation):
            done.take_windows(name)
        again = reprocess.Reprocess(folder, flow_run=self.flow_run)
        return Recalibrated(
            [each for part in done.parts for each in part.calibrations],
            done.failed,
            sum(part.quarantined for part in done.parts),
            [each for part in done.parts for each in part.rejections],
            [each for part in done.parts for each in part.notices],
            folder,
            self.flow_run,
            waiting=done.waiting,
            set_aside=done.set_aside,
            reprocessed=again.run(steps) if settings.reprocess else None,
            review=steps.review(folder, settings),
        )


@dataclass
class _Round:
    """One run's way through the files, and what has become of them so far."""

    job: Recalibrate
    folder: Path
    settings: Settings
    options: ReadOptions
    steps: type[Steps]
    parts: list[Calibrated] = field(default_factory=list)
    failed: list[Failure] = field(default_factory=list)
    waiting: list[Path] = field(default_factory=list)
    set_aside: list[Path] = field(default_factory=list)

    def take_campaign(self, path: Path) -> None:
        """Fit a file of the inbox, and move it out. A repeat after a crash changes nothing."""
        known = len(self.failed)
        try:
            if (campaign := self._load(path)) is None:
                return
            self._publish(campaign)
        except InputError as error:
            self.failed.append(Failure(str(path), None, None, str(error)))
        if failed := self.failed[known:]:
            self.set_aside.append(inbox.put_away(path, "\n".join(map(str, failed))))
        else:
            inbox.put_away(path)

    def take_windows(self, name: str) -> None:
        """Fit the latest window of each channel that has this co-location file, if it is time."""
        path = self.folder / Path(name).expanduser()
        try:
            if not path.exists():
                raise InputError("There is no such file. Correct `colocation` in trueup.toml.")
            if (whole := self._load(path)) is None:
                return
            if len(
                rows := self.steps.windows(self.folder, self.settings, name, whole.checked.rows)
            ):
                self._publish(whole.with_rows(rows))
        except InputError as error:
            self.failed.append(Failure(str(path), None, None, str(error)))

    def _load(self, path: Path) -> Campaign | None:
        """A checked table; None if its file is still being written."""
        if before := inbox.at_rest(path, self.job.settle):
            try:
                campaign = calibrate.load(path, self.options, self.steps)
            except InputError:
                if inbox.at_rest(path, 0) == before:
                    raise
            else:
                if inbox.at_rest(path, 0) == before:
                    return campaign
        self.waiting.append(path)
        return None

    def _publish(self, campaign: Campaign) -> None:
        plan = CalibrationPlan(
            self.folder, self.settings, [campaign], self.options.timezone, self.job.flow_run
        )
        self.parts.append(plan.merge([calibrate_share(plan, self.steps)]))
        self.failed += self.parts[-1].failed
