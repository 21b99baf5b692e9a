"""Several series, each with its own random shift and tilt (Rudnyi 1996).

A field reading is taken to come from a new series, so it carries both as systematic errors.
"""

from dataclasses import replace
from numbers import Real
from typing import Any, TypedDict

import numpy as np
from numpy.typing import NDArray

from trueup.errors import FitError, InputError
from trueup.methods.fit import Fit, Sensitivity, Term, squares
from trueup.methods.points import Points
from trueup.methods.scatter import Scatter
from trueup.methods.series_likelihood import Likelihood, Rows, State, Strata, whiten
from trueup.methods.solver import chi_squared_test, reference_errors_matter, solve, within_bounds
from trueup.models.model import Array, Model

#: With one scatter for each series, the work grows as the cube of their number.
MAX_SCATTERS = 1000


def fit(
    points: Points,
    model: Model,
    *,
    estimator: str = "reml",
    shift: bool | float = True,
    tilt: bool | float = True,
    per_series: bool = False,
) -> Fit:
    """Fit `model` to `points`, which name their series.

    estimator: "reml", or "ml", which understates the variances where series are few.
    shift, tilt: True to estimate, False for none, or a known standard deviation: the shift's in
        the unit of y, the tilt's in that of y over x.
    per_series: give each series its own scatter, with which its shift and tilt then scale.
    """
    fixed = np.array([_fixed("shift", shift), _fixed("tilt", tilt)]) ** 2
    _check_input(points, estimator, per_series)
    stated = points.u_y is not None
    strata = Strata(points, points.relative_sd() if points.u_y is None else points.u_y, per_series)
    free = np.array([not stated] * (strata.k if per_series else 1) + [shift is True, tilt is True])
    _check_design(strata, free, per_series)
    likelihood = Likelihood(strata, free, fixed, estimator == "reml")
    beta, basis, state = _estimate(points, model, likelihood)
    result = _result(points, model, likelihood, beta, basis, state)
    tested, warnings = chi_squared_test(state.chi_squared, result.dof) if stated else ({}, ())
    return replace(
        result,
        details={"estimator": estimator, **result.details, **tested},
        warnings=(*warnings, *_advice(points, result, likelihood)),
    )


def _fixed(name: str, value: Any) -> float:
    if isinstance(value, bool):
        return 0.0
    if not isinstance(value, Real) or not 0 <= float(value) < 1e150:
        raise InputError(
            f"{name} is true (estimate it), false (none) or a standard deviation, not {value!r}."
        )
    return float(value)


def _check_input(points: Points, estimator: str, per_series: bool) -> None:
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


def _estimate(points: Points, model: Model, likelihood: Likelihood) -> tuple[Array, Array, State]:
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
    state = likelihood.maximise(likelihood.start(rows, points.u_y is not None), rows)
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
        "series": _each_series(points, model, likelihood, beta, state),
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


def _each_series(
    points: Points, model: Model, likelihood: Likelihood, beta: Array, state: State
) -> list[_Series]:
    """The best linear unbiased predictions of each series' shift and tilt."""
    strata, k = likelihood.strata, likelihood.strata.k
    residuals = points.y - model.value(points.x, beta, points.z)
    white = whiten(strata.rotate(residuals[:, None]), state.variances, state.coupling)
    along = white[: 2 * k, 0] / np.sqrt(state.variances[: 2 * k])
    along[k:] -= state.coupling * along[:k]
    along *= np.sqrt(strata.gains[: 2 * k].sum(axis=1))
    along[k:] += strata.leans * along[:k]  # now 1'V⁻¹r and X'V⁻¹r
    scatters = state.theta[strata.owner[:k]]
    effects = (np.outer(scatters, state.theta[-2:]) + likelihood.fixed) * along.reshape(2, k).T
    if points.u_y is not None:
        scatters = np.bincount(strata.index, points.u_y**2) / strata.sizes
    columns = (strata.names, strata.sizes, strata.pivots, *effects.T, np.sqrt(scatters))
    rows = zip(*(column.tolist() for column in columns), strict=True)
    return [
        _Series(name=name, n_points=n, centre=centre, shift=shift, tilt=tilt, sigma=sigma)
        for name, n, centre, shift, tilt, sigma in rows
    ]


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
