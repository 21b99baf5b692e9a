"""``trueup import``."""

import json
from typing import Annotated, Any

import typer

from trueup.cli.console import print_json
from trueup.cli.fitted import exit_if_held, show_calibrations
from trueup.cli.options import (
    AsJson,
    StoreFolder,
    Timezone,
    ValidFor,
    fit_option,
    option,
    option_group,
)
from trueup.settings.fit_options import FIT_OPTIONS, FitOption

_values, _spans = FIT_OPTIONS["start"].parse, FIT_OPTIONS["bounds"].parse
_CERTIFICATE = {
    "params": FitOption(dict, "NAME=VALUE,...", "The coefficients.", _values),
    "model": FitOption(str, "MODEL", "line (default), offset, proportional, poly:N or a formula."),
    "direction": FitOption(
        str, "NAME", "classical: reading = f(true value). inverse: true value = f(reading)."
    ),
    "range": FitOption(
        list, "LOW:HIGH", "The range of x.", lambda text: [float(end) for end in text.split(":")]
    ),
    "std_errors": FitOption(
        dict, "NAME=U,...", "Each coefficient's standard uncertainty.", _values
    ),
    "covariance": FitOption(list, "JSON", "Or their covariance, ordered as --params.", json.loads),
    "dof": FitOption(float, "N", "The degrees of freedom of either. Default: infinite."),
    "u_reading": FIT_OPTIONS["u_reading"],
    "u_common": FitOption(str, "U", "A standard uncertainty that all corrected values share."),
    "covariates": FitOption(dict, "NAME=LOW:HIGH,...", "A formula's covariates.", _spans),
    "drift": FIT_OPTIONS["drift"],
    "unit": FitOption(str, "UNIT", "The unit of the readings."),
    "reference_unit": FitOption(str, "UNIT", "The unit of the true, and so the corrected, values."),
}


@option_group(
    "certificate",
    "From a certificate",
    {name: fit_option(name, e) for name, e in _CERTIFICATE.items()},
)
def import_(
    file: Annotated[
        str | None, typer.Argument(metavar="[FILE]", help="A calibration's JSON, from to_json.")
    ] = None,
    *,
    certificate: dict[str, Any],
    instrument: Annotated[str | None, option("--instrument", "ID", "The instrument.")] = None,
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

    \b
    Examples:
      trueup import --instrument t-7 --direction inverse --params b0=-0.12,b1=1.003 \\
          --std-errors b0=0.02,b1=0.0004 --u-reading 0.01 --range 0:100
      trueup import calibration.json --valid-from 2026-03-01
    """
    from trueup.tasks.import_ import import_ as job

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
    show_calibrations(summary["calibrations"], as_json)
    if as_json:
        print_json(summary)
    exit_if_held(summary)
