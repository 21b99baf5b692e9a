"""``trueup calibrate``."""

from collections.abc import Mapping
from typing import Annotated, Any

from trueup.cli.console import count, tell, tell_warnings
from trueup.cli.fitted import run_fitting, show_calibrations
from trueup.cli.options import (
    AsJson,
    Direct,
    DryRun,
    Files,
    StoreFolder,
    ValidFrom,
    option,
    option_group,
    with_file_options,
    with_fit_options,
)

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
@option_group("pairing", "Pairing with a reference's file", PAIRING_OPTIONS)
def calibrate(
    files: Files,
    *,
    fit_options: dict[str, Any],
    pairing: dict[str, Any],
    valid_from: ValidFrom = None,
    replaces: Annotated[
        list[str] | None,
        option("--replaces", "ID", "Take this calibration's start, and revoke it. Repeatable."),
    ] = None,
    dry_run: DryRun = False,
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
    run_fitting(
        "calibrate",
        _show,
        as_json,
        direct=direct,
        files=files,
        store=store,
        file_options=file_options,
        fit_options=fit_options,
        valid_from=valid_from,
        dry_run=dry_run,
        pairing=pairing,
        replaces=replaces,
    )


def _show(summary: Mapping[str, Any], as_json: bool) -> None:
    show_calibrations(summary["calibrations"], as_json)
    tell_warnings(summary)
    if summary["dry_run"]:
        tell("Dry run: nothing was published.")
    elif summary["calibrations"]:
        new = sum(each["status"] == "published" for each in summary["calibrations"])
        tell(f"Published {count(new, 'new calibration')} in {summary['store']}.")
