"""Least squares with x taken as exact (Schmidt 2004), weighted or not, in either direction."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

import numpy as np
from scipy import special

from trueup.errors import FitError, InputError
from trueup.methods import solver
from trueup.methods.autocorrelation import allow_for_autocorrelation
from trueup.methods.fit import Fit
from trueup.methods.lines.ellipse import with_line_details
from trueup.methods.points import Points
from trueup.methods.scatter import Scatter
from trueup.methods.scatter_growth import KINDS, estimate_growth, growth_details
from trueup.methods.solver import Solution, solve
from trueup.models.model import Array, Model


def fit(
    points: Points,
    model: Model,
    *,
    eliminate: float | bool | None = None,
    spec_sigma: float | None = None,
    scatter: str = "constant",
    autocorrelated: bool = False,
    level: float = 0.95,
    test_line: Sequence[float] | None = None,
) -> Fit:
    """Fit `model` to `points`.

    eliminate: drop, one at a time, the terms that are not significant at this level (True: 0.05).
    spec_sigma: test the residuals against this standard deviation, in the unit of y.
    scatter: estimate it as "constant", as "proportional" to the reading, or as "both".
    autocorrelated: use a covariance that allows for residuals that follow each other in time.
    level: for a line, that of the intervals, the joint region and the test.
    test_line: the intercept and slope of a line to test; by default y = x.
    """
    if scatter not in KINDS:
        raise InputError(f"scatter is one of {', '.join(KINDS)}, not {scatter!r}.")

    def refit(held: Mapping[str, float]) -> Fit:
        result, sd = _fit(points, model, held, scatter)
        if not autocorrelated:
            return result
        if scatter == "both":  # a sandwich holds whatever the shape, so it starts from one shape
            result = replace(result, root=solve(points, model, sd, held, result.beta).root)
        return allow_for_autocorrelation(points, result, sd)

    result = refit({})
    if eliminate:
        result = _eliminate(refit, result, 0.05 if eliminate is True else eliminate)
    if points.u_y is not None:  # otherwise the residuals' scatter includes the reference's
        result = solver.with_reference_scatter(points, result)
    return with_line_details(points, _with_sigma_test(result, spec_sigma), level, test_line)


def _with_sigma_test(result: Fit, spec_sigma: float | None) -> Fit:
    """Add the one-sided 95% upper bound of σ, and the test of σ̂ against a specification, if any."""
    sigma, dof = result.details["residual_sd"], result.dof
    if dof <= 0:
        if spec_sigma is not None:
            raise FitError("spec_sigma cannot be tested: there are no more points than parameters.")
        return result
    details = {**result.details, "sigma_upper": sigma * np.sqrt(dof / special.chdtri(dof, 0.95))}
    if spec_sigma is None:
        return replace(result, details=details)
    if not 0 < spec_sigma < np.inf:
        raise InputError(f"spec_sigma must be a positive number, not {spec_sigma!r}.")
    statistic = dof * (sigma / spec_sigma) ** 2
    p, warnings = float(special.chdtrc(dof, statistic)), result.warnings
    details["spec_test"] = {
        "spec_sigma": spec_sigma,
        "chi_squared": statistic,
        "p_value": p,
        "passed": p >= 0.05,
    }
    if not p >= 0.05:
        warnings += (
            f"The scatter, {sigma:.3g}, is significantly above the specified {spec_sigma:g} "
            f"(p = {p:.2g}). Check the model, then have the instrument serviced.",
        )
    return replace(result, details=details, warnings=warnings)


def _fit(points: Points, model: Model, held: Mapping[str, float], kind: str) -> tuple[Fit, Array]:
    """The fit, with the standard deviation by which it weighed each point."""
    stated = points.u_y is not None or (points.inverse and points.u_x is not None)
    if kind != "constant" and (stated or points.weight is not None):
        raise InputError(
            f"scatter={kind!r} estimates what the campaign's uncertainties or weights already "
            "state. Use one or the other."
        )
    if not stated:
        result, sd = _estimated(points, model, held, kind)
    elif points.inverse:
        result, sd = _stated_inverse(points, model, held)
    else:
        result, sd = _stated(points, model, held)
    notes = [solver.UNUSED_WEIGHTS] if stated and points.weight is not None else []
    if not points.inverse and solver.reference_errors_matter(points, result):
        notes.append(
            "u_reference is not small beside the readings' scatter, and least squares then "
            "flattens the slope. Use the method 'york' or 'deming'."
        )
    return replace(result, held=held, warnings=(*result.warnings, *notes)), sd


def _estimated(
    points: Points, model: Model, held: Mapping[str, float], kind: str
) -> tuple[Fit, Array]:
    """No uncertainty is stated: σ comes from the residuals, and weights are relative."""
    growth = {}
    if kind == "constant":
        shape = points.relative_sd()
        solution = solve(points, model, shape, held)
        _need_residuals(solution)
        scale = sigma = float(np.sqrt(solution.chi_squared / solution.dof))
        scatter = Scatter.through(
            points.x, points.of_one_reading(sigma * shape), solution.dof, True
        )
        scatter = replace(scatter, unit_variance=sigma**2)
    else:
        solution, shape, scatter = estimate_growth(points, model, held, kind)
        scale = float(np.sqrt(solution.chi_squared / solution.dof))
        sigma = scale * float(np.sqrt(np.mean(points.of_one_reading(shape) ** 2)))
        growth["scatter"] = growth_details(scatter)
    warnings: tuple[str, ...] = ()
    if np.abs(solution.residuals).max() <= 1e-13 * np.abs(points.y).max():
        warnings = (
            "The points lie exactly on the curve, so every variance will be zero. State the "
            "readings' uncertainty (their resolution, at least) with u_reading.",
        )
    result = _result(points, model, solution, shape, replace(scatter, lumped=points.inverse), sigma)
    result = replace(result, root=scale * result.root, root_dof=result.dof, warnings=warnings)
    details = {**growth, **result.details, "residual_sd": sigma}
    return replace(result, details=details), scale * shape


def _stated(points: Points, model: Model, held: Mapping[str, float]) -> tuple[Fit, Array]:
    """Stated uncertainties are absolute: the residuals test them and do not rescale them."""
    assert points.u_y is not None
    solution, sd = _effective(points, model, held, 0.0)
    tested, warnings = solver.chi_squared_test(solution.chi_squared, solution.dof)
    scatter = Scatter.through(points.x, points.of_one_reading(points.u_y))
    sigma = float(np.sqrt(np.mean(points.u_y**2)))
    result = _result(points, model, solution, sd, scatter, sigma)
    return replace(result, details={**result.details, **tested}, warnings=warnings), sd


def _stated_inverse(points: Points, model: Model, held: Mapping[str, float]) -> tuple[Fit, Array]:
    """Reference on reading: what the stated uncertainties leave of the residuals is model error.

    Its variance τ² is the one that brings χ² down to its degrees of freedom (Paule and Mandel).
    """
    from scipy.optimize import brentq

    solution, sd = _effective(points, model, held, 0.0)
    if points.u_x is None:
        _need_residuals(solution)
    dof, tau2, warnings = solution.dof, 0.0, []
    if solution.chi_squared > dof > 0:
        top = 2 * float(np.sum(solution.residuals**2)) / dof
        tau2 = top * brentq(
            lambda share: _effective(points, model, held, share * top)[0].chi_squared - dof, 0, 1
        )
        solution, sd = _effective(points, model, held, tau2)
    total = float(np.mean(sd**2))
    own = 0.0 if points.u_y is None else float(np.mean(points.u_y**2))
    if points.u_x is None and tau2 < (floor := own * min(1.0, np.sqrt(2 / dof))):
        # τ² is a difference of variances. Below its own standard error it cannot be trusted.
        tau2 = floor
        warnings.append(
            "u_reference explains about all of the residuals, so the reading's own scatter "
            "cannot be told apart and a cautious value is used. State u_reading."
        )
    scatter = Scatter((0.0,), (0.0,), lumped=True)
    if points.u_x is not None:
        scatter = Scatter.through(points.x, points.of_one_reading(points.u_x))
    root_dof = np.inf
    if tau2 > 0:  # Satterthwaite: what is left without the reference's share is less certain
        kept = max(total - own, tau2) / total
        root_dof = max(dof * kept**2, min(dof, 3))
    scatter = replace(scatter, dof=root_dof, pooled=True, unexplained=tau2)
    result = _result(points, model, solution, sd, scatter, float(np.sqrt(total)))
    return replace(result, root_dof=root_dof, warnings=tuple(warnings)), sd


def _effective(
    points: Points, model: Model, held: Mapping[str, float], extra: float
) -> tuple[Solution, Array]:
    """Solve with each point's variance u_y² + (slope · u_x)² + `extra`; also return its root."""
    own = np.full(len(points), extra) + (0.0 if points.u_y is None else points.u_y**2)
    sd = np.sqrt(own) if own.all() else np.ones(len(points))
    solution = solve(points, model, sd, held)
    if points.u_x is None:
        return solution, sd
    for _ in range(30):
        slope = model.slope(points.x, solution.beta, points.z)
        # An exact x adds nothing, even where the curve is vertical.
        carried = np.where(points.u_x > 0, slope, 0.0) * points.u_x
        previous, sd = sd, np.sqrt(own + carried**2)
        if not (np.isfinite(sd) & (sd > 0)).all():
            raise FitError(
                "The curve is flat or vertical at a point, so the stated uncertainty there cannot "
                "be carried through it. Check the campaign, or choose another model."
            )
        solution = solve(points, model, sd, held, solution.beta)
        if np.allclose(sd, previous, rtol=1e-12, atol=0):
            break
    return solution, sd


def _need_residuals(solution: Solution) -> None:
    if solution.dof == 0:
        n = len(solution.residuals)
        raise FitError(
            f"Too few points: the curve passes exactly through all {n}, which leaves nothing to "
            "estimate the scatter from. State the readings' standard uncertainty, in a u_reading "
            "column or with --u-reading, or add points."
        )


def _result(
    points: Points, model: Model, solution: Solution, sd: Array, scatter: Scatter, sigma: float
) -> Fit:
    """The fit with the covariance of `solution` as it stands, which is right if `sd` is known."""
    weight, dof = sd**-2, solution.dof
    spread = np.sum(weight * (points.y - np.average(points.y, weights=weight)) ** 2)
    details = {
        "r_squared": 1 - solution.chi_squared / spread if spread > 0 else None,
        "residual_sd": np.sqrt(np.sum(points.repeats * solution.residuals**2) / dof)
        if dof
        else None,
    }
    return Fit(model, solution.beta, solution.root, np.inf, scatter, sigma, dof, details=details)


def _eliminate(refit: Callable[[Mapping[str, float]], Fit], result: Fit, alpha: float) -> Fit:
    """Backward elimination: hold the least significant term at zero, refit, and repeat."""
    if not 0 < alpha < 1:
        raise InputError(f"eliminate is a significance level such as 0.05, not {alpha!r}.")
    model, dropped = result.model, []
    while len(result.held) < len(model.names):
        values, covariance = result.reported()
        errors = np.sqrt(np.diag(covariance))
        free = np.flatnonzero(errors > 0)
        if not len(free):
            break
        p = 2 * special.stdtr(result.root_dof, -np.abs(values[free]) / errors[free])
        worst = p.argmax()
        if p[worst] <= alpha:
            break
        name = model.names[free[worst]]
        dropped.append({"name": name, "p_value": p[worst]})
        result = refit({**result.held, name: 0.0})
    return replace(result, details={**result.details, "eliminated": dropped})
