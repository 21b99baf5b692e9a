"""The variance of each corrected reading, term by term, and the factor that makes its interval."""

from dataclasses import dataclass, replace
from functools import lru_cache, reduce
from typing import Any

import numpy as np
from scipy import special

from trueup.correction.readings import Readings
from trueup.errors import InputError
from trueup.methods.fit import Fit, squares
from trueup.methods.scatter import Scatter
from trueup.models.model import Array

Values = Array | float
FINER = "finer step"
_CELLS = 2048


@dataclass(frozen=True)
class Part:
    """One term of a variance, in the squared unit of the model's response."""

    name: str
    variance: Values
    dof: Values
    #: Random parts shrink in a mean of readings; the others are shared between them.
    random: bool
    #: Parts that rest on one estimate name the same one, and count as one term.
    estimate: str
    #: For a systematic part, where it is asked for: L, such that two readings whose parts have
    #: the same `source` have the covariance L_i · L_j.
    loadings: Array | None = None
    source: str = ""
    #: For drift, that covariance is multiplied by min(age_i, age_j) − age_i age_j / span.
    age: Array | None = None
    span: float = np.inf
    #: For a random part, the share of it that is independent between readings, whatever τ.
    white: Values = 0.0

    def weighted(self, weight: Any) -> "Part":
        """The part of `weight` times this error. Where that is zero, even an unknown one is."""
        some = np.asarray(weight) != 0
        variance = np.where(some, self.variance * np.square(weight), 0.0)
        if self.loadings is None:
            return replace(self, variance=variance)
        loadings = np.where(some[:, None], self.loadings * weight[:, None], 0.0)
        return replace(self, variance=variance, loadings=loadings)


def budget(fit: Fit, x: Array, slope: Array, readings: Readings, inverse: bool) -> list[Part]:
    """The terms for `readings`, at the model's `x`, where its slope is `slope`."""
    scatter, finer = fit.scatter, []
    noise: Values = 0.0  # the variance that the sensor's noise leaves in one of the fit's points
    if scatter.averaged > 1:
        # The fit saw means. A row of fewer readings has the noise that they averaged away.
        n = np.zeros(len(x)) + _or(readings.n_readings, 1.0)
        gain = slope**2 if inverse else 1.0
        noise = gain * scatter.noise**2 / scatter.averaged
        excess = np.maximum(gain * _or(readings.u_reading, scatter.noise) ** 2 / n - noise, 0.0)
        finer = [Part(FINER, excess, np.inf, True, "stated", white=1.0)]
        readings = replace(readings, n_readings=None, u_reading=None)
    usual = _usual(scatter, x, readings)
    repeats = _or(readings.n_readings, 1.0)
    stated: Values = 0.0
    if inverse:
        estimated, stated = _inverse_scatter(scatter, usual, slope, readings, repeats)
    elif readings.u_reading is None:
        estimated = usual / repeats + scatter.unexplained
    else:
        estimated = (
            np.where(np.isnan(readings.u_reading), usual, 0.0) / repeats + scatter.unexplained
        )
        stated = _or(readings.u_reading, 0.0) ** 2 / repeats
    loadings = fit.loadings(x, readings.z)
    white = np.fmin(np.divide(noise, estimated), 1.0) if scatter.noise_apart else 0.0
    source = "fit" if scatter.pooled else "scatter"
    parts = [
        Part("scatter", estimated, scatter.dof, True, source, white=white),
        Part("calibration", squares(loadings), fit.root_dof, False, "fit", loadings),
    ]
    if fit.terms:
        y = fit.model.value(x, fit.beta, readings.z)
        for term in fit.terms:
            sd = term.loading(x, y, slope, inverse)
            parts.append(Part(term.name, sd**2, term.dof, False, term.name, sd[:, None]))
    if fit.sensitivity is not None:
        joint = {"scatter", "calibration", *fit.sensitivity.terms}
        whole = sum((p.variance for p in parts if p.name in joint), np.zeros(len(x)))
        dof = fit.sensitivity.dof(np.asarray(whole), estimated, x, loadings)
        parts = [replace(p, dof=dof, estimate="fit") if p.name in joint else p for p in parts]
    if readings.u_reading is not None:
        parts.insert(1, Part("u_reading", stated, np.inf, True, "stated"))
    return parts + finer


def total(parts: list[Part], random: bool) -> Values:
    """The sum of the random parts, or of the systematic ones."""
    first, *others = (part.variance for part in parts if part.random == random)
    return sum(others, first)


def effective_dof(parts: list[Part]) -> Values:
    """Welch–Satterthwaite, over the independent estimates only."""
    groups: dict[str, tuple[Values, Values]] = {}
    for part in parts:
        variance, dof = groups.get(part.estimate, (0.0, np.inf))
        groups[part.estimate] = (variance + part.variance, np.minimum(dof, part.dof))
    least: Values = reduce(np.minimum, (dof for _, dof in groups.values()))
    if len(groups) == 1 or np.all(least == np.inf):
        return least
    whole = sum(variance for variance, _ in groups.values())
    estimated = [(v, dof) for v, dof in groups.values() if np.any(dof < np.inf)]
    spread = sum(np.divide(v, whole) ** 2 / dof for v, dof in estimated)
    return np.where(np.greater(whole, 0), np.divide(1.0, spread), least)


def _or(values: Array | None, default: Values) -> Values:
    return default if values is None else np.where(np.isnan(values), default, values)


def _usual(scatter: Scatter, x: Array, readings: Readings) -> Values:
    """The campaign's scatter at each reading, or at the reading's own weight."""
    usual = scatter.variance(x, readings.reading)
    if readings.weight is None or scatter.unit_variance is None:
        return usual
    own = _or(scatter.unit_variance / readings.weight, usual)
    # Residuals that did not follow a weight in the campaign are model error, which none removes.
    return np.maximum(own, usual) if scatter.lumped and len(scatter.sds) == 1 else own


def _inverse_scatter(
    scatter: Scatter, usual: Values, slope: Array, readings: Readings, repeats: Values
) -> tuple[Values, Values]:
    """The estimated and the stated random variance, in the inverse direction.

    Much of the residual variance is model error, which no repeat or better reading removes. A
    feed changes only the share that the campaign's u_reading explained.
    """
    gain = slope**2 / repeats
    given = None if readings.u_reading is None else readings.u_reading**2
    if not scatter.lumped:
        own = usual if given is None else np.where(np.isnan(given), usual, 0.0)
        return scatter.unexplained + gain * own, gain * _or(given, 0.0)
    residual = scatter.unexplained + usual
    # No share is known, but a value is never more certain than its own reading allows.
    return residual, 0.0 if given is None else np.maximum(gain * _or(given, 0.0) - residual, 0.0)


def check_level(level: float) -> None:
    if not 0 < level < 1:
        raise InputError(f"The level must be between 0 and 1, such as 0.95, not {level!r}.")


def coverage_factor(dof: Array | float, level: float) -> Array:
    """t such that ±t holds `level` of Student's law.

    log t is smooth in 1/dof, so piecewise cubics give it to 1e-10 at a small part of the cost.
    """
    dof = np.atleast_1d(np.asarray(dof, float))
    tabled = dof >= 1
    position = _CELLS / np.where(tabled, dof, 1.0)
    cell = np.minimum(position.astype(np.intp), _CELLS - 1)
    u = position - cell
    c0, c1, c2, c3 = _cubics(level)
    t = np.exp(c0[cell] + u * (c1[cell] + u * (c2[cell] + u * c3[cell])))
    if not tabled.all():
        t[~tabled] = special.stdtrit(dof[~tabled], (1 + level) / 2)
    return t


@lru_cache(maxsize=8)
def _cubics(level: float) -> Array:
    check_level(level)
    nodes = np.linspace(0, 1, 4)
    with np.errstate(divide="ignore"):
        dof = _CELLS / (np.arange(_CELLS) + nodes[:, None])
    t = np.where(
        np.isinf(dof), special.ndtri((1 + level) / 2), special.stdtrit(dof, (1 + level) / 2)
    )
    return np.linalg.solve(np.vander(nodes, increasing=True), np.log(t))
