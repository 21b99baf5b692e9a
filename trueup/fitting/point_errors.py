"""How a fit takes on the errors of its points: those of a chain, of a standard, and of rounding."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from trueup.correction.budget import SLIGHT_PULL, Part, effective_dof, total
from trueup.correction.calibration import ReferenceChannel
from trueup.fitting.stated import StatedErrors
from trueup.methods import METHODS
from trueup.methods.fit import Fit, Inherited, Term, root_of, squares
from trueup.methods.points import Points
from trueup.methods.scatter import Scatter
from trueup.methods.solver import free_space
from trueup.models.model import Array, Model

#: Satterthwaite's figure for a difference is far too low where that difference has been floored.
_LEAST_DOF = 12.0
_NOISY_REFERENCE = (
    "The reference channel is noisy beside the range that the campaign covers, and least squares "
    "then flattens the slope. Use a longer --every, --direction inverse, or the method 'deming'."
)


@dataclass(frozen=True)
class Chain:
    """A stored channel's means as reference values, with the parts of each."""

    channel: ReferenceChannel
    #: Each mean's time, in seconds since 1970 and in ascending order.
    seconds: Array
    parts: Sequence[Part]

    def inherited_by(self, points: Points, fit: Fit) -> list[Inherited]:
        """Each systematic source of the means, as a change of the fitted parameters."""
        at, carry = self._positions(points), _to_reference(points, fit)
        found = []
        for p in self.parts:
            if p.random or p.loadings is None or not p.loadings[at].any():
                continue
            size, age = np.sqrt(squares(p.loadings[at])), None
            if p.age is not None:  # drift, taken at the campaign's mean age
                if not p.age[at].any():
                    continue
                age = float(np.copysign(size @ np.abs(p.age[at]) / size.sum(), size @ p.age[at]))
            dof = float(np.broadcast_to(p.dof, self.seconds.shape)[at].min())
            root = carry @ p.loadings[at]
            found.append(Inherited(p.label, root, dof, p.source, p.estimate, p.steady, age, p.span))
        return found

    def with_its_noise(self, points: Points) -> Points:
        """Where the readings' uncertainty is stated, the references' own must be stated too."""
        u, (stated, of_reading) = self._noise(points), points.oriented(points.u_x, points.u_y)
        if of_reading is None or not u.any():
            return points
        u = u if stated is None else np.hypot(u, stated)
        return replace(points, u_y=u) if points.inverse else replace(points, u_x=u)

    def without_its_noise(self, points: Points, fit: Fit) -> Fit:
        """A fit that charged all of its residuals to the reading, less the reference's share."""
        scatter, noise = fit.scatter, self._noise(points)
        slope = 1.0 if points.inverse else fit.model.slope(points.x, fit.beta, points.z)
        whole, theirs = scatter.sds[0] ** 2, float(np.mean((slope * noise) ** 2))
        flattening = np.sqrt(len(points)) * np.mean(noise**2 * np.abs(slope)) / np.std(points.x)
        if not points.inverse and flattening > fit.sigma / 2:  # in standard errors of the slope
            fit = replace(fit, warnings=(*fit.warnings, _NOISY_REFERENCE))
        if not (whole and scatter.pooled) or scatter.relative or len(scatter.sds) > 1:
            return fit
        with np.errstate(all="ignore"):
            dof = float(np.median(effective_dof([part for part in self.parts if part.random])))
        # What is left is a difference of two estimates, and is trusted only down to its own error.
        error = np.sqrt(2 * whole**2 / scatter.dof + 2 * theirs**2 / dof)
        left = min(max(whole - theirs, error), whole)
        freedom = min(max(2 * (left / error) ** 2, _LEAST_DOF), scatter.dof)
        return replace(
            fit, scatter=replace(scatter.scaled(left / whole), dof=freedom, pooled=False)
        )

    def _noise(self, points: Points) -> Array:
        """The standard deviation of each reference's own, random error."""
        return np.sqrt(np.asarray(total(self.parts, random=True))[self._positions(points)])

    def _positions(self, points: Points) -> np.ndarray:
        assert points.time is not None
        return np.searchsorted(self.seconds, points.time - 1e-3)


def with_all_errors(
    points: Points,
    fit: Fit,
    method: str,
    stated: StatedErrors,
    reference_unit: str | None,
    chain: Chain | None,
) -> Fit:
    """What a method fitted, with the errors that it could not see in the residuals."""
    if stated.resolution:
        fit = _with_rounding(points, fit, stated.rounding)
    if chain:
        fit = replace(fit, inherited=tuple(chain.inherited_by(points, fit)) or None)
        if METHODS[method].pulls and points.u_x is None and points.u_y is None:
            fit = chain.without_its_noise(points, fit)
    if points.inverse and METHODS[method].pulls:
        # The fitted curve alone leaves every mean 1/n of the residual variance.
        pull = _pull(points, fit)
        fit = replace(
            fit, pull=pull if pull * np.sum(points.repeats + 0 * points.x) > SLIGHT_PULL else None
        )
    noise = 0.0
    if stated.resolution:
        slope = fit.model.slope(points.x, fit.beta, points.z) if fit.scatter.lumped else 1.0
        reading = points.oriented(points.x, points.y)[1]
        noise = float(np.sqrt(np.min(fit.scatter.variance(points.x, reading) / slope**2)))
    return _through_the_fit(points, fit, stated.terms(reference_unit, noise))


def counting_rounding(estimate: Callable[..., Fit], rounding: float) -> Callable[..., Fit]:
    """The estimator, made to weigh each point by its stated uncertainty and its rounding.

    Where the curve passes through every point, rounding alone will do. The scatter that it returns
    is without the rounding, which has a line of its own in the budget.
    """

    def fit(points: Points, model: Model, **options: Any) -> Fit:
        own = points.oriented(points.u_x, points.u_y)[1]
        if own is None and len(points) > len(model.names) - len(model.fixed):
            return estimate(points, model, **options)
        u = np.hypot(np.zeros(len(points)) if own is None else own, rounding)
        points = replace(points, u_x=u) if points.inverse else replace(points, u_y=u)
        result = estimate(points, model, **options)
        single = Scatter.through(points.x, points.of_one_reading(0 * u if own is None else own))
        return replace(
            result, scatter=replace(result.scatter, levels=single.levels, sds=single.sds)
        )

    return fit


def _through_the_fit(points: Points, fit: Fit, terms: Sequence[Term]) -> Fit:
    """The fit with these terms. A standard's is inherited if the model cannot follow its error.

    A line through zero turns a standard's offset into an error of gain, for one.
    """
    standards = [term for term in terms if term.source]
    if not standards or _follows_any_line(points, fit):
        return replace(fit, terms=(*fit.terms, *terms))
    carry, reference = _to_reference(points, fit), points.oriented(points.x, points.y)[0]
    inherited = [
        Inherited(term.name, carry @ term.at(reference), term.dof, source, source)
        for term in standards
        if (source := term.source)
    ]
    own = (term for term in terms if not term.source)
    return replace(fit, terms=(*fit.terms, *own), inherited=(*(fit.inherited or ()), *inherited))


def _with_rounding(points: Points, fit: Fit, rounding: float) -> Fit:
    """Widen the parameters' covariance where the residuals are smaller than rounding alone."""
    if fit.root_dof == np.inf or not fit.dof:  # the points' stated uncertainties counted it
        return fit
    slope = fit.model.slope(points.x, fit.beta, points.z) if points.inverse else 1.0
    hidden = np.maximum((slope * rounding) ** 2 - _variances(points, fit), 0.0)
    if not hidden.any():
        return fit
    more = _to_response(points, fit) * np.sqrt(hidden)
    seen, unseen = (float(np.sum(root**2)) for root in (fit.root, more))
    dof = fit.root_dof * ((seen + unseen) / seen) ** 2 if seen > 1e-8 * unseen else np.inf
    root = root_of(fit.root @ fit.root.T + more @ more.T)
    warnings = tuple(each for each in fit.warnings if "exactly on" not in each)
    scatter = replace(fit.scatter, pooled=False)
    return replace(fit, root=root, root_dof=dof, scatter=scatter, warnings=warnings)


def _pull(points: Points, fit: Fit) -> float:
    """1 − R² of the reference on the reading, given any covariates and less the reference's noise.

    That share of the residual variance is a pull toward the campaign's mean.
    """
    variance = _variances(points, fit)
    w = variance**-0.5 if variance.all() else np.ones(len(points))
    design = w[:, None] * np.column_stack(
        [np.ones(len(w)), *(z - z.mean() for z in points.z.values())]
    )
    rest = w * points.y - design @ np.linalg.lstsq(design, w * points.y)[0]
    own = 0.0 if points.u_y is None else np.mean((w * points.u_y) ** 2)
    spread = rest @ rest / max(len(w) - design.shape[1], 1) - own
    scatter, slope = fit.scatter, fit.model.slope(points.x, fit.beta, points.z)
    single = scatter.variance(points.x, points.x) * (1.0 if scatter.lumped else slope**2)
    residual, of_one = (
        np.mean(w**2 * (single / n + scatter.unexplained)) for n in (points.repeats, 1)
    )
    # The pull is that of the points, which may be means, but it is given as a share of one reading.
    return float(
        min(residual / spread if spread > 0 else 1.0, 1.0) * (residual / of_one if of_one else 1.0)
    )


def _variances(points: Points, fit: Fit) -> Array:
    """About the variance of each point's residual."""
    scatter, slope = fit.scatter, fit.model.slope(points.x, fit.beta, points.z)
    if points.weight is not None and scatter.unit_variance:
        return scatter.unit_variance / points.weight / points.repeats
    u_reference, u_reading = points.oriented(points.u_x, points.u_y)
    fitted = points.x if points.inverse else fit.model.value(points.x, fit.beta, points.z)
    reading = (
        scatter.variance(points.x, fitted) / points.repeats if u_reading is None else u_reading**2
    )
    reference = 0.0 if u_reference is None else u_reference**2
    if points.inverse:
        reading = reading * (1.0 if scatter.lumped else slope**2)
    else:  # it is in an estimated scatter already
        reference = 0.0 if u_reading is None else reference * slope**2
    return reading + reference + scatter.unexplained + np.zeros(len(points))


def _to_response(points: Points, fit: Fit) -> Array:
    """∂β/∂y, as parameters × points. It is that of least squares, which every method is near."""
    variance, free = _variances(points, fit), free_space(fit.model, fit.held)[1]
    w = variance**-0.5 if variance.all() else np.ones(len(points))
    design = w[:, None] * np.nan_to_num(fit.model.gradient(points.x, fit.beta, points.z)) @ free
    norms = np.maximum(np.linalg.norm(design, axis=0), 1e-300)
    return (free / norms) @ np.linalg.pinv(design / norms) * w


def _to_reference(points: Points, fit: Fit) -> Array:
    """The same for errors of the reference, with the sign that makes a value err as they do."""
    slope = 1.0 if points.inverse else fit.model.slope(points.x, fit.beta, points.z)
    return _to_response(points, fit) * np.nan_to_num(slope, posinf=0.0, neginf=0.0)


def _follows_any_line(points: Points, fit: Fit) -> bool:
    """Whether an offset and a gain of the reference would both pass unchanged to the values.

    A curve that is not linear in its parameters is taken to follow well enough.
    """
    reference = points.oriented(points.x, points.y)[0]
    if free_space(fit.model, fit.held)[1].shape[1] < 2 or not np.ptp(reference):
        return False
    gradient = fit.model.gradient(points.x, fit.beta, points.z)
    slope = 1.0 if points.inverse else fit.model.slope(points.x, fit.beta, points.z)
    offset = gradient @ _to_reference(points, fit).sum(axis=1)
    return not fit.model.linear or bool(np.allclose(offset, slope, rtol=0.05))
