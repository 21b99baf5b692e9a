"""What the commands that make calibrations print, and how they end."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, TypeVar

import typer

from trueup.cli.console import count, print_json, say, show_due, show_time, tell
from trueup.errors import FitError

if TYPE_CHECKING:
    from trueup.correction.calibration import Calibration
    from trueup.jobs import Job
    from trueup.jobs.calibrate import Calibrated
    from trueup.jobs.decisions import Decided

C = TypeVar("C", bound="Calibrated")


def run_fitting(
    job: "Job[C]", direct: bool, show: "Callable[[C, bool], None]", as_json: bool
) -> None:
    """Run a job that fits, and show what it did even if some of its channels failed."""
    from trueup.flows.launch import run_job

    try:
        summary = run_job(job, direct)
    except FitError as error:
        if partial := getattr(error, "summary", None):
            show(_clocks_first(partial.record), as_json)
        raise
    show(_clocks_first(summary), as_json)
    if as_json:
        print_json(summary)
    exit_if_held(summary.calibrations)


def _clocks_first(summary: C) -> C:
    """Warn of shifted clocks, from which any other warning may follow; give what is left."""
    from trueup.fitting.colocation import SHIFTED

    for notice in summary.notices:
        if SHIFTED in notice:
            tell(f"Warning: {notice}")
    return replace(summary, notices=[each for each in summary.notices if SHIFTED not in each])


def exit_if_held(calibrations: Sequence["Decided"]) -> None:
    """End with status 1 if any of the job's calibrations is not in force for a check's sake."""
    if any(each.failed_gates or each.result.state == "revoked" for each in calibrations):
        raise typer.Exit(1)


def show_calibrations(calibrations: Sequence["Decided"], as_json: bool) -> None:
    """Print each calibration, unless JSON is wanted, and in any case its warnings."""
    for each in calibrations:
        if not as_json:
            _show_calibration(each)
        own = each.result.calibration
        for warning in own.warnings:
            tell(f"Warning: {own.instrument_id}/{own.quantity}: {warning}")
        tell_if_held(each)


def tell_if_held(each: "Decided") -> None:
    """Say why a calibration is not in force, if it is not."""
    own = each.result.calibration
    channel = f"{own.instrument_id}/{own.quantity}"
    if each.failed_gates:
        tell(f"{channel} fails its gates: {'; '.join(each.failed_gates)}.")
    if each.status == "held":
        tell(f"It is held. To release it: trueup approve {own.id} --reason TEXT")
    if each.result.state == "revoked":
        tell(f"{channel}: this is {own.id} again, which was revoked and stays so.")
    if each.would_be == "unchanged":
        tell(f"{channel}: this is {own.id} again, which is already published.")


def tell_published(summary: "Calibrated") -> None:
    if summary.dry_run:
        tell("Dry run: nothing was published.")
    elif summary.calibrations:
        new = sum(each.status == "published" for each in summary.calibrations)
        tell(f"Published {count(new, 'new calibration')} in {summary.store}.")


def _show_calibration(decided: "Decided") -> None:
    from trueup.correction import trust
    from trueup.diagnostics.agreement import error_before

    each = decided.calibration
    say(f"{each['instrument_id']}/{each['quantity']}: {each['id']} ({decided.status})")
    say(f"  {each['formula']}")
    for name, size in each["params"].items():
        say(f"  {name} = {size:.8g}, standard error {each['std_errors'][name]:.3g}")
    low, high = each["range"]
    reading, value = (f" {unit}" if unit else "" for unit in (each["unit"], each["reference_unit"]))
    x_unit, y_unit = (reading, value) if each["direction"] == "inverse" else (value, reading)
    sigma = "" if each["sigma"] is None else f", sigma {each['sigma']:.4g}{y_unit}"
    points = count(each["n_points"], "point") if each["n_points"] else "stated"
    say(f"  {points} from {low:.6g} to {high:.6g}{x_unit}{sigma}")
    if each["trust_range"]:
        say(f"  also trusted, as declared: {trust.in_words(each['trust_range'])}")
    if reading or value:
        unstated = " a unit not stated"
        say(f"  readings in{reading or unstated}, corrected values in{value or unstated}")
    _show_line(decided.result.calibration)
    for standard in decided.result.calibration.standards or ():
        say(f"  against the standard {standard.name} ({standard.id}), u = {standard.uncertainty}")
    for term in decided.result.calibration.fit.terms:
        if term.of_reading or (term.of_reference and not term.source):
            sizes = [f"{term.constant:.3g}{reading if term.of_reading else value}"]
            sizes = sizes[: bool(term.constant)] + [f"{100 * term.gain:.3g}%"] * bool(term.gain)
            say(f"  with {term.name}, u = {' + '.join(sizes)}")
    if above := decided.result.calibration.reference_channel:
        ids = ", ".join(above.calibrations)
        say(f"  against the channel {above.instrument_id}/{above.quantity}, corrected by {ids}")
    if auto := each["details"].get("auto"):
        say(f"  chose {each['method']}, {each['model']}:")
        for reason in auto["reasons"]:
            say(f"    {reason}")
    checks = each.get("diagnostics", {})
    checks = checks.get("quantities", {}).get(each["quantity"], checks)
    _show_checks(checks, error_before(checks, each["unit"], each["reference_unit"]), value)
    if "error" in (found := decided.as_found or {}):
        say(
            f"  as found: {found['previous']} was off by up to {found['error']:+.3g}{value}, "
            f"at {found['at_value']:.4g}{value}"
        )
    if passed := [gate["gate"] for gate in decided.gates if gate["passed"]]:
        say(f"  gates passed: {', '.join(passed)}")
    say(f"  valid from {show_time(each['valid_from'], 'any time')}, {show_due(each['valid_to'])}")
    say()


def _show_line(calibration: "Calibration") -> None:
    """The ratio and the test of a line; if a test or a level was asked for, the intervals too."""
    from trueup.reports import line

    details = calibration.details
    if ratio := line.ratio(details):
        say(f"  ratio of error variances, reading to reference: {ratio}")
    shown = line.intervals(details) if details.get("line_asked") else {}
    for label, text in (shown | line.test(calibration)).items():
        say(f"  {label[0].lower()}{label[1:]}: {text}")


def _show_checks(checks: Mapping[str, Any], raw: float | None, unit: str) -> None:
    """The diagnostics in a few lines; --json has all their figures."""
    made = {name: check for name, check in checks.items() if "skipped" not in check}
    if (after := made.pop("agreement", {}).get("corrected_rmse")) is not None:
        before = "" if raw is None else f" ({raw:.3g} before)"
        say(f"  rms error {float(after):.3g}{unit} after correction{before}")
    if held := made.pop("cross_validation", None):
        share = held["coverage"]
        inside = "" if share is None else f", {share:.0%} inside their 95% interval"
        if held["rmse"] is not None:
            error = f"{float(held['rmse']):.3g}{unit}"
            say(f"  leaving out each {held['by']}: rms error {error}{inside}")
    if (limits := made.pop("detection_limit", {})).get("detection_limit") is not None:
        chances = f", with alpha {limits['alpha']:g} and beta {limits['beta']:g}"
        usual = limits["alpha"] == limits["beta"] == 0.05
        say(f"  detection limit {limits['detection_limit']:.3g}{unit}{'' if usual else chances}")
    for label, warned in (("checks passed", False), ("checks that warn", True)):
        names = [name.replace("_", " ") for name in made if made[name]["warned"] == warned]
        if names:
            say(f"  {label}: {', '.join(names)}")
