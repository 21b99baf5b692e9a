"""Error sources: each value's variance as named parts, and the interval that they give.

Every variance in trueup is a sum of these parts. `covariance.py` says what two values share.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache, reduce
from typing import Any

import numpy as np
from scipy import special

from trueup.correction.readings import Readings
from trueup.errors import InputError
from trueup.methods.fit import Fit, Term, squares
from trueup.methods.scatter import Scatter
from trueup.models.model import Array

Values = Array | float
FINER = "finer step"
PULL = "pull to the mean"
#: A pull is set apart only if it would add more than this share to the variance of some mean.
SLIGHT_PULL = 0.01
#: Stands for a part's source until its calibration is known: all of a channel's calibrations share
#: such a part. A part with no source at all is its calibration's own.
CHANNEL = "channel"
_CELLS = 2048


@dataclass(frozen=True)
class Part:
    """One source's term in the variance of some values."""

    name: str
    variance: Values
    dof: Values
    #: Random parts shrink in a mean of readings; the others are shared between them.
    random: bool
    #: Parts that rest on one estimate name the same one, and count as one term.
    estimate: str
    #: L, such that two values whose parts have the same `source` have the covariance L_i · L_j.
    #: A random part has it only if the other quantities of the same reading share the error.
    loadings: Array | None = None
    source: str = ""
    #: For drift, that covariance is multiplied by min(age_i, age_j) − age_i age_j / span.
    age: Array | None = None
    span: float = np.inf
    #: For a random part, the share of it that is independent between readings, whatever τ.
    white: Values = 0.0
    #: The error depends on the true value in a way that is not known. So it is kept whole in a
    #: mean, and does not cancel in a difference.
    steady: bool = False
    #: The error is fixed when the calibration is made. Otherwise it arises in the field.
    built_in: bool = False
    #: The channel that it belongs to; empty if it is no channel's, or if `name` says so already.
    of: str = ""
    distribution: str = "normal"

    @classmethod
    def of_term(cls, term: Term, loadings: Array) -> "Part":
        random, stated = term.nature == "random", term.of_reference or term.of_reading
        return cls(
            term.name,
            squares(loadings),
            term.dof,
            random,
            term.source or term.name,
            None if random else loadings,
            term.source or (CHANNEL if stated else ""),
            white=float(random),
            steady=term.nature == "steady",
            built_in=term.of_reference and not random,
            distribution=term.distribution or "normal",
        )

    @property
    def label(self) -> str:
        """Its name, for a budget in which several channels take part."""
        return f"{self.name} of {self.of}" if self.of else self.name

    def weighted(self, weight: Any) -> "Part":
        """The part of `weight` times this error. Where that is zero, even an unknown one is."""
        some = np.asarray(weight) != 0
        variance = np.where(some, self.variance * np.square(weight), 0.0)
        if self.loadings is None:
            return replace(self, variance=variance)
        loadings = np.where(some[:, None], self.loadings * weight[:, None], 0.0)
        return replace(self, variance=variance, loadings=loadings)


def budget(fit: Fit, x: Array, slope: Array, readings: Readings, inverse: bool) -> list[Part]:
    """The parts for `readings` at the model's `x`, in the squared unit of its response."""
    scatter, finer = fit.scatter, []
    noise: Values = 0.0  # the variance that the sensor's noise leaves in one of the fit's points
    repeats = _or(readings.n_readings, 1.0)
    others = list(_other_parts(fit, x, slope, readings, inverse, repeats))
    if scatter.averaged > 1:
        # The fit saw means. A row of fewer readings has the noise that they averaged away.
        gain = slope**2 if inverse else np.ones(len(x))
        noise = gain * scatter.noise**2 / scatter.averaged
        own = gain * _or(readings.u_reading, scatter.noise) ** 2 / repeats
        finer = [Part(FINER, np.maximum(own - noise, 0.0), np.inf, True, "stated", white=1.0)]
        readings, repeats = replace(readings, u_reading=None), 1.0
    usual = _usual(scatter, x, readings)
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
    source, whole = "fit" if scatter.pooled else "scatter", estimated
    if fit.pull:
        pull = fit.pull * (scatter.unexplained + usual * (1.0 if scatter.lumped else slope**2))
        size = np.broadcast_to(np.sqrt(pull), x.shape)[:, None]
        others.insert(0, Part(PULL, pull, scatter.dof, False, source, size, CHANNEL, steady=True))
        estimated = np.maximum(estimated - pull, 0.0)
    loadings = fit.loadings(x, readings.z)
    white = np.fmin(np.divide(noise, estimated), 1.0) if scatter.noise_apart else 0.0
    parts = [
        Part("scatter", estimated, scatter.dof, True, source, white=white),
        Part("calibration", squares(loadings), fit.root_dof, False, "fit", loadings, built_in=True),
        *others,
    ]
    if fit.sensitivity is not None:
        joint = {"scatter", "calibration", PULL, *fit.sensitivity.terms}
        together = sum((p.variance for p in parts if p.name in joint), np.zeros(len(x)))
        dof = fit.sensitivity.dof(np.asarray(together), whole, x, loadings)
        parts = [replace(p, dof=dof, estimate="fit") if p.name in joint else p for p in parts]
    if readings.u_reading is not None:
        parts.insert(1, Part("u_reading", stated, np.inf, True, "stated"))
    return parts + finer


def _other_parts(
    fit: Fit, x: Array, slope: Array, readings: Readings, inverse: bool, repeats: Values
) -> Iterator[Part]:
    """The parts of the fit's terms, of what it inherited, and of the covariates' own errors."""
    model, beta, z = fit.model, fit.beta, readings.z
    uncertain = [n for n in model.covariates if n in readings.u_z]
    if not (fit.terms or fit.inherited or uncertain):
        return
    y = model.value(x, beta, z)
    for term in fit.terms:
        part = Part.of_term(term, term.loadings(x, y, slope, inverse))
        # Rounding that noise stirs up is new in each repeat. A stated component is per result.
        yield part.weighted(repeats**-0.5) if term.of_reading and part.random else part
    gradient = model.gradient(x, beta, z) if fit.inherited else np.empty(0)
    for each in fit.inherited or ():
        loadings, age = gradient @ each.root, None
        variance = squares(loadings)
        if each.age is not None:
            age = np.full(len(x), each.age)
            variance *= abs(each.age) - each.age**2 / each.span
        known = each.dof, False, each.estimate, loadings, each.source, age, each.span
        yield Part(each.name, variance, *known, steady=each.steady, built_in=True)
    for name in uncertain:
        # ∂f/∂z · u, from a step of u/100 each way, or the one way that the formula is defined.
        step = np.nan_to_num(readings.u_z[name]) / 100
        up, down = (model.value(x, beta, z | {name: z[name] + s}) - y for s in (step, -step))
        rise = np.where(np.isnan(up), down, np.where(np.isnan(down), up, (up - down) / 2))
        yield Part(f"u_{name}", (100 * rise) ** 2, np.inf, True, "stated")


def summed(value: Array, parts: Sequence[Part], level: float) -> Array:
    """The values with their variances, degrees of freedom and symmetric intervals: `NUMBERS`."""
    random, systematic = (total(parts, kind) + np.zeros(len(value)) for kind in (True, False))
    with np.errstate(all="ignore"):
        dof = np.broadcast_to(effective_dof(parts), value.shape)
    half = coverage_factor(dof, level) * np.sqrt(variance := random + systematic)
    return np.array([value, variance, random, systematic, dof, value - half, value + half])


def total(parts: Sequence[Part], random: bool) -> Values:
    """The sum of the random parts, or of the systematic ones."""
    first, *others = [part.variance for part in parts if part.random == random] or [0.0]
    return sum(others, first)


def effective_dof(parts: Sequence[Part]) -> Values:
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
    if scatter.repeats:
        usual = usual / np.minimum(repeats, scatter.repeats)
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
