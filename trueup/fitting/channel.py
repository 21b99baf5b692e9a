"""From one channel's campaign table to its calibration."""

import re
from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any

import pandas as pd

from trueup.correction.calibration import DEFAULTS, Calibration
from trueup.correction.drift import with_drift
from trueup.diagnostics import diagnose
from trueup.errors import FitError, InputError
from trueup.fitting import campaign_points
from trueup.fitting.specifying import specify
from trueup.fitting.usability import check_usable
from trueup.methods import curve_methods, estimator
from trueup.methods.autocorrelation import correlation_time
from trueup.methods.fit import Fit, Term
from trueup.methods.points import Points
from trueup.methods.scatter import Scatter, Stated
from trueup.models.model import Model
from trueup.schemas.campaign import check_campaign
from trueup.schemas.several import has_several
from trueup.times import parse_duration

DIRECTIONS = ("classical", "inverse")
#: Options that shape the model, whatever the method.
_MODEL_OPTIONS = ("deviations", "start", "bounds", "fixed")


def fit(
    campaign: pd.DataFrame,
    method: str = "least-squares",
    model: str = "line",
    direction: str = "classical",
    *,
    reference: str | None = None,
    reading: str | None = None,
    unit: str | None = None,
    valid_from: Any = None,
    valid_to: Any = None,
    timezone: str | None = None,
    **options: Any,
) -> Calibration:
    """Fit one channel's campaign, a table with `reference` and `reading` columns.

    With `method="multivariate"` the table may have `reference_<name>` and `reading_<name>`
    columns instead; the result is then a group, with one of its `members` for each reference.

    model: `line`, `offset`, `proportional`, `poly:N`, a named curve, `auto`, or a formula in x.
    direction: `classical` fits reading = f(reference); `inverse` fits reference = f(reading).
    reference, reading: the columns that hold them, if they have other names.
    unit: the readings' unit, if no column states it. The reference's is `reference_unit`.
    valid_from: defaults to the campaign's last timestamp.
    timezone: the zone of timestamps that have no offset.
    options: those of `trueup calibrate`, such as `u_reading`, `scatter`, `fixed` or `ratio`.

    Raises InputError for a fault in the table or the arguments, bad rows included, since there is
    no quarantine here to keep them; FitError if the result could not be trusted to correct.
    """
    if isinstance(campaign, dict):
        campaign = pd.DataFrame(campaign)
    if not isinstance(campaign, pd.DataFrame):
        raise InputError("The campaign must be a DataFrame; trueup.read_table reads a file.")
    named = {"reference": reference, "reading": reading}
    columns = {role: name for role, name in named.items() if name not in (None, role)}
    campaign = campaign_points.with_unit(campaign_points.with_roles(campaign, columns), unit)
    checked = check_campaign(campaign, source="campaign", timezone=timezone)
    if len(checked.rejected):
        first = checked.rejected.slice(0, 1).to_pylist()[0]
        raise InputError(
            f"campaign, row {first['input_row']}: {first['cause']}. Correct or drop it "
            f"(bad rows: {len(checked.rejected)})."
        )
    campaign_points.check_exclusions(checked.rows, options.get("exclude", ()), "campaign")
    calibration = fit_checked(checked.rows, method, model, direction, timezone=timezone, **options)
    if columns:  # so that `plot` finds them in the same table
        details = {**calibration.fit.details, "columns": columns}
        calibration = replace(calibration, fit=replace(calibration.fit, details=details))
    start = calibration.valid_from if valid_from is None else valid_from
    return with_drift(calibration.with_validity(start, valid_to), ())


def fit_checked(
    rows: pd.DataFrame,
    method: str = "least-squares",
    model: str = "line",
    direction: str = "classical",
    *,
    exclude: Collection[int] = (),
    series: str | None = None,
    drift: str | None = None,
    reference_unit: str | None = None,
    timezone: str | None = None,
    **options: Any,
) -> Calibration:
    """`fit`, for rows that have passed the campaign schema."""
    if direction not in DIRECTIONS:
        raise InputError(f"The direction is 'classical' or 'inverse', not {direction!r}.")
    options = {name: value for name, value in options.items() if value is not None}
    period = campaign_points.period(rows)
    record = {}
    if exclude is not None and len(pd.Series(exclude)):
        rows, record["excluded"] = campaign_points.without(rows, exclude)
    if rows.empty:
        raise FitError("Too few points: the campaign has no rows.")
    if series is not None:
        rows = campaign_points.with_series(rows, series, timezone)
    channel = {name: campaign_points.only(rows, name) for name in (*DEFAULTS, "unit")}
    channel |= {name: default for name, default in DEFAULTS.items() if not channel[name]}
    channel["reference_unit"] = campaign_points.reference_unit(rows, reference_unit)
    if has_several(rows.columns, "reference", "reading"):
        calibration = _fit_several(rows, method, model, options, channel)
    else:
        calibration = _fit_one(rows, method, model, direction, options, channel)
    relabelled = campaign_points.relabelled_reference(rows, channel["reference_unit"])
    result = replace(
        calibration.fit,
        details={**calibration.fit.details, **record},
        warnings=(*relabelled, *calibration.warnings),
    )
    calibration = replace(calibration, fit=result, period=period, stated_drift=stated_drift(drift))
    return calibration.with_validity(period and period[1], None)


def stated_drift(text: str | None) -> tuple[float, float, float] | None:
    """Read the option `drift`: "auto", "off", or a rate such as "0.5 per 30d"."""
    if text in (None, "auto"):
        return None
    if text == "off":
        return 0.0, 0.0, 1.0
    size, *time = re.split(r"\s+per\s+|/", str(text))
    if len(time) != 1:
        raise InputError(
            f"drift is {text!r}. Give auto, off, or the standard uncertainty that drift reaches "
            "in a given time, as in '0.5 per 30d' or '2% per 1y'."
        )
    stated = Stated.parse(size, "drift")
    return (
        stated.constant,
        stated.relative,
        parse_duration(time[0].strip(), "drift").total_seconds(),
    )


def _fit_one(
    rows: pd.DataFrame,
    method: str,
    spec: str,
    direction: str,
    options: dict[str, Any],
    channel: Mapping[str, Any],
) -> Calibration:
    u_reading, u_common = (
        Stated.parse(options.pop(name), name) if name in options else None
        for name in ("u_reading", "u_common")
    )
    shaping = {name: options.pop(name) for name in _MODEL_OPTIONS if name in options}
    every = campaign_points.to_points(rows, direction == "inverse", u_reading)
    others = campaign_points.other_columns(rows, every)

    def prepare(spec: str) -> tuple[Points, Model, tuple[str, ...]]:
        model = specify(spec, every, others, **shaping)
        points, left_out = campaign_points.complete(every, model)
        return points, model, left_out

    details: dict[str, Any] = {}
    if "auto" in (method, spec):
        from trueup.fitting.choosing import choose  # which imports every method it weighs

        choice = choose(method, spec, options, lambda name: prepare(name)[:2])
        method, spec, options = choice.method, choice.model, choice.options
        details["auto"] = {"reasons": choice.reasons, "options": options, "errors": choice.errors}
    estimate = estimator(method, options)
    if method not in curve_methods() and ({"fixed", "bounds"} & set(shaping)):
        raise InputError(
            f"Method {method!r} cannot hold or bound a parameter. Use {', '.join(curve_methods())}."
        )
    points, model, left_out = prepare(spec)
    result = estimate(points, model, **options)
    if u_reading and u_reading.relative and not campaign_points.has(rows, "u_reading"):
        if not points.inverse:  # weights from the observed readings favour those that fell low
            fitted = result.model.value(points.x, result.beta, points.z)
            points = replace(points, u_y=u_reading.at(fitted))
            result = estimate(points, model, **options)
        result = _with_stated_scatter(result, u_reading)
    result = replace(result, held={**model.fixed, **result.held})
    notes = check_usable(points, result)
    units = channel["unit"], channel["reference_unit"]
    details["diagnostics"], findings = diagnose(points, result, method, *units)

    terms = result.terms
    if u_common:
        terms += (Term("u_common", u_common.constant, u_common.relative, of_reference=True),)
    residuals = points.y - result.model.value(points.x, result.beta, points.z)
    memory = correlation_time(points.time, residuals)
    if campaign_points.has(rows, "n_averaged"):
        noise = float((rows["sd_averaged"] ** 2).mean() ** 0.5)
        apart = None if memory else True  # a τ from the residuals describes them noise and all
        averaged = float(rows["n_averaged"].mean())
        scatter = replace(result.scatter, averaged=averaged, noise=noise, noise_apart=apart)
        # The rest of a mean's residual is common to all the readings of its period.
        result, memory = (
            replace(result, scatter=scatter),
            max(memory or 0, 4.0 * rows["seconds_averaged"].max()),
        )
    spans = {"x": points.x, **points.z}
    return Calibration(
        fit=replace(
            result,
            terms=terms,
            details={**result.details, **details},
            warnings=(*left_out, *result.warnings, *notes, *findings),
        ),
        method=method,
        direction=direction,
        ranges={name: (float(v.min()), float(v.max())) for name, v in spans.items()},
        n_points=len(points),
        points_sha256=points.digest(),
        correlation_time=memory,
        **channel,
    )


def _with_stated_scatter(result: Fit, stated: Stated) -> Fit:
    """Where the method took its scatter from `stated`, keep the law itself and not its samples."""
    scatter = result.scatter
    if scatter.unit_variance is not None or scatter.lumped:
        return result
    law = Scatter((0.0,), (stated.constant,), scatter.dof, scatter.pooled, relative=stated.relative)
    return replace(result, scatter=replace(law, unexplained=scatter.unexplained))


def _fit_several(
    rows: pd.DataFrame, method: str, model: str, options: dict[str, Any], channel: Mapping[str, Any]
) -> Calibration:
    from trueup.fitting.joint import fit_group

    if method not in ("multivariate", "auto"):
        raise InputError(
            f"Method {method!r} needs the columns 'reference' and 'reading'. For reference_<name> "
            "and reading_<name> columns use --method multivariate, or choose one of each with "
            "--reference COLUMN and --reading COLUMN."
        )
    unfit = [name for name in (*_MODEL_OPTIONS, "u_reading", "u_common") if options.pop(name, None)]
    if unfit or model not in ("line", "auto"):
        raise InputError(
            "Several readings are fitted as references = a + B·readings. Leave out the option "
            f"{unfit[0] if unfit else 'model'}."
        )
    estimator("multivariate", options)
    shared = {name: value for name, value in channel.items() if name != "quantity"}
    return fit_group(rows, options, **shared)
