"""The comparison job: read, align, estimate, and publish if asked."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from trueup.correction.units import relabelling
from trueup.errors import FitError, InputError
from trueup.fitting.comparison import Aligned, Comparison, Ratio, align
from trueup.readers.names import split_unit
from trueup.readers.options import listed
from trueup.settings.file import load_settings, store_folder
from trueup.store import Provenance
from trueup.tasks import calibrate
from trueup.tasks.quarantine import first_rejections
from trueup.tasks.reading import read_options
from trueup.tasks.runner import DIRECT, Runner, Summary
from trueup.times import parse_time


def estimate(
    aligned: Aligned,
    ratio: Ratio,
    estimator: str | None,
    level: float,
    reference_unit: str | None = None,
) -> tuple[Comparison, Summary]:
    """Estimate and test every instrument's bias."""
    comparison = Comparison(aligned, ratio, estimator, level, reference_unit)
    return comparison, dict(comparison.summary())


def _add_units_in_names(aligned: Aligned, columns: list[str]) -> None:
    """Take units from headers such as "frm (ppb)", where no column states them."""
    rows, reference = aligned.campaign.rows, aligned.data.columns[0]
    units = {name: unit for name in columns if (unit := split_unit(name)[1])}
    if "reference_unit" not in rows and reference in units:
        rows["reference_unit"] = units[reference]
    if "unit" not in rows and rows["instrument_id"].isin(units).any():
        rows["unit"] = rows["instrument_id"].map(units)


def compare(
    file: str | Path,
    store: str | Path | None = None,
    *,
    file_options: Mapping[str, Any] | None = None,
    item: str | None = None,
    ratio: Ratio = None,
    estimator: str | None = None,
    level: float | None = None,
    publish: bool = False,
    valid_from: str | None = None,
    valid_for: str | None = None,
    report: str | Path | None = None,
    reference_unit: str | None = None,
    runner: Runner = DIRECT,
) -> Summary:
    """Compare a file's instruments with its reference; the options are `trueup.compare`'s.

    The store is written only with `publish`. An instrument whose line cannot correct does not
    stop the others: `ChannelsFailed` is raised once they are published.
    """
    if not publish and (valid_from or valid_for):
        raise InputError("--valid-from and --valid-for apply to calibrations. Add --publish.")
    folder, name = store_folder(store), str(file)
    settings = load_settings(folder)
    if report is not None:  # matplotlib is slow to import
        from trueup.reports.comparison import render
        from trueup.tasks.report import check_destination

        check_destination(report, folder, [file])
    # These two may name several columns, or an instrument, so they are not the reader's to apply.
    given = dict(file_options or {})
    reference, reading = given.pop("reference", None) or "reference", given.pop("reading", None)
    if not isinstance(reference, str) and len(listed(reference)) > 1:
        raise InputError("A comparison has one reference. Give --reference once.")
    options = read_options(
        given, settings, "comparison", [reference, *listed(reading), *listed(item)]
    )
    start = None if valid_from is None else parse_time(valid_from, "--valid-from", options.timezone)

    source, raw = runner.step(calibrate.read, file, options)
    channel = {key: getattr(options, key) for key in ("instrument", "quantity", "timezone")}
    aligned = runner.step(align, raw, name, reference, reading, item, **channel)
    _add_units_in_names(aligned, raw.column_names)
    if "unit" in source.details.get("added", {}):  # and so no column of the file's overrules it
        for column in listed(reading) or aligned.data.columns[1:]:
            what = f"{name}: column {column!r}"
            aligned.campaign.notices.extend(relabelling(what, split_unit(column)[1], options.unit))
    level = settings.level if level is None else level
    comparison, summary = runner.step(estimate, aligned, ratio, estimator, level, reference_unit)
    campaign = aligned.campaign
    runner.log(f"{name}: {len(comparison.instruments)} compared on {len(aligned.data)} items")

    if report is not None:
        origin = {"file": name, "sha256": source.sha256, "quarantined": campaign.rejected.num_rows}
        Path(report).write_text(render(comparison.data, summary | origin, level), encoding="utf-8")
        summary["report"] = str(report)

    fitted, failed = [], []
    for instrument in comparison.instruments if publish else ():
        key = {"instrument_id": instrument, "quantity": campaign.rows["quantity"].iloc[0]}
        try:
            calibration = comparison.calibration(instrument)
        except FitError as error:
            failed.append({"file": name, **key, "error": str(error)})
            continue
        chosen = settings.fit_options(instrument, key["quantity"], {"valid_for": valid_for})
        if calibration.reference_unit is None:
            calibration = replace(calibration, reference_unit=chosen.get("reference_unit"))
        fitted.append(calibrate.lasting(calibration, start, chosen.get("valid_for")))
    outcomes = []
    if fitted:
        provenance = Provenance(flow_run=runner.flow_run)
        outcomes = runner.step(
            calibrate.publish, folder, fitted, campaign, source, provenance, settings.judge
        )

    summary |= {
        "file": name,
        "calibrations": [{**calibrate.describe(each), "file": name} for each in outcomes],
        "failed": failed,
        "quarantined": campaign.rejected.num_rows,
        "rejections": first_rejections(name, campaign.rejected),
        "notices": [*source.notices, *campaign.notices],
        "store": str(folder),
        "flow_run": runner.flow_run,
    }
    runner.report(summary)
    if failed:
        causes = "".join(f"\n  {name}, {each['instrument_id']}: {each['error']}" for each in failed)
        raise calibrate.ChannelsFailed(f"Some instruments were not published:{causes}", summary)
    return summary
