"""Run the tests of the residuals so that one defect draws one warning.

A bend also looks like autocorrelation, and growing scatter like outliers. So the significant
defect that explains most is reported and allowed for, and the other tests are run again.
"""

from collections.abc import Callable, Collection, Mapping
from typing import Any

from trueup.diagnostics.autocorrelation import autocorrelation
from trueup.diagnostics.finding import Finding, skipped
from trueup.diagnostics.hysteresis import hysteresis
from trueup.diagnostics.lack_of_fit import lack_of_fit
from trueup.diagnostics.outliers import outliers
from trueup.diagnostics.residuals import Residuals
from trueup.diagnostics.series_effects import series_effects
from trueup.diagnostics.unequal_scatter import unequal_scatter

#: Each test's level. Six of them, and a method's own, stay under one false alarm in ten.
ALPHA = 0.008
#: Allowing for a defect leaves traces of it, so a further one needs stronger evidence.
_FURTHER = 0.1

TESTS: dict[str, Callable[[Residuals], Finding | str]] = {
    "lack_of_fit": lack_of_fit,
    "outliers": outliers,
    "unequal_scatter": unequal_scatter,
    "autocorrelation": autocorrelation,
    "series_effects": series_effects,
    "hysteresis": hysteresis,
}


def examine(
    residuals: Residuals, skip: Mapping[str, str], told: Collection[str] = (), alpha: float = ALPHA
) -> tuple[dict[str, Any], list[str]]:
    """Each test's report, and the warnings.

    skip: tests to leave out, each with the reason.
    told: defects of which the method has warned already.
    """
    report = {name: skipped(skip.get(name) or _untestable(residuals)) for name in TESTS}
    waiting = [name for name in TESTS if name not in skip]
    found: list[str] = []
    ordered = [name for name in ("autocorrelation", "hysteresis") if name in waiting]
    by_row = residuals.by_row
    warnings = []
    while waiting and not _untestable(residuals):
        suspects = {}
        for name in waiting:
            finding = TESTS[name](residuals)
            if isinstance(finding, str):
                report[name] = skipped(finding)
                continue
            report[name] = {"warned": False, "p_value": finding.p_value, **finding.figures}
            if found:
                report[name]["allowing_for"] = list(found)
            if finding.material and finding.p_value < alpha * (_FURTHER if found else 1):
                suspects[name] = finding
        if not suspects:
            break
        name = max(suspects, key=lambda name: suspects[name].gain)
        report[name]["warned"] = True
        if name not in told:
            warnings.append(suspects[name].advice())
        found.append(name)
        waiting.remove(name)
        residuals = suspects[name].without()
    # Rows may have been sorted or shuffled, so their order can show a defect but not clear of one.
    for name in ordered:
        if by_row and name not in found:
            report[name] = skipped("no timestamps order the points, and row order shows nothing")
    return report, warnings


def _untestable(residuals: Residuals) -> str:
    if residuals.dof < 3:
        return "too few points beyond the model's parameters"
    return "the points lie exactly on the curve" if residuals.exact else ""
