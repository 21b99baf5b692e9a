"""Several series, each with its own random shift and tilt (Rudnyi 1996).

A field reading is taken to come from a new series, so it carries both as systematic errors.
"""

from dataclasses import replace
from numbers import Real
from typing import Any, Literal, NotRequired, TypedDict

import numpy as np
from numpy.typing import NDArray

from trueup.errors import FitError, InputError
from trueup.methods.fit import Fit, Sensitivity, Term, squares
from trueup.methods.points import Points
from trueup.methods.scatter import Scatter
from trueup.methods.scatter_growth import KINDS, growth_details
from trueup.methods.series_growth import growth_within
from trueup.methods.series_likelihood import Likelihood, Rows, State, Strata, whiten
from trueup.methods.solver import chi_squared_test, reference_errors_matter, solve, within_bounds
from trueup.models.model import Array, Model

#: With one scatter for each series, the work grows as the cube of their number.
MAX_SCATTERS = 1000
#: The same, with a shift's or a tilt's variance for each.
MAX_OWN = 200


def fit(
    points: Points,
    model: Model,
    *,
    estimator: str = "reml",
    shift: bool | float | Literal["each"] = True,
    tilt: bool | float | Literal["each"] = True,
    per_series: bool = False,
    scatter: str = "constant",
) -> Fit:
    """Fit `model` to `points`, which name their series.

    estimator: "reml", or "ml", which understates the variances where series are few.
    shift, tilt: True to estimate, False for none, or a known standard deviation: the shift's in
        the unit of y, the tilt's in that of y over x. With "each", every series has a variance of
        its own, by which the curve weighs it.
    per_series: give each series its own scatter, with which its shift and tilt then scale.
    scatter: estimate it as "constant", as "proportional" to the reading, or as "both".
    """
    fixed = np.array([_fixed("shift", shift), _fixed("tilt", tilt)]) ** 2
    _check_input(points, estimator, per_series, scatter)
    stated, own = points.u_y is not None, (shift == "each", tilt == "each")
    strata = Strata(points, points.relative_sd() if points.u_y is None else points.u_y, per_series)
    free = np.array([not stated] * strata.m + [shift is True or own[0], tilt is True or own[1]])
    _check_design(strata, free, per_series)
    likelihood = Likelihood(strata, free, fixed, estimator == "reml")
    if scatter != "constant":
        law = growth_within(points, model, strata, free[-2:] | (fixed > 0), scatter)
        likelihood, typical = _reweighted(points, model, likelihood, law)
    beta, basis, state = _estimate(points, model, likelihood)
    series = _each_series(points, model, likelihood, beta, state)
    if any(own):
        common, (beta, series) = beta, _own_variances(points, model, likelihood, state, own)
        state = _widened(state, basis, beta - common)
    result = _result(points, model, likelihood, beta, basis, state)
    if scatter != "constant":
        result = _with_growth(result, law, scatter, (result.sigma / typical) ** 2)
    tested, warnings = chi_squared_test(state.chi_squared, result.dof) if stated else ({}, ())
    return replace(
        result,
        details={"estimator": estimator, **result.details, "series": series, **tested},
        warnings=(*warnings, *_advice(points, result, likelihood)),
    )


def _fixed(name: str, value: Any) -> float:
    if isinstance(value, bool) or (isinstance(value, str) and value == "each"):
        return 0.0
    if not isinstance(value, Real) or not 0 <= float(value) < 1e150:
        raise InputError(
            f"{name} is true (estimate it), false (none), 'each' (estimate it for each series) or "
            f"a standard deviation, not {value!r}."
        )
    return float(value)


def _check_input(points: Points, estimator: str, per_series: bool, scatter: str) -> None:
    if scatter not in KINDS:
        raise InputError(f"scatter is one of {', '.join(KINDS)}, not {scatter!r}.")
    if scatter != "constant" and (points.u_y is not None or points.weight is not None):
        raise InputError(
            f"scatter={scatter!r} estimates what the campaign's uncertainties or weights already "
            "state. Use one or the other."
        )
    if estimator not in ("reml", "ml"):
        raise InputError(f"The estimator is 'reml' or 'ml', not {estimator!r}.")
    if not isinstance(per_series, bool):
        raise InputError(f"per_series is true or false, not {per_series!r}.")
    if points.series is None:
        raise InputError(
            "Method 'series' needs to know each row's series. Add a 'series' column, or make one "
            "from the timestamps with --series day."
        )
    if (empty := points.series == "").any():
        raise InputError(
            f"Row {points.row[empty].min()}: column 'series' is empty. Name every row's series."
        )
    if points.inverse and (points.u_x is not None or points.u_y is not None):
        raise InputError(
            "Method 'series' cannot use u_reading or u_reference in the inverse direction. Leave "
            "them out, or use the classical direction."
        )
    if points.u_y is not None and (per_series or points.weight is not None):
        other = "per_series" if per_series else "the weight column"
        raise InputError(f"u_reading and {other} both set the readings' scatter. Drop one.")


def _check_design(strata: Strata, free: NDArray[np.bool_], per_series: bool) -> None:
    if free[-2:].any() and strata.k < 2:
        raise FitError(
            "One series cannot show how series differ. Add series, or give shift and tilt as "
            "known standard deviations."
        )
    if free[-1] and strata.tilted.sum() < 2:
        raise FitError(
            "A tilt needs two or more series that each cover several levels. Switch it off "
            "(tilt=False), or measure more levels in each series."
        )
    if per_series and strata.k > MAX_SCATTERS:
        raise InputError(
            f"per_series takes up to {MAX_SCATTERS} series and the campaign has {strata.k}. Use "
            "one common scatter, or longer series."
        )
    if per_series and strata.sizes.min() < 4:
        raise FitError(
            f"Series {str(strata.names[strata.sizes.argmin()])!r} has too few points for a scatter "
            "of its own: per_series needs 4 in each. Add points or use one common scatter."
        )


def _estimate(
    points: Points, model: Model, likelihood: Likelihood, start: Array | None = None
) -> tuple[Array, Array, State]:
    """β, the directions in which it is free, and the likelihood's maximum.

    A nonlinear model alternates between θ for its tangent and a Gauss–Newton step for β.
    """
    strata = likelihood.strata
    first = solve(points, model, strata.sd, {})
    # In the directions of the ordinary fit's root, the gradient's columns are orthonormal.
    beta, basis = first.beta, first.root
    moving = basis.any(axis=1)  # a fixed parameter's derivative need not be defined

    def tangent(at: Array) -> Rows:
        with np.errstate(all="ignore"):
            residuals = points.y - model.value(points.x, at, points.z)
            gradient = model.gradient(points.x, at, points.z)[:, moving] @ basis[moving]
            return strata.rotate(np.column_stack([gradient, residuals]))

    rows = tangent(beta)
    if points.u_y is None:
        _need_scatter(points, strata, rows, first.dof)
    start = likelihood.start(rows, points.u_y is not None) if start is None else start
    state = likelihood.maximise(start, rows)
    for _ in range(200):
        root, step = basis @ state.root, np.linalg.solve(state.root, state.step)
        step += within_bounds(model, beta + root @ step, root)  # in standard errors
        if model.linear or np.linalg.norm(step) < 1e-5:
            return beta + root @ step, basis, state
        now = _misfit(rows, state)
        for length in 0.5 ** np.arange(30):
            trial = beta + length * root @ step
            rows = tangent(trial)
            sound = np.isfinite(rows.values).all()
            if sound and _misfit(rows, state) <= now * (1 + 1e-12):
                break
        else:
            break
        beta, state = trial, likelihood.maximise(state.theta, rows)
    raise FitError(
        f"{model.spec!r} did not converge once the series' shifts and tilts were allowed for. "
        "Hold a parameter fixed, switch off the tilt, or choose a simpler model."
    )


def _own_variances(
    points: Points, model: Model, common: Likelihood, state: State, own: tuple[bool, bool]
) -> tuple[Array, list["_Series"]]:
    """β and the series, at the maximum that γ for each series reach from the common ones."""
    k, m = common.strata.k, common.strata.m
    if k > MAX_OWN:
        raise InputError(
            f"shift or tilt 'each' takes up to {MAX_OWN} series and the campaign has {k}. Use "
            "one common variance, or longer series."
        )
    if k < 3 or (own[1] and common.strata.tilted.sum() < 3):
        raise FitError(
            "Two series cannot show which of them is off, so shift or tilt 'each' needs three or "
            "more, and a tilt needs several levels in them. Use one common variance."
        )
    strata = Strata(points, common.strata.sd, m > 1, own)
    spread = np.r_[np.arange(m), m + strata.kinds]
    free = common.free[spread] & np.r_[np.ones(m, bool), strata.gains.any(axis=0)]
    likelihood = replace(common, strata=strata, free=free)
    beta, _, state = _estimate(points, model, likelihood, state.theta[spread])
    return beta, _each_series(points, model, likelihood, beta, state)


def _widened(state: State, basis: Array, move: Array) -> State:
    """The state with `move` `move`' added to the parameters' covariance.

    A series shows one shift and one tilt, so its own variances are mostly chance: the curve
    settles on whichever series happen to agree, and (J' V⁻¹ J)⁻¹ is then far too small. The common
    fit's error is independent of the move from it, so the two add.
    """
    root = basis @ state.root
    scale = np.linalg.norm(root, axis=1)
    some = scale > 0
    w = np.linalg.lstsq(root[some] / scale[some, None], move[some] / scale[some])[0]
    stretch = np.eye(len(w)) + np.outer(w, w) / (1 + np.sqrt(1 + w @ w))
    return replace(state, root=state.root @ stretch)


def _reweighted(
    points: Points, model: Model, likelihood: Likelihood, law: Scatter
) -> tuple[Likelihood, float]:
    """The likelihood with the points weighted by `law`, and their typical scatter under it.

    The weights follow the readings as fitted in each series: the observed ones would favour
    points that fell low.
    """

    def under(readings: Array) -> tuple[Likelihood, float]:
        sd = np.sqrt(np.zeros(len(points)) + law.variance(points.x, readings))
        typical = float(np.sqrt(np.mean(sd**2)))
        strata = Strata(points, points.relative_sd() * sd / typical, likelihood.strata.m > 1)
        return replace(likelihood, strata=strata), typical

    if points.inverse:
        return under(points.x)
    first = under(points.y)[0]
    beta, _, state = _estimate(points, model, first)
    each = _each_series(points, model, first, beta, state)
    own = np.array([(s["shift"], s["tilt"], s["centre"]) for s in each])[first.strata.index]
    return under(
        model.value(points.x, beta, points.z) + own[:, 0] + own[:, 1] * (points.x - own[:, 2])
    )


def _with_growth(result: Fit, law: Scatter, kind: str, factor: float) -> Fit:
    """Give the fit its scatter's `law`, of which it found `factor` times the variance."""
    assert result.sensitivity is not None
    joint, dof = result.sensitivity, result.scatter.dof
    if kind == "both":
        # The average over shapes is wider than the residuals alone show, and less certain.
        factor, dof = max(factor, 1.0), min(dof, law.dof)
        doubt = np.sqrt(max(2 / dof - 2 / result.scatter.dof, 0.0))
        joint = replace(
            joint,
            scatter=np.r_[joint.scatter, doubt],
            constant=np.r_[joint.constant, 0.0],
            quadratic=np.r_[joint.quadratic, 0.0],
            curve=np.pad(joint.curve, ((0, 1), (0, 0), (0, 0))),
        )
    scatter = replace(law.scaled(factor), dof=dof, pooled=False, lumped=result.scatter.lumped)
    details = {**result.details, "scatter": growth_details(scatter)}
    return replace(result, scatter=scatter, sensitivity=joint, details=details)


def _misfit(rows: Rows, state: State) -> float:
    return float(np.sum(whiten(rows, state.variances, state.coupling)[:, -1] ** 2))


def _need_scatter(points: Points, strata: Strata, rows: Rows, dof: int) -> None:
    rests = np.bincount(rows.stratum, rows.values[:, -1] ** 2)[2 * strata.k :]
    counts = strata.counts[2 * strata.k :]
    if not counts.all():
        rests, counts = np.array([np.sum(rows.values[:, -1] ** 2)]), np.array([dof])
    if dof == 0 or (rests <= counts * (1e-13 * np.abs(points.y / strata.sd).max()) ** 2).any():
        where = f"series {str(strata.names[rests.argmin()])!r}" if len(rests) > 1 else "any series"
        raise FitError(
            f"There is no scatter to estimate within {where}. State the readings' uncertainty "
            "(their resolution, at least) with u_reading, or add points."
        )


def _result(
    points: Points, model: Model, likelihood: Likelihood, beta: Array, basis: Array, state: State
) -> Fit:
    strata = likelihood.strata
    unit = float(state.theta[:-2].mean())  # a new series is expected to have the mean variance
    shift, tilt = np.sqrt(unit * state.theta[-2:] + likelihood.fixed).tolist()
    centre = float(strata.pivots.mean())
    # A new series' pivot is not known. Where the series cover separate stretches their pivots lie
    # far apart, but a reading is still no further from its own than the points of a series are.
    pivot = float(min(np.var(strata.pivots), np.mean(strata.centred**2)))
    every = (
        Term("series shift", shift),
        Term("series tilt", 0.0, tilt, centre),
        Term("series pivot", tilt * float(np.sqrt(pivot))),
    )
    terms = tuple(t for t in every if abs(t.constant) + t.gain > 0)
    sensitivity = _sensitivity(likelihood, state, centre, pivot, terms)
    root = basis @ state.root
    with np.errstate(divide="ignore", invalid="ignore"):
        loadings = model.reporting() @ root
        loadings[[name in model.fixed for name in model.names]] = 0.0
        changes = np.einsum("ik,jkl,il->ij", loadings, sensitivity.curve, loadings)
        dofs = np.maximum(2 * squares(loadings) ** 2 / squares(changes), 1.0)
        scatter_dof = 2 / np.sum(sensitivity.scatter**2)
    scatter = Scatter.through(
        points.x, points.of_one_reading(np.sqrt(unit) * strata.sd), scatter_dof
    )
    stated = points.u_y is not None
    if not stated:
        scatter = replace(scatter, unit_variance=unit, lumped=points.inverse)
    details = {
        "n_series": strata.k,
        "shift_sd": shift,
        "tilt_sd": tilt,
        "tilt_centre": centre,
        "sqrt_gamma_a": None if stated else shift / np.sqrt(unit),
        "sqrt_gamma_b": None if stated else tilt / np.sqrt(unit),
        "parameter_dof": {n: d for n, d in zip(model.names, dofs, strict=True) if not np.isnan(d)},
    }
    return Fit(
        model=model,
        beta=beta,
        root=root,
        root_dof=np.fmin.reduce(dofs, initial=np.inf),
        scatter=scatter,
        sigma=float(np.sqrt(np.mean(strata.sd**2) if stated else unit)),
        dof=len(points) - root.shape[1],
        terms=terms,
        held=dict(model.fixed),
        sensitivity=sensitivity if likelihood.free.any() else None,
        details=details,
    )


def _sensitivity(
    likelihood: Likelihood, state: State, centre: float, pivot: float, terms: tuple[Term, ...]
) -> Sensitivity:
    errors, scatters, p = likelihood.error_root(state), state.theta[:-2], len(state.root)
    unit, gammas = scatters.mean(), state.theta[-2:]
    relative = errors[:-2].mean(axis=0) / unit
    curve = errors.T @ state.changes.reshape(len(errors), p * p)
    table = np.column_stack([relative, errors[-2:].T + np.outer(relative, gammas), curve])
    if len(scatters) > 1:
        # The series' true scatters are themselves a sample, so their mean is less certain.
        excess = max(scatters.var(ddof=1) - squares(errors[:-2]).mean(), 0.0)
        row = np.r_[1.0, gammas, np.zeros(p * p)] * np.sqrt(excess / len(scatters)) / unit
        # The triangular factor has the same sums of squares in fewer rows.
        table = np.asarray(np.linalg.qr(np.vstack([table, row]), mode="r"))
    return Sensitivity(
        terms=tuple(term.name for term in terms),
        scatter=table[:, 0],
        constant=unit * (table[:, 1] + pivot * table[:, 2]),
        quadratic=unit * table[:, 2],
        centre=centre,
        curve=table[:, 3:].reshape(len(table), p, p),
    )


class _Series(TypedDict):
    name: str
    n_points: int
    centre: float
    shift: float
    tilt: float
    sigma: float
    #: Where each series has its own.
    shift_sd: NotRequired[float]
    tilt_sd: NotRequired[float]


def _each_series(
    points: Points, model: Model, likelihood: Likelihood, beta: Array, state: State
) -> list[_Series]:
    """The best linear unbiased predictions of each series' shift and tilt."""
    strata, k = likelihood.strata, likelihood.strata.k
    residuals = points.y - model.value(points.x, beta, points.z)
    white = whiten(strata.rotate(residuals[:, None]), state.variances, state.coupling)
    along = white[: 2 * k, 0] / np.sqrt(state.variances[: 2 * k])
    along[k:] -= state.coupling * along[:k]
    along *= np.sqrt(strata.sums.ravel())
    along[k:] += strata.leans * along[:k]  # now 1'V⁻¹r and X'V⁻¹r
    scatters = state.theta[strata.owner[:k]]
    variances = scatters[:, None] * state.theta[strata.m + strata.gamma.T] + likelihood.fixed
    effects = variances * along.reshape(2, k).T
    if points.u_y is not None:
        scatters = np.bincount(strata.index, points.u_y**2) / strata.sizes
    columns = (strata.names, strata.sizes, strata.pivots, *effects.T, np.sqrt(scatters))
    rows = zip(*(column.tolist() for column in columns), strict=True)
    found = [
        _Series(name=name, n_points=n, centre=centre, shift=shift, tilt=tilt, sigma=sigma)
        for name, n, centre, shift, tilt, sigma in rows
    ]
    if len(strata.kinds) > 2:
        for each, sds in zip(found, np.sqrt(variances).tolist(), strict=True):
            each["shift_sd"], each["tilt_sd"] = sds
    return found


def _advice(points: Points, result: Fit, likelihood: Likelihood) -> list[str]:
    notes, k = [], likelihood.strata.k
    if likelihood.free[-2:].any() and k < 4:
        notes.append(
            f"{k} series say little about how series differ, so the intervals may be very wide or "
            "too narrow. Measure 4 or more, or give shift and tilt as known standard deviations."
        )
    if likelihood.free[-2:].any() and k < 30 and not likelihood.restricted:
        notes.append(
            f"With {k} series, maximum likelihood understates the variances and the intervals are "
            "too narrow. Use estimator='reml' to correct readings."
        )
    if reference_errors_matter(points, result):
        notes.append(
            "u_reference is not small beside the readings' scatter, but this method takes the "
            "reference as exact, which flattens the slope. Use a better reference."
        )
    return notes
