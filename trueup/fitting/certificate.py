"""A calibration from the numbers on a certificate."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from trueup.correction.calibration import DEFAULTS, Calibration
from trueup.correction.canonical import content_id
from trueup.correction.curve import Curve
from trueup.correction.drift import with_drift
from trueup.correction.recipe import Recipe
from trueup.errors import InputError
from trueup.fitting.campaign import unit_text
from trueup.fitting.channel import DIRECTIONS, stated_drift
from trueup.fitting.stated import StatedErrors
from trueup.methods.fit import Fit, root_of
from trueup.methods.scatter import Scatter, Stated
from trueup.models import build_model, is_named
from trueup.models.model import Array, Model
from trueup.models.polynomial import Polynomial

_UNCORRELATED = (
    "The coefficients' errors are taken as uncorrelated. Those of a fitted curve seldom are: "
    "give the covariance if the certificate has it."
)


def from_certificate(
    params: Mapping[str, float] | None = None,
    *,
    model: str = "line",
    direction: str | None = None,
    range: Sequence[float] | None = None,
    std_errors: Mapping[str, float] | None = None,
    covariance: Sequence[Sequence[float]] | None = None,
    u_reading: float | str | None = None,
    u_common: float | str | None = None,
    dof: float = np.inf,
    covariates: Mapping[str, Sequence[float]] | None = None,
    drift: str | None = None,
    instrument_id: str = DEFAULTS["instrument_id"],
    quantity: str = DEFAULTS["quantity"],
    unit: str | None = None,
    reference_unit: str | None = None,
    valid_from: Any = None,
    valid_to: Any = None,
    **more: Any,
) -> Calibration:
    """A calibration that was made elsewhere. No uncertainty is assumed: state each, if only as 0.

    params: each coefficient by name. `covariance` has its rows in this order.
    range: of x, which is the reference if `direction` is "classical", and else the reading.
    u_reading: the standard uncertainty of one reading, in the reading's unit.
    u_common: a standard uncertainty that all corrected values share, in their unit.
    dof: the degrees of freedom of the coefficients' uncertainty.
    covariates: the range of each covariate in a formula.
    unit, reference_unit: of the readings, and of the corrected values.
    more: `dof_common`, `standard`, `component` and `resolution`, as for a fit.
    """
    if not params:
        raise InputError("Give the coefficients, as in --params b0=0.1,b1=1.02, or a JSON file.")
    if direction not in DIRECTIONS:
        raise InputError(
            "Say which way the function goes: --direction inverse if it turns a reading into the "
            "true value, or --direction classical if it gives the reading at a true value."
        )
    spans = {**(covariates or {}), "x": range}
    ranges = {name: _ends(name, ends) for name, ends in spans.items()}
    function = _model(model, ranges)
    names = function.names
    if set(params) != set(names):
        raise InputError(
            f"The model {model!r} has the coefficients {', '.join(names)}, but --params gives "
            f"{', '.join(params)}. Name any covariate, with its range, in --covariates."
        )
    if unused := set(ranges) - {"x", *function.covariates}:
        raise InputError(f"The model does not use the covariate {min(unused)!r}. Leave it out.")
    if not dof > 0:
        raise InputError(f"--dof is {dof}. Give a number above zero.")
    order = [list(params).index(name) for name in names]
    matrix = _covariance(list(params), std_errors, covariance)[np.ix_(order, order)]
    scatter = _scatter(u_reading)
    errors = StatedErrors.take(more := {**more, "u_common": u_common})
    if more:
        raise InputError(f"A certificate has no option {min(more)!r}.")
    if not (matrix.any() or errors.u_common or errors.standards or errors.components):
        raise InputError(
            "Every coefficient's uncertainty is 0, which would make the calibration perfect. "
            "Give the certificate's overall standard uncertainty with --u-common."
        )
    beta = np.array([params[name] for name in names], float)
    guessed = covariance is None and np.count_nonzero(matrix) > 1
    notes = (_UNCORRELATED,) if guessed else ()
    # The root of a covariance is computed, so the fingerprint can depend on the libraries.
    common, *others = errors.for_recipe()
    stated = [common] if common else [], scatter.sds, scatter.relative, *others
    request = content_id([function.spec, direction, ranges, beta, matrix, float(dof), stated])
    fit = Fit(function, beta, root_of(matrix), dof, scatter, scatter.sds[0], 0.0)
    fit = replace(fit, details=Recipe(request, request).as_details(), warnings=notes)
    calibration = Calibration(
        Curve(fit, direction, ranges),
        method="imported",
        n_points=0,
        points_sha256=content_id([]),
        instrument_id=instrument_id,
        quantity=quantity,
        unit=unit_text(unit, "unit"),
        reference_unit=unit_text(reference_unit),
        stated_drift=stated_drift(drift),
    )
    _check_responds(calibration)
    return with_drift(errors.added_to(calibration).with_validity(valid_from, valid_to), ())


def _ends(name: str, ends: Sequence[float] | None) -> tuple[float, float]:
    if ends is None or len(ends) != 2 or not -np.inf < ends[0] < ends[1] < np.inf:
        example = "--range 0:100" if name == "x" else f"--covariates {name}=0:100"
        raise InputError(
            f"Give the range of {name} over which the calibration holds, low to high, "
            f"as in {example}."
        )
    return float(ends[0]), float(ends[1])


def _model(spec: str, ranges: Mapping[str, tuple[float, float]]) -> Model:
    spec = spec.strip()
    if is_named(spec) and not spec.startswith(("line", "offset", "proportional", "poly:")):
        raise InputError(
            f"Makers write the curve {spec!r} in different ways. Give --model the certificate's "
            "own formula in x, such as 'a*exp(b*x)'."
        )
    x = np.array(ranges["x"])
    model = build_model(spec, x, x, set(ranges) - {"x"}, False, False)
    # A certificate's coefficients are those of the unscaled x.
    return Polynomial(model.degree) if isinstance(model, Polynomial) else model


def _covariance(
    names: list[str],
    std_errors: Mapping[str, float] | None,
    covariance: Sequence[Sequence[float]] | None,
) -> Array:
    if (std_errors is None) == (covariance is None):
        raise InputError(
            "Give the coefficients' uncertainty with either --std-errors or --covariance; trueup "
            "does not invent one. Divide an expanded uncertainty by its coverage factor first."
        )
    if std_errors is not None:
        if set(std_errors) != set(names) or not all(0 <= u < np.inf for u in std_errors.values()):
            raise InputError(
                f"--std-errors needs a standard uncertainty for each of {', '.join(names)} and "
                "no other, with 0 for one that is exact."
            )
        return np.diag([float(std_errors[name]) ** 2 for name in names])
    try:
        matrix = np.array(covariance, float)
    except (TypeError, ValueError):
        matrix = np.empty(0)
    if matrix.shape != (len(names),) * 2 or not np.isfinite(matrix).all():
        raise InputError(f"--covariance needs a row and a column for each of {', '.join(names)}.")
    scale = np.sqrt(np.abs(np.diag(matrix)))
    scaled = matrix / np.outer(*[np.where(scale > 0, scale, 1.0)] * 2)
    if not np.allclose(scaled, scaled.T) or np.linalg.eigvalsh(scaled)[0] < -1e-9:
        raise InputError(
            "--covariance is not symmetric, or implies a negative variance. Check its entries, "
            "and give all their digits."
        )
    return matrix


def _scatter(u_reading: float | str | None) -> Scatter:
    if u_reading is None:
        raise InputError(
            "Give one reading's standard uncertainty (its repeatability) with --u-reading, as 0.1 "
            "or '0.1 + 2%'; trueup does not invent one. Give 0 if the other figures include it."
        )
    stated = Stated(0.0, 0.0) if u_reading in (0, "0") else Stated.parse(u_reading, "u_reading")
    return Scatter((0.0,), (stated.constant,), relative=stated.relative)


def _check_responds(calibration: Calibration) -> None:
    fit = calibration.fit
    with np.errstate(all="ignore"):
        z = calibration.transform.across().z
        y = fit.model.value(np.linspace(*calibration.range, 21), fit.beta, z)
    if not np.isfinite(y).all() or np.ptp(y) == 0:
        raise InputError(
            f"{calibration.formula} is flat, or has no value somewhere in its range. "
            "Check the coefficients and --range."
        )
