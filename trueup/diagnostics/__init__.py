"""Whether a fit can be trusted: the checks made on every calibration, and their warnings."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from trueup.diagnostics.agreement import agreement, error_before, harm
from trueup.diagnostics.cross_validation import cross_validation, poor_coverage
from trueup.diagnostics.defects import TESTS, Check, autocorrelation, examine
from trueup.diagnostics.detection import detection_limit
from trueup.diagnostics.duplicates import normality
from trueup.diagnostics.leverage import leverage
from trueup.diagnostics.residuals import Residuals, labels
from trueup.diagnostics.understated import only_rounding, understated
from trueup.methods import METHODS, Method
from trueup.methods.fit import Fit
from trueup.methods.points import Points
from trueup.models.inversion import Inverse

__all__ = ["diagnose"]


def diagnose(
    points: Points,
    fit: Fit,
    method: str,
    unit: str | None = None,
    reference_unit: str | None = None,
    chances: tuple[float, float] = (0.05, 0.05),
    shared: float = 0.0,
) -> tuple[dict[str, Mapping[str, object]], tuple[str, ...]]:
    """Each check's report by its name, and the warnings that the method has not given itself.

    chances: the detection limit's α and β.
    shared: the references' systematic variance, if they are known to have one.
    """
    declared = METHODS[method]
    with np.errstate(all="ignore"):
        plain = Residuals.of(points, fit, declared)
        residuals, skip = _allowing(plain, fit, declared)
        bend = fit.details.get("straightness", {}).get("p_value")
        told = ["lack_of_fit"] if bend is not None and bend < 0.01 else []
        defects, warnings = examine(residuals, skip, told)
        samples = "replicates" in fit.details or (not declared.series_are and plain.of_samples)
        repeats, abnormal = normality(plain, samples, defects)
        influence, far = leverage(plain, intended=declared.far_points)
        monotonic, turns = _monotonic(points, fit)
        exact = fit.scatter.dof == fit.root_dof == np.inf
        validated = cross_validation(plain, stated=exact and declared.weights and not fit.terms)
        # Poor coverage is a symptom, so it is reported only where nothing has named its cause.
        if not (warnings or fit.warnings or residuals is not plain):
            warnings = poor_coverage(validated)
            validated["warned"] = bool(warnings)
        hidden, unseen = understated(plain, fit, shared)
        report: dict[str, Mapping[str, object]] = {
            **defects,
            "normality": repeats,
            **hidden,
            "leverage": influence,
            "monotonic": monotonic,
            "cross_validation": validated,
            "detection_limit": detection_limit(points, fit, *chances, reference_unit or unit),
            "agreement": agreement(points, fit, plain),
        }
    if worse := harm(validated, error_before(report, unit, reference_unit), plain):
        validated["warned"] = True
    return report, (*unseen, *warnings, *abnormal, *far, *turns, *worse)


def _allowing(residuals: Residuals, fit: Fit, method: Method) -> tuple[Residuals, dict[str, str]]:
    """The residuals less what the fit allows for, and the tests that this makes pointless."""
    series, skip = residuals.points.series, {}
    if method.series_are == "effects" and series is not None:
        residuals = replace(residuals, groups=labels(series), tilts=True)
        skip["series_effects"] = "the method allows for them"
    elif "replicates" in fit.details or (method.series_are == "repeats" and series is not None):
        skip["series_effects"] = "the series are repeats of one sample"
        skip["lack_of_fit"] = skip["autocorrelation"] = "the method tests its samples' scatter"
    if only_rounding(residuals):
        skip |= dict.fromkeys(TESTS, "the residuals are only the rounding of identical repeats")
    if fit.details.get("autocorrelated"):
        skip["autocorrelation"] = "the fit allows for it"
        if not residuals.exact and not isinstance(found := autocorrelation(residuals), str):
            residuals = found.without()
    return residuals, skip


def _monotonic(points: Points, fit: Fit) -> tuple[Check, list[str]]:
    inverse = Inverse(fit.model, fit.beta, float(points.x.min()), float(points.x.max()))
    turns = [] if fit.model.straight else inverse.turns(points.typical())[:10]
    report = Check(warned=bool(turns), turns=turns)
    if not (turns and points.inverse):  # `check_usable` warns in the classical direction
        return report, []
    return report, [
        f"The curve turns inside its range, at reading {turns[0]:.6g}, so different readings are "
        "corrected to the same value. Use a simpler --model or a narrower range."
    ]
