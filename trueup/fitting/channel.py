"""From one channel's campaign table to its calibration."""

import re
from collections.abc import Collection
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from trueup.correction.averages import shared_turn, unwrapped
from trueup.correction.calibration import DEFAULTS, Calibration
from trueup.correction.canonical import content_id
from trueup.correction.curve import Curve
from trueup.correction.drift import with_drift
from trueup.correction.frames import with_days
from trueup.correction.recipe import Recipe
from trueup.diagnostics import diagnose
from trueup.diagnostics.detection import chance
from trueup.errors import FitError, InputError
from trueup.fitting.auto import Choice, choose
from trueup.fitting.campaign import (
    UNUSED_REPEATS,
    check_exclusions,
    complete,
    has,
    only,
    other_columns,
    period_of,
    points_digest,
    reference_unit_of,
    relabelled_reference,
    repeats,
    shared_variance,
    to_points,
    with_roles,
    with_series,
    with_unit,
    without,
)
from trueup.fitting.multivariate import fit_group
from trueup.fitting.point_errors import counting_rounding, with_all_errors
from trueup.fitting.specification import MODEL_OPTIONS, chosen_options, specify
from trueup.fitting.stated import StatedErrors
from trueup.methods import LINE_OPTIONS, METHODS, curve_methods, estimator
from trueup.methods.autocorrelation import correlation_time
from trueup.methods.fit import Fit, squares
from trueup.methods.points import Points
from trueup.methods.repeats import counting_repeats
from trueup.methods.scatter import Scatter, Stated
from trueup.models.inversion import Inverse
from trueup.models.model import Model
from trueup.options import check_average
from trueup.schemas.campaign import check_campaign
from trueup.schemas.columns import has_several
from trueup.times import parse_duration

DIRECTIONS = ("classical", "inverse")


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
    campaign = with_unit(with_days(with_roles(campaign, columns)), unit)
    checked = check_campaign(campaign, source="campaign", timezone=timezone)
    if len(checked.rejected):
        first = checked.rejected.slice(0, 1).to_pylist()[0]
        raise InputError(
            f"campaign, row {first['input_row']}: {first['cause']}. Correct or drop it "
            f"(bad rows: {len(checked.rejected)})."
        )
    check_exclusions(checked.rows, options.get("exclude", ()), "campaign")
    calibration = fit_checked(checked.rows, method, model, direction, timezone=timezone, **options)
    if columns:  # so that `plot` finds them in the same table
        details = {**calibration.fit.details, "columns": columns}
        calibration = calibration.with_commentary(details, calibration.warnings)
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
    trust_range: Any = None,
    reference_unit: str | None = None,
    timezone: str | None = None,
    average: str | None = None,
    **options: Any,
) -> Calibration:
    """`fit`, for rows that have passed the campaign schema."""
    if direction not in DIRECTIONS:
        raise InputError(f"The direction is 'classical' or 'inverse', not {direction!r}.")
    options = {name: value for name, value in options.items() if value is not None}
    period = period_of(rows)
    record = {}
    if exclude is not None and len(pd.Series(exclude)):
        rows, record["excluded"] = without(rows, exclude)
    if rows.empty:
        raise FitError("Too few points: the campaign has no rows.")
    if "u_reference" in options:
        rows = _with_u_reference(rows, Stated.parse(options.pop("u_reference"), "u_reference"))
    if series is not None:
        rows = with_series(rows, series, timezone)
    instrument, quantity = (only(rows, name) or default for name, default in DEFAULTS.items())
    unit, reference_unit = only(rows, "unit"), reference_unit_of(rows, reference_unit)
    chances = chance(options, "alpha"), chance(options, "beta")
    warnings = relabelled_reference(rows, reference_unit)
    check_average(average)
    turn = None
    if has_several(rows.columns, "reference", "reading"):
        made = fit_group(rows, method, model, options, reference_unit)
        quantity = made.quantity
        warnings += [] if repeats(rows) is None else [UNUSED_REPEATS]
    else:
        if average == "circular":
            turn = shared_turn(unit, reference_unit, f"{instrument}/{quantity}")
            reference_unit = reference_unit or unit  # or their means would take them as degrees
            reference, reading = (rows[name].to_numpy(float) for name in ("reference", "reading"))
            pairs = unwrapped(reference, reading, turn)
            rows = rows.assign(reference=pairs[0], reading=pairs[1])
        made = _fit_one(rows, method, model, direction, options, (unit, reference_unit), chances)
    if turn:
        made = replace(made, transform=replace(made.transform, fit=replace(made.fit, turn=turn)))
    made = made.with_trust_range(trust_range)
    return replace(
        made.with_commentary({**made.fit.details, **record}, (*warnings, *made.warnings)),
        instrument_id=instrument,
        quantity=quantity,
        unit=unit,
        reference_unit=reference_unit,
        period=period,
        stated_drift=stated_drift(drift),
    ).with_validity(period and period[1], None)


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
    seconds = parse_duration(time[0].strip(), "drift").total_seconds()
    return stated.constant, stated.relative, seconds


def _with_u_reference(rows: pd.DataFrame, stated: Stated) -> pd.DataFrame:
    """The rows, with this uncertainty for each reference that states none of its own."""
    if "reference" not in rows:
        raise InputError("u_reference does not say which reference it is for. Give each a column.")
    default = pd.Series(stated.at(rows["reference"].to_numpy(float)), rows.index)
    return rows.assign(u_reference=rows.get("u_reference", default).fillna(default))


def _fit_one(
    rows: pd.DataFrame,
    method: str,
    spec: str,
    direction: str,
    options: dict[str, Any],
    units: tuple[str | None, str | None],
    chances: tuple[float, float],
) -> Calibration:
    """Fit a curve to `reference` and `reading`.

    `units` are the reading's and the reference's, and `chances` the detection limit's α and β.
    """
    u_reading = (
        Stated.parse(options.pop("u_reading"), "u_reading") if "u_reading" in options else None
    )
    errors, chain = StatedErrors.take(options), options.pop("chain", None)
    of_chain: tuple[str, ...] = ()
    if chain and errors.standards:
        names = ", ".join(each.name for each in errors.standards)
        of_chain = (f"The reference is a stored channel, so the standard {names} is not counted.",)
        errors = replace(errors, standards=())
    if chain and errors.u_common:
        of_chain += (
            "u_common is counted on top of the reference channel's own errors. If it stands for "
            "those, leave it out for this instrument.",
        )
    shaping = {name: options.pop(name) for name in MODEL_OPTIONS if name in options}
    every = to_points(rows, direction == "inverse", u_reading)
    others = other_columns(rows, every)

    def prepare(spec: str) -> tuple[Points, Model, tuple[str, ...]]:
        model = specify(spec, every, others, **shaping)
        points, left_out = complete(every, model)
        return points, model, left_out

    details: dict[str, object] = {}
    asked = Choice(method, spec, options)
    if "auto" in (method, spec):
        choice = choose(method, spec, options, lambda name: prepare(name)[:2])
        method, spec, options = choice.method, choice.model, choice.options
        details["auto"] = {"reasons": choice.reasons, "options": options, "errors": choice.errors}
    estimate = counting_repeats(estimator(method, options), method)
    if method not in curve_methods() and ({"fixed", "bounds"} & set(shaping)):
        raise InputError(
            f"Method {method!r} cannot hold or bound a parameter. Use {', '.join(curve_methods())}."
        )
    points, model, left_out = prepare(spec)
    if chain and METHODS[method].weights:
        points = chain.with_its_noise(points)
    if errors.resolution and METHODS[method].weights:
        estimate = counting_rounding(estimate, errors.rounding)
    result = estimate(points, model, **options)

    # A percentage for u_reading, where the rows state no uncertainty of their own.
    relative = u_reading if u_reading and u_reading.relative else None
    if relative and has(rows, "u_reading"):
        relative = None
    # The recipe is made before any weight comes to depend on a fitted value.
    stated = [u_reading and [u_reading.constant, u_reading.relative], *errors.for_recipe()]
    stated += [chain.channel.calibrations] if chain else []
    deviations, written = bool(shaping.get("deviations")), "".join(model.spec.split())
    shared = [points_digest(points, rows), direction, stated, deviations, model.fixed]
    given = [asked.method, "auto" if asked.model == "auto" else written, model.start, model.bounds]
    recipe = Recipe(
        request=content_id([shared, given, chosen_options(asked.method, asked.options)]),
        problem=content_id([shared, [method, written], chosen_options(method, options)]),
        reweighted=relative is not None and not points.inverse,
    )
    details |= recipe.as_details()
    if set(LINE_OPTIONS) & set(options):
        details["line_asked"] = True

    if relative:
        if recipe.reweighted:  # weights from the observed readings favour those that fell low
            fitted = result.model.value(points.x, result.beta, points.z)
            points = replace(points, u_y=relative.at(fitted) / np.sqrt(points.repeats))
            result = estimate(points, model, **options)
        result = _with_stated_scatter(result, relative)
    result = replace(result, held={**model.fixed, **result.held})
    notes = check_usable(points, result)
    result = with_all_errors(points, result, method, errors, units[1], chain)
    calibration = replace(
        curve_calibration(points, result, method),
        standards=errors.standards or None,
        reference_channel=chain and chain.channel,
    )
    if has(rows, "n_averaged"):
        calibration = _of_means(calibration, rows)
    details["diagnostics"], findings = diagnose(
        points, calibration.fit, method, *units, chances, shared_variance(rows)
    )
    warnings = (*of_chain, *left_out, *result.warnings, *notes, *findings)
    return calibration.with_commentary({**result.details, **details}, warnings)


def curve_calibration(points: Points, fit: Fit, method: str) -> Calibration:
    """The calibration that a fit of these points gives, as yet of no channel or time."""
    ranges = {n: (float(v.min()), float(v.max())) for n, v in {"x": points.x, **points.z}.items()}
    curve = Curve(fit, "inverse" if points.inverse else "classical", ranges)
    tau = correlation_time(points.time, points.y - fit.model.value(points.x, fit.beta, points.z))
    return Calibration(curve, method, len(points), points.digest(), correlation_time=tau)


def _of_means(calibration: Calibration, rows: pd.DataFrame) -> Calibration:
    """The calibration, for points that are means of several readings."""
    fit, tau = calibration.fit, calibration.correlation_time
    noise = float((rows["sd_averaged"] ** 2).mean() ** 0.5)
    apart = None if tau else True  # a τ found in the residuals already includes the noise
    averaged = float(rows["n_averaged"].mean())
    scatter = replace(fit.scatter, averaged=averaged, noise=noise, noise_apart=apart)
    curve = replace(calibration.transform, fit=replace(fit, scatter=scatter))
    # The rest of a mean's residual is common to all the readings of its period.
    tau = max(tau or 0, 4.0 * rows["seconds_averaged"].max())
    return replace(calibration, transform=curve, correlation_time=tau)


def _with_stated_scatter(result: Fit, stated: Stated) -> Fit:
    """If the scatter came from `stated`, keep that formula in place of its values at the points."""
    scatter = result.scatter
    if scatter.unit_variance is not None or scatter.lumped:
        return result
    law = Scatter((0.0,), (stated.constant,), scatter.dof, scatter.pooled, relative=stated.relative)
    return replace(result, scatter=replace(law, unexplained=scatter.unexplained))


def check_usable(points: Points, fit: Fit) -> tuple[str, ...]:
    """Refuse a curve that is flat or not finite; warn of turns, and of estimates on a bound."""
    if not (np.isfinite(fit.beta).all() and np.isfinite(fit.root).all()):
        raise FitError("The fit gave no finite result. Look for extreme values in the campaign.")
    notes = (*fit.model.notes, *_on_bounds(fit))
    inverse = Inverse(fit.model, fit.beta, float(points.x.min()), float(points.x.max()))
    if _flat(points, fit, inverse):
        raise FitError(
            "The fitted line is flat: within its scatter the reading does not follow the "
            "reference, so it cannot correct anything. Check that the instrument responds and "
            "that the columns are the right ones, or calibrate over a wider range."
        )
    turns = [] if fit.model.straight or points.inverse else inverse.turns(points.typical())
    if not turns:
        return notes
    return (
        *notes,
        f"The curve turns inside its range, at reference {turns[0]:.6g}, so readings that it "
        "reaches twice will be flagged ambiguous. Use a simpler model or a narrower range.",
    )


def _on_bounds(fit: Fit) -> list[str]:
    """A warning for each estimate that a bound stopped."""
    if not fit.model.bounds:
        return []
    (values, covariance), notes = fit.reported(), []
    for name, (low, high) in fit.model.bounds.items():
        if name in fit.model.fixed:
            continue
        k = fit.model.names.index(name)
        value, slack = values[k], 1e-6 * np.sqrt(covariance[k, k]) + 1e-12 * abs(values[k])
        if not low - slack <= value <= high + slack:
            raise FitError(
                f"{name} came out as {value:.6g}, outside its bounds ({low:g} to {high:g}), which "
                "this method cannot keep to. Use least-squares or york, or drop the bounds."
            )
        if min(value - low, high - value) <= slack:
            side, end = ("lower", low) if value - low <= slack else ("upper", high)
            notes.append(
                f"{name} ended on its {side} bound, {end:g}: the data would take it further. Its "
                "uncertainty is that of a free parameter. Widen the bound, or hold it with fixed."
            )
    return notes


def _flat(points: Points, fit: Fit, inverse: Inverse) -> bool:
    """No two places on the curve differ at the 5% level (Scheffé's test; for a line, Student's)."""
    if np.ptp(points.y) == 0 and np.ptp(points.x) > 0:
        return True
    x = inverse.low + inverse.span * np.linspace(0, 1, 17)
    z = points.typical(len(x))
    f, loadings = fit.model.value(x, fit.beta, z), fit.loadings(x, z)
    defined = np.isfinite(f) & np.isfinite(loadings).all(axis=1)
    i, j = np.triu_indices(int(defined.sum()), 1)
    f, loadings = f[defined], loadings[defined]
    rise, spread = np.abs(f[i] - f[j]), loadings[i] - loadings[j]
    k = max(int(np.linalg.matrix_rank(spread, rtol=1e-8)) if spread.size else 0, 1)
    critical = k * special.fdtri(k, min(fit.root_dof, 1e6), 0.95)
    return not np.any((rise**2 > critical * squares(spread)) & (rise > 1e-13 * np.abs(f).max()))
