"""The commands that make calibrations, and that put them in force or out of it."""

import json
from datetime import UTC, datetime
from typing import TYPE_CHECKING, Annotated

import typer

from trueup.cli.console import (
    BAD_INPUT,
    print_json,
    print_table,
    say,
    show_due,
    show_time,
    tell,
    tell_warnings,
)
from trueup.cli.fitted import exit_if_held, run_fitting, show_calibrations, tell_published
from trueup.cli.impact import show_impact
from trueup.cli.options import (
    AsJson,
    Direct,
    DryRun,
    Files,
    Reason,
    StoreFolder,
    Timezone,
    ValidFor,
    ValidFrom,
    option,
    option_group,
    with_file_options,
    with_fit_options,
)
from trueup.options import Option, Pairing, declared, given
from trueup.settings.fit_options import FIT_OPTIONS
from trueup.summary import Json

if TYPE_CHECKING:
    from trueup.jobs.calibrate import Calibrated
    from trueup.jobs.recalibrate import Recalibrated
    from trueup.jobs.status import Due
    from trueup.store import Published

CalibrationId = Annotated[
    str, typer.Argument(metavar="ID", help="The calibration's id, or its first characters.")
]

_values, _spans = FIT_OPTIONS["start"].parse, FIT_OPTIONS["bounds"].parse
_CERTIFICATE = {
    "params": Option(dict, "NAME=VALUE,...", "The coefficients.", _values),
    "model": Option(str, "MODEL", "line (default), offset, proportional, poly:N or a formula."),
    "direction": Option(
        str, "NAME", "classical: reading = f(true value). inverse: true value = f(reading)."
    ),
    "range": Option(
        list, "LOW:HIGH", "The range of x.", lambda text: [float(end) for end in text.split(":")]
    ),
    "std_errors": Option(dict, "NAME=U,...", "Each coefficient's standard uncertainty.", _values),
    "covariance": Option(list, "JSON", "Or their covariance, ordered as --params.", json.loads),
    "dof": Option(float, "N", "The degrees of freedom of either. Default: infinite."),
    "u_reading": FIT_OPTIONS["u_reading"],
    "u_common": Option(str, "U", "A standard uncertainty that all corrected values share."),
    **{name: FIT_OPTIONS[name] for name in ("dof_common", "standard", "resolution", "component")},
    "covariates": Option(dict, "NAME=LOW:HIGH,...", "A formula's covariates.", _spans),
    **{name: FIT_OPTIONS[name] for name in ("drift", "trust_range")},
    "unit": Option(str, "UNIT", "The unit of the readings."),
    "reference_unit": Option(str, "UNIT", "The unit of the true, and so the corrected, values."),
}


@with_file_options
@with_fit_options
@option_group("pairing", "Pairing with a reference's file or channel", declared(Pairing))
def calibrate(
    files: Files,
    *,
    fit_options: dict[str, object],
    pairing: dict[str, object],
    valid_from: ValidFrom = None,
    replaces: Annotated[
        list[str] | None,
        option("--replaces", "ID", "Take this calibration's start, and revoke it. Repeatable."),
    ] = None,
    dry_run: DryRun = False,
    file_options: dict[str, object],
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
    from trueup.jobs.calibrate import Calibrate

    job = Calibrate(files, store, file_options, fit_options, valid_from, dry_run, pairing, replaces)
    run_fitting(job, direct, _show_calibrated, as_json)


def _show_calibrated(summary: "Calibrated", as_json: bool) -> None:
    show_calibrations(summary.calibrations, as_json)
    tell_warnings(summary)
    tell_published(summary)


@with_file_options
def recalibrate(
    *,
    settle: Annotated[
        float, option("--settle", "SECONDS", "Skip a file changed this recently. Default: 10.")
    ] = 10.0,
    file_options: dict[str, object],
    store: StoreFolder = None,
    as_json: AsJson = False,
    direct: Direct = False,
) -> None:
    """Fit what is new, and list what is held and when to recalibrate.

    Takes the files in the store's inbox/campaigns/, and the rolling windows of co-location data
    that trueup.toml asks for.

    \b
    Examples:
      trueup recalibrate
      trueup recalibrate --settle 0 --json
    """
    from trueup.flows.launch import run_job
    from trueup.jobs.recalibrate import Recalibrate

    summary = run_job(Recalibrate(store, file_options, settle), direct)
    show_calibrations(summary.calibrations, as_json)
    tell_warnings(summary)
    for path in summary.waiting:
        tell(f"Note: {path} may still be being written, and waits for the next run.")
    for each in summary.failed:
        tell(f"Error: {each}")
    for path in summary.set_aside:
        tell(f"Set aside as {path}")
    if as_json:
        print_json(summary)
    else:
        _show_review(summary)
    if summary.failed:
        raise typer.Exit(BAD_INPUT)
    exit_if_held(summary.calibrations)


def _show_review(summary: "Recalibrated") -> None:
    if not summary.calibrations:
        say("No new calibration.")
    if summary.reprocessed is not None:
        say("The stored readings are reprocessed and up to date.")
    review = summary.review
    told = [
        *((each, "held", "; ".join(each.failed_gates)) for each in review.held),
        *((each, "overdue", _due_detail(each)) for each in review.overdue),
        *((each, "not due yet", _due_detail(each)) for each in review.due),
    ]
    rows = [[f"{each.instrument_id}/{each.quantity}", each.id, *rest] for each, *rest in told]
    if rows:
        print_table(["channel", "calibration", "state", "detail"], rows)


def _due_detail(each: "Due") -> str:
    due = show_due(each.due)
    if each.tolerance is None:
        return due
    if each.recommended_days is None:
        return f"{due}; no interval to recommend while drift is unknown or nil"
    return f"{due}; every {each.recommended_days:.3g} days for ±{each.tolerance:g}"


@option_group("certificate", "From a certificate", _CERTIFICATE)
def import_(
    file: Annotated[
        str | None, typer.Argument(metavar="[FILE]", help="A calibration's JSON, from to_json.")
    ] = None,
    *,
    certificate: dict[str, object],
    instrument: Annotated[
        str | None, option("--instrument", "ID", "The instrument, or a pattern such as 'pa-*'.")
    ] = None,
    quantity: Annotated[str | None, option("--quantity", "NAME", "The quantity.")] = None,
    valid_from: Annotated[str | None, option("--valid-from", "TIME", "When it starts.")] = None,
    valid_for: ValidFor = None,
    timezone: Timezone = None,
    reason: Annotated[
        str | None, option("--reason", "TEXT", "For the ledger, such as the certificate's number.")
    ] = None,
    store: StoreFolder = None,
    as_json: AsJson = False,
) -> None:
    """Publish a calibration from its certificate or its JSON.

    With a pattern for --instrument, it applies to every instrument that matches and has no
    calibration of its own, including those that are first seen later.

    \b
    Examples:
      trueup import --instrument t-7 --direction inverse --params b0=-0.12,b1=1.003 \\
          --std-errors b0=0.02,b1=0.0004 --u-reading 0.01 --range 0:100
      trueup import calibration.json --valid-from 2026-03-01
    """
    from trueup.jobs.import_ import import_ as job

    summary = job(
        file,
        store,
        certificate=certificate,
        instrument=instrument,
        quantity=quantity,
        valid_from=valid_from,
        valid_for=valid_for,
        timezone=timezone,
        reason=reason,
    )
    show_calibrations(summary.calibrations, as_json)
    for notice in summary.notices:
        tell(f"Note: {notice}")
    if as_json:
        print_json(summary)
    exit_if_held(summary.calibrations)


def approve(
    id: CalibrationId, *, reason: Reason, store: StoreFolder = None, as_json: AsJson = False
) -> None:
    """Put in force a calibration that a gate held.

    It holds from its own start, and any calibration that it was to replace is revoked. Stored
    readings keep their values until `trueup reprocess`.

    \b
    Examples:
      trueup approve 3fa94c --reason "The sensor was replaced"
    """
    from trueup.store import Store

    with Store(store, create=False) as opened:
        _show_decision(opened.approve(id, reason), as_json)


def revoke(
    id: CalibrationId, *, reason: Reason, store: StoreFolder = None, as_json: AsJson = False
) -> None:
    """Withdraw a calibration for good, whether published or held.

    Its predecessor applies again. Stored readings keep their values until `trueup reprocess`.
    Calibrations that rest on it are in doubt until they are replaced.

    \b
    Examples:
      trueup revoke 3fa94c --reason "The reference gas had expired"
    """
    from trueup.correction.timeline import Timeline
    from trueup.store import Store

    with Store(store, create=False) as opened:
        result = opened.revoke(id, reason)
        gone = result.calibration
        since = gone.valid_from or datetime.min.replace(year=1678, tzinfo=UTC)
        timeline, channel = opened.registry.timeline(), (gone.instrument_id, gone.quantity)
        timeline = Timeline(timeline.patterns) if gone.pattern else timeline
        instead, later = timeline.in_force(*channel, since), timeline.of(channel)
        impact = opened.impact(gone.id)
    _show_decision(result, as_json, impact)
    if result.new and instead:
        start = show_time(instead.valid_from, "the beginning")
        tell(f"In its place applies {instead.id}, which holds from {start}.")
    elif result.new and later:
        tell(
            f"No other calibration applies until {show_time(later[0].valid_from)}, when "
            f"{later[0].id} starts: reprocessed readings from before then will have no value."
        )
    elif result.new:
        tell("No other calibration applies in its place: reprocessed readings will have no value.")


def _show_decision(result: "Published", as_json: bool, impact: Json | None = None) -> None:
    """Print a calibration's state after a decision."""
    from trueup.jobs.decisions import notices_of, revocation_notice

    c, notices = result.calibration, notices_of([result])
    if result.new and result.revokes:
        notices.append(revocation_notice(result.revokes))
    more = given({"notices": notices, "impact": impact})
    if as_json:
        channel = {"instrument_id": c.instrument_id, "quantity": c.quantity}
        print_json({"id": c.id, **channel, "state": result.state, "changed": result.new} | more)
    else:
        verb = "is now" if result.new else "was already"
        say(f"{c.instrument_id}/{c.quantity}: {c.id} {verb} {result.state}.")
        if impact:
            show_impact(impact, briefly=True)
    for notice in notices:
        tell(f"Note: {notice}")
    if result.new:
        tell("`trueup reprocess --dry-run` shows which stored readings this changes.")
