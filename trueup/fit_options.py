"""The options of a fit, listed once for both the command line and trueup.toml.

Each is a keyword of `trueup.fit`, apart from `valid_for`.
"""

import json
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal


def _numbers(text: str) -> list[float]:
    return [float(part) for part in text.split(",")]


@dataclass(frozen=True)
class FitOption:
    #: The value's type in trueup.toml and in Python.
    type: Any
    #: The word that stands for the value in the help; None for a switch.
    metavar: str | None
    help: str
    #: Reads the value from the command line, where that is more than a word or a number.
    parse: Callable[[str], Any] | None = None
    #: Open bounds on a number.
    above: float | None = None
    below: float | None = None


FIT_OPTIONS = {
    "method": FitOption(
        str,
        "NAME",
        "least-squares (default), deming, york, wald, bartlett, housner-brennan, theil, "
        "hemelrijk, passing-bablok or multivariate.",
    ),
    "model": FitOption(str, "MODEL", "line (default), offset, proportional, poly:N or a formula."),
    "direction": FitOption(
        Literal["classical", "inverse"],
        "NAME",
        "classical (default): reading = f(reference). inverse: reference = f(reading).",
        str,
    ),
    "valid_for": FitOption(str, "DURATION", "Flag readings as expired after this long, as 90d."),
    "u_reading": FitOption(
        float, "U", "A reading's standard uncertainty, if no column states it.", above=0
    ),
    "deviations": FitOption(bool, None, "Fit the difference y - x in place of y."),
    "eliminate": FitOption(
        float, "ALPHA", "Drop terms not significant at this level, as 0.05.", above=0, below=1
    ),
    "spec_sigma": FitOption(
        float, "SIGMA", "Test the scatter against this stated standard deviation.", above=0
    ),
    "ratio": FitOption(
        float, "K", "Line methods: the reading's error variance over the reference's.", above=0
    ),
    "level": FitOption(
        float, "P", "Line methods: the level of the slope's interval.", above=0, below=1
    ),
    "test_line": FitOption(
        list[float], "A,B", "Line methods: test the line A + B*x. Default: 0,1.", _numbers
    ),
    "weighted": FitOption(bool, None, "deming: the errors grow in proportion to the value."),
    "replicates": FitOption(bool, None, "deming: rows of one series are repeats of one sample."),
    "jackknife": FitOption(bool, None, "deming: take the covariance from the jackknife."),
    "incomplete": FitOption(bool, None, "theil: pair each point with one other only."),
    "equivariant": FitOption(bool, None, "passing-bablok: the form that no unit changes."),
    "anchors": FitOption(list[float], "A,B", "hemelrijk: the two points of the line.", _numbers),
    "cov_reference": FitOption(
        list[list[float]], "JSON", "multivariate: the references' error covariance.", json.loads
    ),
    "cov_reading": FitOption(
        list[list[float]], "JSON", "multivariate: the readings' error covariance.", json.loads
    ),
}
