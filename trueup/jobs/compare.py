"""The comparison job: read, align, estimate, and publish if asked."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from trueup.correction.standard import period_of_use
from trueup.correction.units import relabelling
from trueup.errors import FitError, InputError
from trueup.fitting.campaign import period_of
from trueup.fitting.comparison import Aligned, Comparison, ComparisonSummary, Ratio, align
from trueup.jobs import Folder, Job, calibrate
from trueup.jobs.calibrate import (
    Calibrated,
    CalibrationPlan,
    Campaign,
    ChannelsFailed,
    Failure,
    with_period,
)
from trueup.jobs.decisions import describe, notices_of
from trueup.jobs.input_files import as_input, first_rejections, read_options
from trueup.jobs.standards import with_standards_checked
from trueup.options import given
from trueup.readers.names import split_unit
from trueup.readers.options import listed
from trueup.settings.file import load_settings, store_folder
from trueup.store.standards import Choice
from trueup.summary import INLINE, Json, optional
from trueup.times import parse_time

#: The settings of a fit that also apply to a comparison's lines.
_OF_A_LINE = (
    "u_common",
    "dof_common",
    "component",
    "resolution",
    "drift",
    "reference_unit",
    "trust_range",
)


@dataclass(frozen=True, kw_only=True)
class Compared(Calibrated):
    """A comparison's result, and what became of the lines if they were published."""

    comparison: ComparisonSummary = field(metadata=INLINE)
    file: str
    report: str | None = optional()

    def raise_if_failed(self) -> None:
        if causes := "".join(f"\n  {e.file}, {e.instrument_id}: {e.error}" for e in self.failed):
            raise ChannelsFailed(f"Some instruments were not published:{causes}", self.json())


def estimate(
    aligned: Aligned,
    ratio: Ratio,
    estimator: str | None,
    level: float,
    reference_unit: str | None = None,
) -> tuple[Comparison, ComparisonSummary]:
    """Estimate and test every instrument's bias."""
    comparison = Comparison(aligned, ratio, estimator, level, reference_unit)
    return comparison, comparison.summary()


def _add_units_in_names(aligned: Aligned, columns: list[str]) -> None:
    """Take units from headers such as "frm (ppb)", where no column states them."""
    rows, reference = aligned.campaign.rows, aligned.data.columns[0]
    units = {name: unit for name in columns if (unit := split_unit(name)[1])}
    if "reference_unit" not in rows and reference in units:
        rows["reference_unit"] = units[reference]
    if "unit" not in rows and rows["instrument_id"].isin(units).any():
        rows["unit"] = rows["instrument_id"].map(units)


class Steps(calibrate.Steps):
    """The job's steps, as plain calls."""

    align = staticmethod(align)
    estimate = staticmethod(estimate)


@dataclass(frozen=True)
class Compare(Job[Compared]):
    """Compare a file's instruments with its reference; the options are `trueup.compare`'s.

    The store is written only with `publish`. An instrument whose line cannot correct does not
    stop the others: `ChannelsFailed` is raised once they are published.
    """

    name = "compare"

    file: str | Path
    store: Folder = None
    file_options: Mapping[str, object] | None = None
    item: str | None = None
    ratio: Ratio = None
    estimator: str | None = None
    level: float | None = None
    publish: bool = False
    valid_from: str | None = None
    valid_for: str | None = None
    report: str | Path | None = None
    reference_unit: str | None = None
    standard: Sequence[str] | None = None
    u_common: float | str | None = None
    dof_common: float | None = None
    drift: str | None = None

    def run(self) -> Compared:
        summary = self.compare()
        summary.raise_if_failed()
        return summary

    def compare(self, steps: type[Steps] = Steps) -> Compared:
        names = "valid_from", "valid_for", "standard", "u_common", "dof_common", "drift"
        stated = given({name: getattr(self, name) for name in names})
        if stated and not self.publish:
            options_given = " and ".join(f"--{name.replace('_', '-')}" for name in stated)
            raise InputError(f"Only calibrations take {options_given}. Add --publish.")
        folder, name = store_folder(self.store), str(self.file)
        settings = load_settings(folder)
        if self.report is not None:  # matplotlib is slow to import
            from trueup.jobs.report import check_destination
            from trueup.reports.comparison import render

            check_destination(self.report, folder, [self.file])
        # These may name several columns, or an instrument, so they are not the reader's to apply.
        chosen: Json = dict(self.file_options or {})
        reference, reading = (
            chosen.pop("reference", None) or "reference",
            chosen.pop("reading", None),
        )
        if not isinstance(reference, str) and len(listed(reference)) > 1:
            raise InputError("A comparison has one reference. Give --reference once.")
        reserved = [reference, *listed(reading), *listed(self.item)]
        options, start = read_options(chosen, settings, "comparison", reserved), None
        if self.valid_from is not None:
            start = parse_time(self.valid_from, "--valid-from", options.timezone)

        source, raw = steps.read(self.file, options)
        channel = {key: getattr(options, key) for key in ("instrument", "quantity", "timezone")}
        aligned = steps.align(raw, name, reference, reading, self.item, **channel)
        _add_units_in_names(aligned, raw.column_names)
        checked = aligned.campaign
        notices = [*source.notices, *checked.notices]
        if "unit" in source.details.get("added", {}):  # and so no column of the file's overrules it
            for column in listed(reading) or aligned.data.columns[1:]:
                what = f"{name}: column {column!r}"
                notices += relabelling(what, split_unit(column)[1], options.unit)
        level = settings.level if self.level is None else self.level
        how = self.ratio, self.estimator, level, self.reference_unit
        comparison, result = steps.estimate(aligned, *how)
        if self.report is not None:
            page = render(comparison.data, result, name, source.sha256, len(checked.rejected))
            Path(self.report).write_text(page, encoding="utf-8")

        fitted, failed, quantity = [], [], checked.rows["quantity"].iloc[0]
        campaign = Campaign(name, as_input(source), checked)
        plan = CalibrationPlan(folder, settings, [campaign], flow_run=self.flow_run)
        period = period_of_use(period_of(checked.rows), start)
        for instrument in comparison.instruments if self.publish else ():
            own = settings.fit_options(instrument, quantity, stated)
            errors = {name: own[name] for name in _OF_A_LINE if name in own}
            if own.get("standard"):
                errors["standard"] = Choice.of(plan.certificates, own["standard"]).at(period)
            try:
                calibration = comparison.calibration(instrument, **errors)
            except FitError as error:
                failed.append(Failure(name, instrument, quantity, str(error)))
                continue
            fitted.append(
                with_standards_checked(with_period(calibration, start, own.get("valid_for")))
            )
        results = steps.publish(plan, campaign, fitted) if fitted else []
        return Compared(
            [describe(each, file=name) for each in results],
            failed,
            len(checked.rejected),
            first_rejections(name, checked.rejected),
            notices + notices_of(results),
            folder,
            self.flow_run,
            comparison=result,
            file=name,
            report=None if self.report is None else str(self.report),
        )
