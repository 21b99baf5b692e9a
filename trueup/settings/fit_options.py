"""The options of a fit, listed once for both the command line and trueup.toml.

Each is a keyword of `trueup.fit`, apart from `valid_for`.
"""

import json
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal


def _numbers(text: str) -> list[float]:
    return [float(part) for part in text.split(",")]


def _rows(text: str) -> list[int]:
    return [int(part) for part in text.split(",")]


def _named(text: str) -> dict[str, str]:
    return {name.strip(): value for name, value in (part.split("=") for part in text.split(","))}


def _values(text: str) -> dict[str, float]:
    return {name: float(value) for name, value in _named(text).items()}


def _bounds(text: str) -> dict[str, list[float]]:
    ends = {name: value.split(":") for name, value in _named(text).items()}
    return {n: [float(low or "-inf"), float(high or "inf")] for n, (low, high) in ends.items()}


def _component(text: str) -> bool | float:
    return text == "on" if text in ("on", "off") else float(text)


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
        "hemelrijk, passing-bablok, series, multivariate or auto.",
    ),
    "model": FitOption(
        str,
        "MODEL",
        "line (default), offset, proportional, poly:N, exponential, power, logistic4, logistic5, "
        "steinhart-hart, callendar-van-dusen, table, auto, or a formula.",
    ),
    "direction": FitOption(
        Literal["classical", "inverse"],
        "NAME",
        "classical (default): reading = f(reference). inverse: reference = f(reading).",
        str,
    ),
    "valid_for": FitOption(str, "DURATION", "Flag readings as expired after this long, as 90d."),
    "reference_unit": FitOption(
        str, "UNIT", "The unit of the reference, and so of the corrected values."
    ),
    "u_reading": FitOption(
        float | str, "U", "A reading's standard uncertainty, as 0.1 or '0.1 + 2%'.", str
    ),
    "u_common": FitOption(
        float | str, "U", "The reference standard's uncertainty, common to all points.", str
    ),
    "drift": FitOption(
        str, "RATE", "auto (default: from earlier calibrations), off, or as '0.5 per 30d'."
    ),
    "scatter": FitOption(
        Literal["constant", "proportional", "both"],
        "KIND",
        "Estimate the scatter as constant (default), proportional to the reading, or both.",
        str,
    ),
    "autocorrelated": FitOption(bool, None, "Allow for residuals that follow each other in time."),
    "exclude": FitOption(
        list[int], "ROW,...", "Leave out these rows, counted from 1 without the header.", _rows
    ),
    "start": FitOption(dict[str, float], "NAME=VALUE,...", "Starting values.", _values),
    "fixed": FitOption(dict[str, float], "NAME=VALUE,...", "Parameters to hold fixed.", _values),
    "bounds": FitOption(
        dict[str, list[float]], "NAME=LOW:HIGH,...", "Bounds; an end may be left out.", _bounds
    ),
    "series": FitOption(str, "PERIOD", "Make series from the times: day, week, month, 6h, ..."),
    "estimator": FitOption(Literal["reml", "ml"], "NAME", "series: reml (default) or ml.", str),
    "shift": FitOption(bool | float, "on|off|SD", "series: each one's own offset.", _component),
    "tilt": FitOption(bool | float, "on|off|SD", "series: each one's own slope.", _component),
    "per_series": FitOption(bool, None, "series: each one has its own scatter."),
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
