"""`auto`: choose a method by Hemelrijk's rules and a model by cross-validation, and say why."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import special

from trueup.errors import FitError, InputError
from trueup.methods import LINE_OPTIONS, METHODS, curve_methods, option_names
from trueup.methods.autocorrelation import correlation_time
from trueup.methods.points import Points
from trueup.methods.scatter_growth import estimate_growth, growth_p_value
from trueup.methods.solver import Solution, solve
from trueup.models.model import Array, Model

#: From the simplest on.
MODELS = ("line", "poly:2", "exponential", "power", "poly:3", "logistic4", "logistic5")
_BLOCKS = 10
# A model is chosen on this many evenly spread points at the most.
_SAMPLE = 5000

#: A model's name to that model, with the points that it can use.
Prepare = Callable[[str], tuple[Points, Model]]


@dataclass
class Choice:
    method: str
    model: str
    options: dict[str, Any]
    reasons: list[str] = field(default_factory=list)
    #: The cross-validated error of each model that was tried.
    errors: dict[str, float] = field(default_factory=dict)


def choose(method: str, model: str, options: Mapping[str, Any], prepare: Prepare) -> Choice:
    """Settle whichever of `method` and `model` is "auto"."""
    choice = Choice(method, model, dict(options))
    if model == "auto":
        if method in ("auto", *curve_methods()):
            _choose_model(choice, prepare)
        else:
            choice.model = "line"
            choice.reasons.append(f"line: it is the only model of method {method}.")
    if method == "auto":
        points, function = prepare(choice.model)
        choice.method, reason = _choose_method(points, function, options)
        choice.reasons.append(f"{choice.method}: {reason}.")
        if choice.method == "least-squares":
            _refine(choice, points, function)
        elif choice.method == "series" and not _tilts(points):
            choice.options.setdefault("tilt", False)
            choice.reasons.append("No tilt: each series has one level only.")
    return choice


def _choose_method(points: Points, model: Model, options: Mapping[str, Any]) -> tuple[str, str]:
    u_reference, u_reading = (points.u_x, points.u_y)[:: -1 if points.inverse else 1]
    line = model.spec == "line"
    if options and set(options) <= set(LINE_OPTIONS):  # a line is to be judged, not just used
        return "deming", f"it takes the options given ({', '.join(options)})"
    if options:
        for method in METHODS:
            if set(options) <= set(option_names(method)):
                return method, f"it takes the options given ({', '.join(options)})"
        raise InputError(f"No one method takes the options {', '.join(options)}. Name a method.")
    if points.series is not None and 2 <= len(np.unique(points.series)) <= len(points) / 2:
        return "series", "the campaign has several series, and each may have its own error"
    if u_reference is not None and u_reading is not None:
        return "york", "both axes have stated uncertainties"
    solution = solve(points, model, _stated_sd(points), {})
    if line and u_reference is not None and not points.inverse and solution.dof >= 4:
        slope = model.slope(points.x, solution.beta, {})
        if np.mean((slope * u_reference) ** 2) > np.mean(solution.residuals**2) / 9:
            cause = "the reference has error in an unknown ratio to the reading's, and the points"
            if np.diff(points.x)[len(points) // 2 - 1] > np.ptp(points.x) / 2:
                return "wald", f"{cause} form two clumps"
            return "bartlett", f"{cause} are spread out"
    plain = line and _unweighted(points) and len(points) >= 12
    if plain and _has_outliers(points, solution) and not _grows(points, model):
        return "theil", "some points lie far from the line, and a median is not pulled by them"
    return "least-squares", "nothing speaks against an exact reference"


def _refine(choice: Choice, points: Points, model: Model) -> None:
    """Switch on the options of least squares that the residuals call for."""
    # Few points seldom prove growth, and to overlook it costs more than to allow for it in vain.
    level = float(np.clip(24 / max(len(points) - len(model.names), 1) ** 2, 0.05, 0.45))
    if "scatter" not in choice.options and _grows(points, model, level):
        choice.options["scatter"] = "both"
        choice.reasons.append("scatter=both: the residuals seem to grow with the reading.")
    residuals = solve(points, model, _stated_sd(points), {}).residuals
    if "autocorrelated" not in choice.options and correlation_time(points.time, residuals):
        choice.options["autocorrelated"] = True
        choice.reasons.append("autocorrelated: neighbouring residuals follow each other.")


def _choose_model(choice: Choice, prepare: Prepare) -> None:
    """The simplest monotonic model whose error is within one standard error of the least."""
    points, line = prepare("line")
    rows = np.linspace(0, len(points) - 1, min(len(points), _SAMPLE)).round().astype(int)
    points, levels = points.take(rows), len(np.unique(points.x))
    models, grid = {"line": line}, np.linspace(points.x[0], points.x[-1], 257)[1:]

    def errors(sd: Array) -> dict[str, float]:
        found: dict[str, float] = {}
        slopes: dict[str, Array] = {}

        def attempt(*names: str) -> None:
            for name in names:
                with suppress(FitError, InputError):
                    model = models[name] = models.get(name) or prepare(name)[1]
                    if name == "line" or len(model.names) < min(levels, len(points) - 1):
                        solution = solve(points, model, sd, {})
                        found[name] = _cross_validate(points, model, solution, sd)
                        slopes[name] = model.slope(grid, solution.beta, {})

        # Iterative fits are slow where they do not belong, so each waits for a sign of its shape.
        attempt("line", "poly:2", "poly:3")
        if np.median(points.x) < grid[len(grid) // 8]:
            # A dilution series. An exponential would rest on one or two of its levels, and could
            # pass through them all while missing the curve between.
            attempt("power", "logistic4")
        elif _simplest(found, len(sd)) != "line":
            attempt("exponential", "power")
            if any(s[-1] / s[np.nanargmax(np.abs(s))] < 0.7 for s in slopes.values()):
                attempt("logistic4")  # the curve levels off
        if _simplest(found, len(sd)) == "logistic4":
            attempt("logistic5")
        return {n: e for n, e in found.items() if not slopes[n].min() < 0 < slopes[n].max()}

    sd = _stated_sd(points)
    found = errors(sd)
    best = models[min(found, key=found.__getitem__, default="line")]
    if found and _grows(points, best):
        sd = estimate_growth(points, best, {}, "both")[1]
        found = errors(sd)
    choice.errors = found
    choice.model = _simplest(choice.errors, len(points))
    if len(choice.errors) < 2:
        choice.reasons.append("line: the campaign supports no other monotonic model.")
        return
    shown = ", ".join(f"{name} {error:.3g}" for name, error in choice.errors.items())
    choice.reasons.append(
        f"{choice.model}: the simplest model that cross-validates about as well as the best "
        f"(errors: {shown})."
    )


def _simplest(errors: Mapping[str, float], n: int) -> str:
    limit = min(errors.values(), default=0.0) * np.sqrt(1 + np.sqrt(2 / n))
    return next((name for name in MODELS if errors.get(name, np.inf) <= limit), "line")


def _cross_validate(points: Points, model: Model, solution: Solution, sd: Array) -> float:
    """The weighted RMS error on held-out points, for the model linearised at its fit.

    Each point is held out alone; where neighbours in time follow each other, a block of time is.
    Where there are series, each one's own line is first taken out, as method `series` would.
    """
    e = solution.residuals / sd
    u = model.gradient(points.x, solution.beta, points.z) @ solution.root / sd[:, None]
    taken = np.zeros(len(e))
    if (own := _series_lines(points, sd)) is not None:
        for rows, basis in own:
            e[rows] -= basis @ (basis.T @ e[rows])
            u[rows] -= basis @ (basis.T @ u[rows])
            taken[rows] = np.sum(basis**2, axis=1)
        u, s, _ = np.linalg.svd(u, full_matrices=False)
        u = u[:, s > 1e-8]
        e -= u @ (u.T @ e)
    elif points.time is not None and correlation_time(points.time, e):
        for rows in np.array_split(np.argsort(points.time, kind="stable"), _BLOCKS):
            rest = np.eye(u.shape[1]) - u[rows].T @ u[rows]
            e[rows] += u[rows] @ np.linalg.lstsq(rest, u[rows].T @ e[rows])[0]
        return float(np.sqrt(np.mean(e**2) / np.mean(sd**-2)))
    e /= np.maximum(1 - taken - np.sum(u**2, axis=1), 1e-9)
    floor = 1e-12 * np.abs(points.y).max()  # below it, models differ by rounding alone
    return max(float(np.sqrt(np.mean(e**2) / np.mean(sd**-2))), float(floor))


def _series_lines(points: Points, sd: Array) -> list[tuple[Any, Array]] | None:
    """For each series, its rows and an orthonormal basis of its weighted shift and tilt."""
    if points.series is None:
        return None
    groups = [np.flatnonzero(points.series == name) for name in np.unique(points.series)]
    if len(groups) < 2 or any(len(np.unique(points.x[rows])) < 4 for rows in groups):
        return None
    lines = (np.vander(points.x[r] - points.x[r].mean(), 2) / sd[r, None] for r in groups)
    return [(rows, np.linalg.qr(line)[0]) for rows, line in zip(groups, lines, strict=True)]


def _has_outliers(points: Points, solution: Solution) -> bool:
    """A residual beyond what normal scatter gives, judged against its neighbours in x."""
    e = solution.residuals / points.relative_sd()
    parts = np.array_split(np.abs(e - np.median(e)), max(len(e) // 25, 1))
    limit = -2 * special.ndtri(0.005 / len(e))  # doubled, as a median of few points is rough
    return any(part.max() > limit * 1.4826 * np.median(part) > 0 for part in parts)


def _grows(points: Points, model: Model, level: float = 0.05) -> bool:
    return _unweighted(points) and growth_p_value(points, model) < level


def _unweighted(points: Points) -> bool:
    return (
        points.weight is None
        and points.u_y is None
        and not (points.inverse and points.u_x is not None)
    )


def _stated_sd(points: Points) -> Array:
    if points.u_y is not None and points.u_y.all():
        return points.u_y
    return points.relative_sd()


def _tilts(points: Points) -> bool:
    assert points.series is not None
    return len(set(zip(points.series, points.x, strict=True))) > len(np.unique(points.series))
