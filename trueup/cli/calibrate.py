"""``trueup calibrate``."""

from collections.abc import Mapping, Sequence
from typing import Annotated, Any

import typer

from trueup.cli.console import count, print_json, say, show_time, tell, tell_warnings
from trueup.cli.options import (
    AsJson,
    Direct,
    Files,
    StoreFolder,
    option,
    option_group,
    with_file_options,
    with_fit_options,
)
from trueup.errors import FitError

PAIRING_OPTIONS: dict[str, Any] = {
    name: Annotated[kind | None, option("--" + name.replace("_", "-"), metavar, text)]
    for name, kind, metavar, text in (
        ("reference_file", str, "FILE", "The reference's own record, to pair with each FILE."),
        ("every", str, "PERIOD", "Average both files over this period, such as 1h."),
        ("completeness", float, "SHARE", "Of its readings that a period needs. Default: 0.75."),
        ("stamp", str, "start|end", "Whether a time starts its interval (default) or ends it."),
        ("reference_stamp", str, "start|end", "The same for the reference file, if it differs."),
        ("reference_time", list[str], "COLUMN", "The reference file's time column."),
        ("reference_timezone", str, "ZONE", "The reference file's zone, if it differs."),
    )
}


@with_file_options
@with_fit_options
@option_group("pairing", PAIRING_OPTIONS)
def calibrate(
    files: Files,
    *,
    fit_options: dict[str, Any],
    pairing: dict[str, Any],
    valid_from: Annotated[
        str | None,
        option(
            "--valid-from",
            "TIME",
            "When it takes effect. Default: the campaign's last time. "
            "A date alone is midnight in --timezone, else in UTC.",
        ),
    ] = None,
    dry_run: Annotated[bool, option("--dry-run", None, "Fit, but publish nothing.")] = False,
    file_options: dict[str, Any],
    store: StoreFolder = None,
    as_json: AsJson = False,
    direct: Direct = False,
) -> None:
    """Fit and publish a calibration for every channel of a campaign.

    A campaign has the columns reference and reading, and may have instrument_id, quantity,
    timestamp, u_reading and covariates. A channel that cannot be fitted does not stop the others.

    \b
    Examples:
      trueup calibrate campaign.csv --valid-for 90d
      trueup calibrate campaign.csv --model poly:3 --eliminate 0.05 --dry-run
      trueup calibrate sensor.csv --reference-file ref.csv --every 1h
      trueup calibrate zero-span.csv --instrument co-1 --u-reading 0.02
      trueup calibrate colocation.csv --direction inverse --model "b0 + b1*x + b2*RH"
    """
    from trueup.flows.launch import run_job

    try:
        summary = run_job(
            "calibrate",
            direct=direct,
            files=files,
            store=store,
            file_options=file_options,
            fit_options=fit_options,
            valid_from=valid_from,
            dry_run=dry_run,
            pairing=pairing,
        )
    except FitError as error:
        if partial := getattr(error, "summary", None):
            _show(partial, as_json)
        raise
    _show(summary, as_json)
    if as_json:
        print_json(summary)
    exit_if_held(summary)


def exit_if_held(summary: Mapping[str, Any]) -> None:
    """End with status 1 if any of the job's calibrations is not in force for a check's sake."""
    if any(each["failed_gates"] or each["status"] == "revoked" for each in summary["calibrations"]):
        raise typer.Exit(1)


def show_calibrations(calibrations: Sequence[Mapping[str, Any]], as_json: bool) -> None:
    """Print each calibration, unless JSON is wanted, and in any case its warnings."""
    for each in calibrations:
        if not as_json:
            _show_calibration(each)
        channel = f"{each['instrument_id']}/{each['quantity']}"
        for warning in each["warnings"]:
            tell(f"Warning: {channel}: {warning}")
        tell_if_held(each)


def tell_if_held(each: Mapping[str, Any]) -> None:
    """Say why a calibration is not in force, if it is not."""
    channel = f"{each['instrument_id']}/{each['quantity']}"
    if each["failed_gates"]:
        tell(f"{channel} fails its gates: {'; '.join(each['failed_gates'])}.")
    if each["status"] == "held":
        tell(f"It is held. To release it: trueup approve {each['id']} --reason TEXT")
    if each["status"] == "revoked":
        tell(f"{channel}: this is {each['id']} again, which was revoked and stays so.")


def _show(summary: Mapping[str, Any], as_json: bool) -> None:
    show_calibrations(summary["calibrations"], as_json)
    tell_warnings(summary)
    if summary["dry_run"]:
        tell("Dry run: nothing was published.")
    elif summary["calibrations"]:
        new = sum(each["status"] == "published" for each in summary["calibrations"])
        tell(f"Published {count(new, 'new calibration')} in {summary['store']}.")


def _show_calibration(each: Mapping[str, Any]) -> None:
    say(f"{each['instrument_id']}/{each['quantity']}: {each['id']} ({each['status']})")
    say(f"  {each['formula']}")
    for name, value in each["params"].items():
        say(f"  {name} = {value:.8g}, standard error {each['std_errors'][name]:.3g}")
    low, high = each["range"]
    sigma = "" if each["sigma"] is None else f", sigma {each['sigma']:.4g}"
    points = count(each["n_points"], "point") if each["n_points"] else "stated"
    say(f"  {points} from {low:.6g} to {high:.6g}{sigma}")
    if auto := each["details"].get("auto"):
        say(f"  chose {each['method']}, {each['model']}:")
        for reason in auto["reasons"]:
            say(f"    {reason}")
    checks = each.get("diagnostics", {})
    _show_checks(checks.get("quantities", {}).get(each["quantity"], checks))
    if "error" in (found := each["as_found"] or {}):
        say(
            f"  as found: {found['previous']} was off by up to {found['error']:+.3g}, "
            f"at {found['at_value']:.4g}"
        )
    if passed := [gate["gate"] for gate in each["gates"] if gate["passed"]]:
        say(f"  gates passed: {', '.join(passed)}")
    say(
        f"  valid from {show_time(each['valid_from'], 'any time')}, "
        f"due {show_time(each['valid_to'], 'never')}"
    )
    say()


def _show_checks(checks: Mapping[str, Any]) -> None:
    """The diagnostics in a few lines; --json has all their figures."""
    made = {name: check for name, check in checks.items() if "skipped" not in check}
    if (after := made.pop("agreement", {}).get("corrected_rmse")) is not None:
        raw = checks["agreement"].get("rmse")
        before = "" if raw is None else f" ({float(raw):.3g} before)"
        say(f"  rms error {float(after):.3g} after correction{before}")
    if held := made.pop("cross_validation", None):
        share = held["coverage"]
        inside = "" if share is None else f", {share:.0%} inside their 95% interval"
        if held["rmse"] is not None:
            say(f"  leaving out each {held['by']}: rms error {float(held['rmse']):.3g}{inside}")
    if (limit := made.pop("detection_limit", {}).get("detection_limit")) is not None:
        say(f"  detection limit {limit:.3g}")
    for label, warned in (("checks passed", False), ("checks that warn", True)):
        names = [name.replace("_", " ") for name in made if made[name]["warned"] == warned]
        if names:
            say(f"  {label}: {', '.join(names)}")
