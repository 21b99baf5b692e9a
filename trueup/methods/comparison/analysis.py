"""A whole comparison: the estimators that apply, the tests, and a line for each instrument."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy import special

from trueup.errors import FitError, InputError
from trueup.methods.comparison import bias, free_variances, known_ratios
from trueup.methods.comparison.bias import Outcome
from trueup.methods.comparison.estimate import Moments
from trueup.methods.fit import Fit
from trueup.methods.scatter import Scatter
from trueup.models.model import Array
from trueup.models.polynomial import Polynomial

ESTIMATORS = ("corrected-score", "ml", "moments")


class Analysis:
    """`values` has a row for each item, and a column for each of `names`, the reference first.

    `ratios` holds each column's error variance over the reference's, or is None to estimate them.
    `assumed` says that the user did not state them.
    """

    def __init__(
        self,
        values: Array,
        names: Sequence[str],
        ratios: Array | None,
        estimator: str | None = None,
        level: float = 0.95,
        assumed: bool = False,
    ) -> None:
        self.estimator = estimator or ("ml" if ratios is None else "corrected-score")
        self.names, self.ratios, self.level, self.assumed = list(names), ratios, level, assumed
        if self.estimator not in ESTIMATORS:
            raise InputError(
                f"There is no estimator {self.estimator!r}. Estimators: {', '.join(ESTIMATORS)}."
            )
        if not isinstance(self.level, float) or not 0 < self.level < 1:
            raise InputError(f"The level is between 0 and 1, such as 0.95, not {self.level!r}.")
        if self.ratios is None and len(self.names) < 3:
            raise InputError(
                "Free error variances need two or more instruments besides the reference. "
                "With one, state the ratio of its error variance to the reference's."
            )
        if self.ratios is None and self.estimator == "corrected-score":
            raise InputError("The corrected score needs known ratios. State them, or use ml.")
        self.moments = _usable(values, self.names)
        self.estimates = {}
        if ratios is None:
            ml = free_variances.maximum_likelihood(self.moments)
        else:
            self.estimates["corrected-score"] = known_ratios.corrected_score(self.moments, ratios)
            ml = known_ratios.maximum_likelihood(self.moments, ratios)
        self.estimates |= {"ml": ml, "moments": free_variances.method_of_moments(ml)}
        self.chosen = self.estimates[self.estimator]
        self.model_test = bias.model_test(ml, free=ratios is None)

    def tests(self, k: int | None = None) -> dict[str, Outcome]:
        """The tests of "no bias" for instrument k, or for all together."""
        which = list(range(self.moments.p)) if k is None else [k]
        tests = {"f": bias.f_test(self.chosen, which)}
        if self.ratios is None:
            tests["wald"], tests["score"] = bias.with_free_variances(self.estimates["ml"], which)
            return tests
        moments = self.moments if k is None else self.moments.pair(k)
        ratios = self.ratios if k is None else self.ratios[[0, k + 1]]
        if moments.s[0, 1:].any():
            tests["wald"], tests["score"] = bias.with_known_ratios(moments, ratios)
        else:
            tests["wald"] = tests["score"] = Outcome(np.nan, 2, np.nan)
        if k is None:
            both = bias.with_known_ratios(moments, ratios, with_means=True)
            tests["wald_with_means"], tests["score_with_means"] = both
        return tests

    def biased(self, k: int) -> bool:
        """By the F test, which rests on the same covariance as the intervals in a verdict."""
        return bias.f_test(self.chosen, [k]).p_value < 1 - self.level

    def verdict(self, k: int) -> str:
        """What to tell the user of instrument k."""
        name, fit, level = self.names[k + 1], self.chosen, self.level
        t, centre = special.stdtrit(fit.dof, (1 + level) / 2), fit.moments.mean[0]
        beta, reach = fit.beta[k], t * fit.beta_se[k]
        shift = fit.moments.mean[k + 1] - centre
        digits = int(np.clip(1 - np.floor(np.log10(reach)), 2, 12))
        gain = (
            f"gain {beta:.{digits}f}, {100 * level:g}% interval "
            f"{beta - reach:.{digits}f} to {beta + reach:.{digits}f}"
        )
        percent = f"{_rounded(100 * abs(beta - 1), 2)}% {_way(beta - 1)}"
        at_mean = f"{_rounded(abs(shift), 3)} {_way(shift)} at the mean level, {centre:.6g}"
        if abs(beta) <= reach:
            return f"{name} is not shown to follow the reference ({gain})."
        if beta < 0:
            return f"{name} falls as the reference rises ({gain})."
        if not self.biased(k):
            return (
                f"{name} shows no clear bias: a gain {percent} and readings {at_mean}, "
                f"could be chance ({gain})."
            )
        if abs(beta - 1) <= reach:
            return f"{name} reads {at_mean}; its gain is not clearly off ({gain})."
        offset = _rounded(fit.alpha[k], 3)
        return f"{name} reads {percent} ({gain}) before its offset of {offset}; with it, {at_mean}."

    @cached_property
    def precision(self) -> Array:
        """Each column's error standard deviation, in the reference's unit."""
        with np.errstate(divide="ignore"):
            return np.sqrt(self.chosen.errors) / np.abs(np.r_[1.0, self.chosen.beta])

    @cached_property
    def warnings(self) -> tuple[str, ...]:
        found = []
        if self.assumed:
            free = ", or use ratio free to estimate them" if self.moments.p > 1 else ""
            found.append(
                "No ratio was given, so all error variances are taken as equal, and a calibration "
                f"charges all of its scatter to the reading. State the ratios{free}."
            )
        if (test := self.model_test) and test.p_value < 0.01:
            cause = "" if self.ratios is None else "the ratios are wrong (try ratio free), or "
            found.append(
                f"The data do not fit the model (chi-square {test.statistic:.1f} on {test.dof} "
                f"degrees of freedom), so the uncertainties may be too small: {cause}some "
                "instruments share an error or are not linear. Compare them one at a time."
            )
        found += [
            f"The error variance of {name} is estimated as zero: it is too small beside the "
            "others' to be measured here. Add points, or state the ratios."
            for name, variance in zip(self.names, self.chosen.errors, strict=True)
            if variance == 0
        ]
        return tuple(found)

    def line(self, k: int, x: Array) -> Fit:
        """Instrument k's calibration line, over the reference values `x`."""
        fit, n, s = self.chosen, self.moments.n, self.moments.s
        beta, dof, unbiased = fit.beta[k], fit.dof, n / (n - 2)
        variances = np.array([fit.level_covariance[k, k], fit.beta_covariance[k, k]])
        residual = unbiased * (s[k + 1, k + 1] - 2 * beta * s[0, k + 1] + beta**2 * s[0, 0])
        own, own_dof = unbiased * fit.errors[k + 1], fit.errors_dof[k + 1]
        if self.assumed:
            # Nothing says how the scatter is shared, so each line rests on its own residuals.
            variances *= residual / n / variances[0]
            dof = n - 2.0
            scatter = Scatter.constant(np.sqrt(residual), dof, pooled=True)
        elif self.ratios is None:
            # An estimate below its own standard error is no ground for calling a reading exact.
            floor = unbiased * fit.errors_se[k + 1]
            scatter = Scatter.constant(np.sqrt(max(own, floor)), max(own_dof, 2.0))
        else:
            scatter = Scatter.constant(np.sqrt(own), own_dof, pooled=True)

        model = Polynomial.over(1, x)
        # From the level at the mean and the slope, to the model's centred and scaled basis.
        basis = np.array([[1.0, model.centre - self.moments.mean[0]], [0.0, model.scale]])
        t = special.stdtrit(dof, (1 + self.level) / 2) * np.array([-1, 1])
        alpha_se = np.sqrt(variances @ [1, self.moments.mean[0] ** 2])
        details = {
            "estimator": self.estimator,
            "reference": self.names[0],
            "instruments": self.names[1:],
            "ratio": None if self.ratios is None or self.assumed else float(self.ratios[k + 1]),
            "level": self.level,
            "slope_interval": (beta + t * np.sqrt(variances[1])).tolist(),
            "intercept_interval": (fit.alpha[k] + t * alpha_se).tolist(),
            "verdict": self.verdict(k),
        }
        return Fit(
            model,
            basis @ [self.moments.mean[k + 1], beta],
            basis * np.sqrt(variances),
            dof,
            scatter,
            sigma=float(np.sqrt(residual)),
            dof=n - 2,
            details=details,
            warnings=self.warnings,
        )


def _way(difference: float) -> str:
    return "high" if difference >= 0 else "low"


def _rounded(value: float, digits: int) -> str:
    return f"{float(f'{value:.{digits}g}'):g}"


def _usable(values: Array, names: list[str]) -> Moments:
    n, least = len(values), max(5, len(names) + 2)
    if n < least:
        raise FitError(
            f"Too few points: {n} items have a value from the reference and every instrument, and "
            f"{least} are needed. Add items, or leave out an instrument that has few."
        )
    for name, span in zip(names, np.ptp(values, axis=0), strict=True):
        if span == 0:
            raise FitError(f"{name} has the same value throughout. Check it, or leave it out.")
        if not 1e-30 < span < 1e30:
            raise FitError(f"The values of {name} span {span:.3g}. Check them, or change the unit.")
    moments = Moments.of(values)
    sizes, axes = np.linalg.eigh(moments.scaled(np.sqrt(np.diag(moments.s))).s)
    if sizes[0] < 1e-13:
        tied = ", ".join(name for name, a in zip(names, axes[:, 0], strict=True) if abs(a) > 1e-3)
        raise FitError(
            f"These follow from each other exactly, with no error to estimate: {tied}. "
            "Leave out any that is a copy, or is computed from the others."
        )
    return moments
