"""The calibration job: read, validate, fit, publish."""

from collections.abc import Mapping, Sequence
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa

from trueup import readers
from trueup.campaign_points import check_exclusions
from trueup.correction.calibration import Calibration
from trueup.errors import FitError, InputError
from trueup.fitting import fit_checked
from trueup.schemas.campaign import check_campaign
from trueup.schemas.checked import Checked
from trueup.settings import load_settings, store_folder
from trueup.store import Input, Provenance, Store
from trueup.tasks.quarantine import first_rejections
from trueup.tasks.reading import read_options
from trueup.tasks.runner import DIRECT, Runner, Summary
from trueup.times import parse_duration, parse_time


class ChannelsFailed(FitError):
    """Some channels could not be fitted. The others were, and `summary` lists both."""

    def __init__(self, message: str, summary: Summary | None = None) -> None:
        super().__init__(message)
        self.summary = summary or {}


def read(path: str | Path, options: readers.ReadOptions) -> tuple[readers.Source, pa.Table]:
    """A campaign file, whole, with its name and hash."""
    source = readers.describe(path)
    batches = list(readers.read_batches(path, options))
    if not sum(batch.num_rows for batch in batches):
        raise InputError(f"{path} has no rows. A campaign needs rows of reference and reading.")
    return source, pa.concat_tables(batches, promote_options="permissive")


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
    start = valid_from or calibration.valid_from
    end = None
    if valid_for is not None:
        end = (start or datetime.now(UTC)) + parse_duration(valid_for, "--valid-for")
    return calibration.with_validity(start, end)


def publish(
    folder: Path,
    calibrations: list[Calibration],
    campaign: Checked,
    source: readers.Source,
    provenance: Provenance,
) -> list[tuple[Calibration, str]]:
    """Put one campaign's calibrations in force; each comes back with what happened to it."""
    with Store(folder) as store:
        results = store.publish(
            calibrations,
            campaign.rows,
            campaign.rejected,
            Input(source.name, source.sha256, source.details),
            provenance,
        )
    return [(each.calibration, "published" if each.new else "unchanged") for each in results]


def calibrate(
    files: Sequence[str | Path],
    store: str | Path | None = None,
    *,
    file_options: Mapping[str, Any] | None = None,
    fit_options: Mapping[str, Any] | None = None,
    valid_from: str | None = None,
    dry_run: bool = False,
    runner: Runner = DIRECT,
) -> Summary:
    """Fit and publish every channel of each campaign file.

    `file_options` are those of `trueup.read_table`. `fit_options` are those of `trueup.fit`,
    and ``valid_for``; they override the store's settings. A bad table stops the job before
    anything is published. A channel that cannot be fitted does not stop the others:
    `ChannelsFailed` is raised once they are done.
    """
    folder = store_folder(store)
    settings = load_settings(folder)
    options = read_options(file_options, settings)
    start = None if valid_from is None else parse_time(valid_from, "--valid-from", options.timezone)

    campaigns = []
    for path in files:
        source, raw = runner.step(read, path, options)
        campaigns.append((str(path), source, runner.step(validate, raw, str(path), options)))

    if exclude := (fit_options or {}).get("exclude"):
        if len(files) > 1:
            raise InputError(
                "--exclude names the rows of one file. Calibrate the files one by one."
            )
        check_exclusions(campaigns[0][2].rows, exclude, campaigns[0][0])

    summary: Summary = {
        "calibrations": [],
        "failed": [],
        "quarantined": 0,
        "rejections": [],
        "notices": [],
        "dry_run": dry_run,
        "store": str(folder),
        "flow_run": runner.flow_run,
    }
    for name, source, campaign in campaigns:
        fitted: list[Calibration] = []
        for (instrument_id, quantity), rows in campaign.rows.groupby(["instrument_id", "quantity"]):
            chosen = settings.fit_options(instrument_id, quantity, fit_options or {})
            chosen["timezone"] = options.timezone
            try:
                fitted += runner.step(fit, rows, chosen, start).members
            except (FitError, InputError) as error:
                channel = {"instrument_id": instrument_id, "quantity": quantity}
                summary["failed"].append({"file": name, **channel, "error": str(error)})
        outcomes = [(calibration, "dry run") for calibration in fitted]
        if fitted and not dry_run:
            provenance = Provenance(flow_run=runner.flow_run)
            outcomes = runner.step(publish, folder, fitted, campaign, source, provenance)
        runner.log(f"{name}: {len(fitted)} fitted, {campaign.rejected.num_rows} rows set aside")
        summary["calibrations"] += [
            {**calibration.summary(), "file": name, "status": status}
            for calibration, status in outcomes
        ]
        summary["quarantined"] += campaign.rejected.num_rows
        summary["rejections"] += first_rejections(name, campaign.rejected)
        summary["notices"] += campaign.notices

    runner.report(summary)
    if failed := summary["failed"]:
        total = len(failed) + len(summary["calibrations"])
        causes = "".join(
            f"\n  {each['file']}, {each['instrument_id']}/{each['quantity']}: {each['error']}"
            for each in failed
        )
        raise ChannelsFailed(f"Could not fit {len(failed)} of {total} channels:{causes}", summary)
    return summary
