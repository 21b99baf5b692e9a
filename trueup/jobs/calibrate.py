"""The calibration job: read, validate, fit, decide, publish."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime
from functools import cached_property
from pathlib import Path

import pandas as pd
import pyarrow as pa

from trueup import readers
from trueup.correction.calibration import Calibration
from trueup.correction.drift import with_drift
from trueup.correction.standard import period_of_use
from trueup.correction.timeline import Channel
from trueup.errors import FitError, InputError
from trueup.fitting.campaign import check_exclusions, period_of
from trueup.fitting.channel import fit_checked
from trueup.fitting.point_errors import Chain
from trueup.jobs import Folder, Job
from trueup.jobs.colocate import colocate
from trueup.jobs.decisions import Decided, as_asked, describe, notices_of, replacement_notices
from trueup.jobs.exported_flags import flagged_rows
from trueup.jobs.input_files import Rejection, as_input, first_rejections, read_options, read_whole
from trueup.jobs.parallel import Pool, cores, read_ahead
from trueup.jobs.standards import certificates_in, with_standards_checked
from trueup.options import Pairing, ReadOptions, given
from trueup.progress import tracked
from trueup.schemas.campaign import check_campaign
from trueup.schemas.screen import Checked
from trueup.settings.file import Settings, load_settings, store_folder
from trueup.store import Input, Provenance, Published, Store
from trueup.store.decision import channel_of, decide_each, past_after
from trueup.store.location import has_ledger
from trueup.store.registry import with_doubts
from trueup.store.standards import Certificate, Choice
from trueup.summary import Json, Summary, optional
from trueup.times import parse_duration, parse_time

#: From so many channels on, worker processes repay their start. Each takes `CHUNK` at a time.
MANY_CHANNELS = 500
CHUNK = 200
#: How many failures an error spells out. Prefect Cloud keeps 25 kB of a log message.
_MOST_CAUSES = 50
_CHANNEL = ["instrument_id", "quantity"]


@dataclass(frozen=True)
class Campaign:
    """A campaign's checked rows. `name` is its path as the user gave it."""

    name: str
    source: Input
    checked: Checked
    #: For each channel whose reference is a stored channel, the errors that it inherits.
    chains: Mapping[Channel, Chain] = field(default_factory=dict)

    def with_rows(self, rows: pd.DataFrame) -> "Campaign":
        return replace(self, checked=replace(self.checked, rows=rows))


@dataclass(frozen=True)
class Failure:
    """A channel that could not be fitted, or with no channel, a file that could not be used."""

    file: str
    instrument_id: str | None
    quantity: str | None
    error: str

    def __str__(self) -> str:
        channel = f", {self.instrument_id}/{self.quantity}" if self.quantity else ""
        named = self.error.startswith(self.file)
        return self.error if named else f"{self.file}{channel}: {self.error}"


#: What became of the channels of one campaign.
Results = tuple[list[Published], list[Failure]]


@dataclass(frozen=True)
class Calibrated(Summary):
    """What became of every channel of some campaigns."""

    calibrations: list[Decided]
    failed: list[Failure]
    quarantined: int
    rejections: list[Rejection]
    notices: list[str]
    store: Path
    flow_run: str | None
    dry_run: bool | None = optional()

    def raise_if_failed(self) -> None:
        if self.failed:
            count, total = len(self.failed), len(self.failed) + len(self.calibrations)
            causes = "".join(f"\n  {each}" for each in self.failed[:_MOST_CAUSES])
            if count > _MOST_CAUSES:
                causes += f"\n  and {count - _MOST_CAUSES:,} more, which --json lists."
            raise ChannelsFailed(f"Could not fit {count} of {total} channels:{causes}", self.json())


class ChannelsFailed(FitError):
    """Some channels could not be fitted. The others were, and `summary` lists both."""

    def __init__(self, message: str, summary: Json | None = None) -> None:
        super().__init__(message)
        self.summary = summary or {}


@dataclass(frozen=True)
class CalibrationPlan:
    """Checked campaigns, and how they are to be fitted and published."""

    folder: Path
    settings: Settings
    campaigns: Sequence[Campaign]
    timezone: str | None = None
    flow_run: str | None = None
    #: Those that the user gave, which override the settings.
    fit_options: Mapping[str, object] = field(default_factory=dict)
    valid_from: datetime | None = None
    dry_run: bool | None = None
    replaces: Sequence[Calibration] = ()

    def shares(self, workers: int) -> list["CalibrationPlan"]:
        """A plan for each worker. An instrument stays with one, to keep its campaigns in order."""
        if not workers:
            return [self]
        columns = [each.checked.rows["instrument_id"] for each in self.campaigns]
        instruments, shares = sorted({name for each in columns for name in each.unique()}), []
        for k in range(min(workers, len(instruments))):
            own = [
                each.with_rows(each.checked.rows[column.isin(instruments[k::workers])])
                for each, column in zip(self.campaigns, columns, strict=True)
            ]
            shares.append(replace(self, folder=self.folder.absolute(), campaigns=own))
        return shares

    def merge(self, shares: Sequence[Sequence[Results]]) -> Calibrated:
        """Sum up each share's results for each campaign."""
        decided, failed, rejections, notices = [], [], [], []
        dry_run = bool(self.dry_run)
        for campaign, *parts in zip(self.campaigns, *shares, strict=True):
            results = [each for some, _ in parts for each in some]
            results.sort(key=lambda each: each.calibration.instrument_id)
            decided += [describe(each, dry_run, campaign.name) for each in results]
            failures = (each for _, some in parts for each in some)
            failed += sorted(failures, key=lambda each: str(each.instrument_id))
            rejections += first_rejections(campaign.name, campaign.checked.rejected)
            notices += campaign.checked.notices + notices_of(results, self.fit_options)
            notices += replacement_notices(results, self.replaces, dry_run)
        quarantined = sum(len(each.checked.rejected) for each in self.campaigns)
        told = decided, failed, quarantined, rejections, notices, self.folder, self.flow_run
        return Calibrated(*told, dry_run=self.dry_run)

    def options_of(self, channel: Channel) -> Json:
        """The keywords of one channel's fit, and the certificates that `standard` can name."""
        own = {**self.settings.fit_options(*channel, self.fit_options), "timezone": self.timezone}
        return own | {"certificates": self.certificates} if own.get("standard") else own

    @cached_property
    def certificates(self) -> list[Certificate]:
        return certificates_in(self.folder)


def read(path: str | Path, options: ReadOptions) -> tuple[readers.Source, pa.Table]:
    """A campaign file, whole, with its name and hash."""
    source, raw = read_whole(path, options)
    refuse_empty(path, raw)
    return source, raw


def refuse_empty(name: str | Path, raw: pa.Table) -> None:
    if not len(raw):
        raise InputError(f"{name} has no rows. A campaign needs rows of reference and reading.")


def validate(raw: pa.Table, name: str, options: ReadOptions) -> Checked:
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
        raise InputError(f"{name} has no usable row. Row {first.row}: {first.cause}")
    return checked


def with_period(
    calibration: Calibration, start: datetime | None, valid_for: str | None
) -> Calibration:
    """The calibration with a period of `valid_for` from `start`, by default its own start.

    If it has no start at all, that period is counted from now.
    """
    start, end = start or calibration.valid_from, None
    if valid_for is not None:
        end = (start or datetime.now(UTC)) + parse_duration(valid_for, "--valid-for")
    return calibration.with_validity(start, end)


def fit(rows: pd.DataFrame, options: Json, valid_from: datetime | None) -> Calibration:
    """Fit one channel, and give the calibration its period of validity."""
    options = dict(options)
    valid_for = options.pop("valid_for", None)
    if names := options.pop("standard", None):
        choice = Choice.of(options.pop("certificates"), names)
        options["standard"] = choice.at(period_of_use(period_of(rows), valid_from)) or None
    calibration = fit_checked(
        rows,
        options.pop("method", "least-squares"),
        options.pop("model", "line"),
        options.pop("direction", "classical"),
        **options,
    )
    calibration = with_standards_checked(with_period(calibration, valid_from, valid_for))
    with_drift(calibration, ())  # a rate with no date must fail this channel, not the whole file
    return calibration


def fit_channels(
    rows: pd.DataFrame, options: Mapping[Channel, Json], valid_from: datetime | None
) -> list[tuple[Channel, Calibration | str]]:
    """Each channel's calibration, or why it has none."""
    found: list[tuple[Channel, Calibration | str]] = []
    for channel, own in rows.groupby(_CHANNEL):
        try:
            calibration = fit(own, options[channel], valid_from)
        except (FitError, InputError) as error:
            found.append((channel, str(error)))
            continue
        for each in calibration.members:
            _ = each.id, each.line  # kept with it, and so not worked out under the write lock
        found.append((channel, calibration))
    return found


def fit_chunk(
    pool: Pool, rows: pd.DataFrame, options: Mapping[Channel, Json], valid_from: datetime | None
) -> list[tuple[Channel, Calibration | str]]:
    """Fit a chunk of channels in a worker process."""
    return list(pool.call(fit_channels, rows, options, valid_from))


def publish(
    plan: CalibrationPlan, campaign: Campaign, fitted: list[Calibration]
) -> list[Published]:
    """Put one campaign's calibrations in force, or hold those that fail a gate."""
    rows, who = (
        (campaign.checked.rows, campaign.checked.rejected),
        Provenance(flow_run=plan.flow_run),
    )
    with Store(plan.folder) as store:
        return store.publisher.publish(
            fitted, plan.settings.judge, who, campaign.source, rows, plan.replaces
        )


def preview(
    plan: CalibrationPlan, earlier: list[Published], fitted: list[Calibration]
) -> list[Published]:
    """What `publish` would do after the `earlier` decisions. Nothing is written."""

    def decide(pasts: dict[Channel, list[Published]]) -> list[Published]:
        for each in earlier:
            channel = channel_of(each.calibration)
            pasts[channel] = past_after(pasts.get(channel, ()), each)
        return decide_each(fitted, pasts, plan.settings.judge, datetime.now(UTC), plan.replaces)

    if not has_ledger(plan.folder):
        return decide({})
    with Store(plan.folder, create=False) as store, store.storage.reading() as db:
        pasts = store.registry.pasts(db, (each.instrument_id for each in fitted))
        return with_doubts(db, decide(pasts))


class Steps:
    """The job's steps, as plain calls."""

    read = staticmethod(read)
    validate = staticmethod(validate)
    colocate = staticmethod(colocate)
    fit = staticmethod(fit)
    fit_chunk = staticmethod(fit_chunk)
    publish = staticmethod(publish)
    preview = staticmethod(preview)


@dataclass(frozen=True)
class Calibrate(Job[Calibrated]):
    """Fit and publish every channel of each campaign file.

    `file_options` are those of `trueup.read_table`. `fit_options` are those of `trueup.fit`,
    and ``valid_for``; they override the store's settings, and ``standard`` takes names. A bad
    table stops the job before anything is published. A channel that cannot be fitted does not
    stop the others: `ChannelsFailed` is raised once they are done. One that fails a gate has the
    status "held".
    With `pairing`, the fields of `Pairing`, each file is a sensor's own record.
    `replaces` are the ids of calibrations whose start the new ones take, and which are revoked.
    """

    name = "calibrate"
    shared = True

    files: Sequence[str | Path]
    store: Folder = None
    file_options: Mapping[str, object] | None = None
    fit_options: Mapping[str, object] | None = None
    valid_from: str | None = None
    dry_run: bool = False
    pairing: Mapping[str, object] | None = None
    replaces: Sequence[str] | None = None

    def run(self) -> Calibrated:
        plan = self.plan()
        summary = plan.merge([calibrate_share(plan)])
        summary.raise_if_failed()
        return summary

    def plan(
        self, steps: type[Steps] = Steps, campaigns: Sequence[Campaign] = ()
    ) -> CalibrationPlan:
        """Read and check every file. `campaigns` are any that the caller has read itself."""
        folder = store_folder(self.store)
        settings, fit_options = load_settings(folder), given(self.fit_options or {})
        if names := fit_options.get("standard"):
            Choice.of(certificates_in(folder), names)  # or each channel would fail in turn
        options, start = read_options(self.file_options, settings), None
        if self.valid_from is not None:
            start = parse_time(self.valid_from, "--valid-from", options.timezone)
        pairing = Pairing(**given(self.pairing)) if self.pairing else None
        campaigns = [
            *campaigns,
            *(
                load(path, options, steps, pairing, folder, fit_options.get("average"))
                for path in self.files
            ),
        ]
        if exclude := fit_options.get("exclude"):
            if len(campaigns) > 1:
                raise InputError(
                    "--exclude names the rows of one file. Calibrate the files one by one."
                )
            check_exclusions(campaigns[0].checked.rows, exclude, campaigns[0].name)
        old = []
        if self.replaces:
            if len(campaigns) > 1 or start is not None:
                raise InputError(
                    "--replaces takes one file and no --valid-from: it keeps the old start."
                )
            old = _to_replace(folder, self.replaces, campaigns[0].checked.rows)
            start = old[0].valid_from
        how = fit_options, start, self.dry_run, old
        return CalibrationPlan(folder, settings, campaigns, options.timezone, self.flow_run, *how)


def load(
    path: str | Path,
    options: ReadOptions,
    steps: type[Steps],
    pairing: Pairing | None = None,
    folder: Folder = None,
    average: str | None = None,
) -> Campaign:
    """Read and validate a campaign's file, or pair a sensor's with the reference's."""
    if pairing:
        source, checked, chains = steps.colocate(
            path, options, pairing, store_folder(folder), average
        )
        return Campaign(str(path), as_input(source), checked, chains)
    return validated(str(path), *steps.read(path, options), options, steps)


def validated(
    name: str,
    source: readers.Source,
    raw: pa.Table,
    options: ReadOptions,
    steps: type[Steps] = Steps,
) -> Campaign:
    """A campaign from its raw table. Its notices include how it was read."""
    checked = steps.validate(raw, name, options)
    flagged, left_out = flagged_rows(raw, name)
    rows = checked.rows[~flagged[checked.rows["input_row"].to_numpy() - 1]]
    if rows.empty:
        raise InputError(f"{name} has no usable row: a test or a person has flagged each one.")
    notices = [*source.notices, *checked.notices, *left_out]
    return Campaign(name, as_input(source), replace(checked, rows=rows, notices=notices))


def calibrate_share(plan: CalibrationPlan, steps: type[Steps] = Steps) -> list[Results]:
    """Fit and publish each campaign in turn."""
    done: list[Results] = []
    for campaign in plan.campaigns:
        fitted, failed, rows = list[Calibration](), [], campaign.checked.rows
        fits, total = _fits(plan, campaign, steps), rows.groupby(_CHANNEL).ngroups
        for channel, found in tracked("Fitting", fits, total):
            if isinstance(found, str):
                failed.append(Failure(campaign.name, *channel, found))
            else:
                fitted += found.members
        results = []
        if fitted and plan.dry_run:
            results = steps.preview(plan, [each for some, _ in done for each in some], fitted)
        elif fitted:
            results = steps.publish(plan, campaign, fitted)
        fresh = {channel_of(each): each for each in fitted}
        done.append(([as_asked(r, fresh[channel_of(r.calibration)]) for r in results], failed))
    return done


def _fits(
    plan: CalibrationPlan, campaign: Campaign, steps: type[Steps]
) -> Iterator[tuple[Channel, Calibration | str]]:
    """Fit each channel, in order: one step each, or if they are many, one for each chunk."""
    rows = campaign.checked.rows
    groups = rows.groupby(_CHANNEL)

    def options_of(channel: Channel) -> Json:
        return plan.options_of(channel) | {"chain": campaign.chains.get(channel)}

    if groups.ngroups < MANY_CHANNELS:
        for channel, own in groups:
            try:
                yield channel, steps.fit(own, options_of(channel), plan.valid_from)
            except (FitError, InputError) as error:
                yield channel, str(error)
        return
    chunks = [chunk for _, chunk in rows.groupby(groups.ngroup().to_numpy() // CHUNK)]
    with Pool(size := min(cores(), len(chunks))) as pool:

        def fit_one(chunk: pd.DataFrame) -> list[tuple[Channel, Calibration | str]]:
            channels = chunk[_CHANNEL].drop_duplicates().itertuples(index=False, name=None)
            options = {channel: options_of(channel) for channel in channels}
            return steps.fit_chunk(pool, chunk, options, plan.valid_from)

        for found in read_ahead(fit_one, chunks, size):
            yield from found


def _to_replace(folder: Path, ids: Sequence[str], rows: pd.DataFrame) -> list[Calibration]:
    """The calibrations that --replaces names, each of which must be of the campaign's channels."""
    with Store(folder, create=False) as store:
        found = [store.calibration(id) for id in ids]
    channels = set(rows[["instrument_id", "quantity"]].itertuples(index=False, name=None))
    for old in found:
        several = f"reference_{old.quantity}" in rows and old.instrument_id in dict(channels)
        if old.parents or old.pattern or not (several or channel_of(old) in channels):
            raise InputError(
                f"--replaces {old.id}: that is not a fitted calibration of a channel in this "
                f"campaign. It belongs to {old.instrument_id}/{old.quantity}."
            )
    if len({channel_of(old) for old in found}) < len(found) or len({c.start for c in found}) > 1:
        raise InputError("--replaces takes one calibration a channel, all with the same start.")
    return found
