"""The calibration job: read, validate, fit, gate, publish."""

from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import Future
from dataclasses import dataclass, field
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa

from trueup import readers
from trueup.correction.calibration import Calibration
from trueup.correction.drift import with_drift
from trueup.correction.timeline import Channel
from trueup.errors import FitError, InputError
from trueup.fitting.campaign import check_exclusions
from trueup.fitting.channel import fit_checked
from trueup.progress import tracked
from trueup.schemas.campaign import check_campaign
from trueup.schemas.checked import Checked
from trueup.settings.file import Settings, load_settings, store_folder
from trueup.settings.gates import failures
from trueup.store import Provenance, Published
from trueup.tasks.colocate import Pairing, colocate
from trueup.tasks.pool import Pool, cores
from trueup.tasks.publishing import publish, rehearse, to_replace
from trueup.tasks.quarantine import first_rejections
from trueup.tasks.reading import read_options, read_whole
from trueup.tasks.runner import DIRECT, Runner, Summary
from trueup.tasks.succession import replacement_notices, succession_notices
from trueup.times import parse_duration, parse_time

#: From so many channels on, worker processes repay their start. Each takes `CHUNK` at a time.
MANY_CHANNELS = 500
CHUNK = 200
#: How many failures an error spells out. Prefect Cloud keeps 25 kB of a log message.
_MOST_CAUSES = 50
_CHANNEL = ["instrument_id", "quantity"]
#: A channel's calibrations, or why it has none.
Outcome = tuple[Calibration, ...] | str


class ChannelsFailed(FitError):
    """Some channels could not be fitted. The others were, and `summary` lists both."""

    def __init__(self, message: str, summary: Summary | None = None) -> None:
        super().__init__(message)
        self.summary = summary or {}


def read(path: str | Path, options: readers.ReadOptions) -> tuple[readers.Source, pa.Table]:
    """A campaign file, whole, with its name and hash."""
    source, raw = read_whole(path, options)
    if not len(raw):
        raise InputError(f"{path} has no rows. A campaign needs rows of reference and reading.")
    return source, raw


def validate(raw: pa.Table, name: str, options: readers.ReadOptions) -> Checked:
    """Set the bad rows aside, or refuse a bad table."""
    checked = check_campaign(
        raw,
        source=name,
        instrument=options.instrument,
        quantity=options.quantity,
        timezone=options.timezone,
    )
    if not len(checked.rows):
        first = first_rejections(name, checked.rejected)[0]
        raise InputError(f"{name} has no usable row. Row {first['row']}: {first['cause']}")
    return checked


def load(
    path: str | Path, name: str, options: readers.ReadOptions, runner: Runner = DIRECT
) -> tuple[readers.Source, Checked]:
    """Read and validate a campaign file. Its notices include how it was read."""
    source, raw = runner.step(read, path, options)
    campaign = runner.step(validate, raw, name, options)
    campaign.notices[:0] = source.notices
    return source, campaign


def lasting(calibration: Calibration, start: datetime | None, valid_for: str | None) -> Calibration:
    """The calibration from `start`, else from its own, for so long; with no start, from now."""
    start, end = start or calibration.valid_from, None
    if valid_for is not None:
        end = (start or datetime.now(UTC)) + parse_duration(valid_for, "--valid-for")
    return calibration.with_validity(start, end)


def fit(rows: pd.DataFrame, options: Mapping[str, Any], valid_from: datetime | None) -> Calibration:
    """Fit one channel, and give the calibration its period of validity."""
    options = dict(options)
    valid_for = options.pop("valid_for", None)
    calibration = fit_checked(
        rows,
        options.pop("method", "least-squares"),
        options.pop("model", "line"),
        options.pop("direction", "classical"),
        **options,
    )
    calibration = lasting(calibration, valid_from, valid_for)
    with_drift(calibration, ())  # a rate with no date must fail this channel, not the whole file
    return calibration


def fit_channels(
    rows: pd.DataFrame, options: Mapping[Channel, Mapping[str, Any]], valid_from: datetime | None
) -> list[tuple[Channel, Outcome]]:
    """Fit every channel of `rows`, each with its own options."""
    outcomes: list[tuple[Channel, Outcome]] = []
    for channel, own in rows.groupby(_CHANNEL):
        try:
            members = fit(own, options[channel], valid_from).members
        except (FitError, InputError) as error:
            outcomes.append((channel, str(error)))
            continue
        for each in members:
            _ = each.id, each.line  # kept with it, and so not worked out under the write lock
        outcomes.append((channel, members))
    return outcomes


def fit_chunk(started: Future[list[tuple[Channel, Outcome]]]) -> list[tuple[Channel, Outcome]]:
    """Fit a chunk of channels in a worker process."""
    return started.result()


def describe(result: Published, dry_run: bool = False) -> dict[str, Any]:
    """A calibration's summary, with what became of it."""
    unchanged = result.state == "published" and not result.new
    held = result.state == "held"
    return {
        **result.calibration.summary(),
        "status": "dry run" if dry_run else "unchanged" if unchanged else result.state,
        "gates": result.gates,
        "failed_gates": failures(result.gates, result.calibration) if held else [],
        "as_found": result.as_found or None,
    }


def describe_failure(entry: Mapping[str, Any]) -> str:
    """An entry of a summary's ``failed``, in words."""
    channel = f", {entry['instrument_id']}/{entry['quantity']}" if entry["quantity"] else ""
    cause = entry["error"]
    return str(cause) if cause.startswith(entry["file"]) else f"{entry['file']}{channel}: {cause}"


def empty_summary(folder: Path, runner: Runner) -> Summary:
    """The summary that `Job.run` adds to."""
    return {
        "calibrations": [],
        "failed": [],
        "quarantined": 0,
        "rejections": [],
        "notices": [],
        "store": str(folder),
        "flow_run": runner.flow_run,
    }


def concluded(summary: Summary, runner: Runner) -> Summary:
    """Report the summary, and raise `ChannelsFailed` if it lists any."""
    runner.report(summary)
    if failed := summary["failed"]:
        total = len(failed) + len(summary["calibrations"])
        causes = "".join(f"\n  {describe_failure(each)}" for each in failed[:_MOST_CAUSES])
        if len(failed) > _MOST_CAUSES:
            causes += f"\n  and {len(failed) - _MOST_CAUSES:,} more, which --json lists."
        raise ChannelsFailed(f"Could not fit {len(failed)} of {total} channels:{causes}", summary)
    return summary


@dataclass(frozen=True)
class Job:
    """How checked campaigns are fitted, gated and published."""

    folder: Path
    settings: Settings
    timezone: str | None
    runner: Runner
    fit_options: Mapping[str, Any] = field(default_factory=dict)
    valid_from: datetime | None = None
    dry_run: bool = False
    replaces: Sequence[Calibration] = ()

    def run(self, name: str, source: readers.Source, campaign: Checked, summary: Summary) -> None:
        """Do one campaign, and add what became of its channels to `summary`."""
        runner, judge = self.runner, self.settings.judge
        fitted: list[Calibration] = []
        fits, total = self._fits(campaign.rows), campaign.rows.groupby(_CHANNEL).ngroups
        for (instrument_id, quantity), outcome in tracked("Fitting", fits, total):
            if isinstance(outcome, str):
                channel = {"instrument_id": instrument_id, "quantity": quantity}
                summary["failed"].append({"file": name, **channel, "error": outcome})
            else:
                fitted += outcome
        results = []
        if fitted and self.dry_run:
            results = runner.step(rehearse, self.folder, fitted, judge, self.replaces)
        elif fitted:
            who = Provenance(flow_run=runner.flow_run)
            results = runner.step(
                publish, self.folder, fitted, campaign, source, who, judge, self.replaces
            )
        runner.log(f"{name}: {len(fitted)} fitted, {campaign.rejected.num_rows} rows set aside")
        summary["calibrations"] += [{**describe(r, self.dry_run), "file": name} for r in results]
        summary["quarantined"] += campaign.rejected.num_rows
        summary["rejections"] += first_rejections(name, campaign.rejected)
        summary["notices"] += campaign.notices + succession_notices(results, self.fit_options)
        if not self.dry_run:
            summary["notices"] += replacement_notices(results, self.replaces)

    def _fits(self, rows: pd.DataFrame) -> Iterator[tuple[Channel, Outcome]]:
        """Fit each channel, in order: one step each, or if they are many, one for each chunk."""
        groups = rows.groupby(_CHANNEL)
        if groups.ngroups < MANY_CHANNELS:
            for channel, own in groups:
                try:
                    one = self.runner.step(fit, own, self._options(channel), self.valid_from)
                    yield channel, one.members
                except (FitError, InputError) as error:
                    yield channel, str(error)
            return
        chunks = [chunk for _, chunk in rows.groupby(groups.ngroup().to_numpy() // CHUNK)]
        with Pool(min(cores(), len(chunks))) as pool:
            started = []
            for chunk in chunks:
                channels = chunk[_CHANNEL].drop_duplicates().itertuples(index=False, name=None)
                options = {channel: self._options(channel) for channel in channels}
                started.append(pool.submit(fit_channels, chunk, options, self.valid_from))
            for future in started:
                yield from self.runner.step(fit_chunk, future)

    def _options(self, channel: Channel) -> dict[str, Any]:
        return {**self.settings.fit_options(*channel, self.fit_options), "timezone": self.timezone}


def calibrate(
    files: Sequence[str | Path],
    store: str | Path | None = None,
    *,
    file_options: Mapping[str, Any] | None = None,
    fit_options: Mapping[str, Any] | None = None,
    pairing: Mapping[str, Any] | None = None,
    valid_from: str | None = None,
    dry_run: bool = False,
    replaces: Sequence[str] | None = None,
    runner: Runner = DIRECT,
) -> Summary:
    """Fit and publish every channel of each campaign file.

    `file_options` are those of `trueup.read_table`. `fit_options` are those of `trueup.fit`,
    and ``valid_for``; they override the store's settings. A bad table stops the job before
    anything is published. A channel that cannot be fitted does not stop the others:
    `ChannelsFailed` is raised once they are done. One that fails a gate has the status "held".
    With `pairing`, the fields of `colocate.Pairing`, each file is a sensor's own record.
    `replaces` are the ids of calibrations whose start the new ones take, and which are revoked.
    """
    folder = store_folder(store)
    settings = load_settings(folder)
    options = read_options(file_options, settings)
    start = None if valid_from is None else parse_time(valid_from, "--valid-from", options.timezone)

    campaigns = []
    for path in files:
        if pairing:
            source, campaign = runner.step(colocate, path, options, Pairing(**pairing))
        else:
            source, campaign = load(path, str(path), options, runner)
        campaigns.append((str(path), source, campaign))

    if exclude := (fit_options or {}).get("exclude"):
        if len(files) > 1:
            raise InputError(
                "--exclude names the rows of one file. Calibrate the files one by one."
            )
        check_exclusions(campaigns[0][2].rows, exclude, campaigns[0][0])

    old = []
    if replaces:
        if len(files) > 1 or start is not None:
            raise InputError(
                "--replaces takes one file and no --valid-from: it keeps the old start."
            )
        old = to_replace(folder, replaces, campaigns[0][2].rows)
        start = old[0].valid_from

    summary = empty_summary(folder, runner) | {"dry_run": dry_run}
    job = Job(folder, settings, options.timezone, runner, fit_options or {}, start, dry_run, old)
    for name, source, campaign in campaigns:
        job.run(name, source, campaign, summary)
    return concluded(summary, runner)
