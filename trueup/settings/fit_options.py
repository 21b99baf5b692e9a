"""The options of a fit, listed once for both the command line and trueup.toml.

Each is a keyword of `trueup.fit`, apart from `valid_for`. Those of one method are in `METHODS`.
"""

from dataclasses import replace
from typing import Literal

from trueup.methods import METHODS
from trueup.options import Average, Option, numbers


def _rows(text: str) -> list[int]:
    return [int(part) for part in text.split(",")]


def _named(text: str) -> dict[str, str]:
    return {name.strip(): value for name, value in (part.split("=") for part in text.split(","))}


def _values(text: str) -> dict[str, float]:
    return {name: float(value) for name, value in _named(text).items()}


def _bounds(text: str) -> dict[str, list[float]]:
    ends = {name: value.split(":") for name, value in _named(text).items()}
    return {n: [float(low or "-inf"), float(high or "inf")] for n, (low, high) in ends.items()}


_DEFAULT, *_OTHERS = METHODS
_SHARED = {
    "method": Option(str, "NAME", f"{_DEFAULT} (default), {', '.join(_OTHERS)} or auto."),
    "model": Option(
        str,
        "MODEL",
        "line (default), offset, proportional, poly:N, exponential, power, logistic4, logistic5, "
        "steinhart-hart, callendar-van-dusen, table, auto, or a formula.",
    ),
    "direction": Option(
        Literal["classical", "inverse"],
        "NAME",
        "classical (default): reading = f(reference). inverse: reference = f(reading).",
        str,
    ),
    "valid_for": Option(str, "DURATION", "Flag readings as expired after this long, as 90d."),
    "trust_range": Option(
        list[str],
        "[NAME=]LOW:HIGH",
        "Do not flag the value, or a covariate, as extrapolated in this range. Repeatable.",
    ),
    "reference_unit": Option(
        str, "UNIT", "The unit of the reference, and so of the corrected values."
    ),
    "average": Option(
        Average,
        "KIND",
        "The kind of mean: arithmetic (default), energy, time, or circular, which also fits "
        "across north.",
        str,
    ),
    "u_reading": Option(
        float | str, "U", "A reading's standard uncertainty, as 0.1 or '0.1 + 2%'.", str
    ),
    "u_common": Option(
        float | str, "U", "The reference standard's uncertainty, common to all points.", str
    ),
    "dof_common": Option(float, "N", "The degrees of freedom of --u-common.", above=0),
    "u_reference": Option(
        float | str, "U", "Each reference value's own, independent, standard uncertainty.", str
    ),
    "resolution": Option(float, "STEP", "The step of the display, such as 0.1.", above=0),
    "component": Option(
        list[str],
        "NAME=SIZE,...",
        "A further uncertainty, as 'linearity=0.005,rectangular,shared'. Repeatable.",
    ),
    "standard": Option(
        list[str], "NAME", "A standard of `trueup standard add`, or none. Repeatable."
    ),
    "drift": Option(
        str, "RATE", "auto (default: from earlier calibrations), off, or as '0.5 per 30d'."
    ),
    "scatter": Option(
        Literal["constant", "proportional", "both"],
        "KIND",
        "Estimate the scatter as constant (default), proportional to the reading, or both.",
        str,
    ),
    "autocorrelated": Option(bool, None, "Allow for residuals that follow each other in time."),
    "exclude": Option(
        list[int], "ROW,...", "Leave out these rows, counted from 1 without the header.", _rows
    ),
    "start": Option(dict[str, float], "NAME=VALUE,...", "Starting values.", _values),
    "fixed": Option(dict[str, float], "NAME=VALUE,...", "Parameters to hold fixed.", _values),
    "bounds": Option(
        dict[str, list[float]], "NAME=LOW:HIGH,...", "Bounds; an end may be left out.", _bounds
    ),
    "series": Option(str, "PERIOD", "Make series from the times: day, week, month, 6h, ..."),
    "deviations": Option(bool, None, "Fit the difference y - x in place of y."),
    "eliminate": Option(
        float, "ALPHA", "Drop terms not significant at this level, as 0.05.", above=0, below=1
    ),
    "spec_sigma": Option(
        float, "SIGMA", "Test the scatter against this stated standard deviation.", above=0
    ),
    "alpha": Option(
        float,
        "P",
        "Detection limit: the chance of detecting a blank. Default: 0.05.",
        above=0,
        below=1,
    ),
    "beta": Option(
        float, "P", "Detection limit: the chance of missing it. Default: 0.05.", above=0, below=1
    ),
    "ratio": Option(
        float, "K", "Line methods: the reading's error variance over the reference's.", above=0
    ),
    "level": Option(
        float, "P", "For a line: the level of its intervals and its test.", above=0, below=1
    ),
    "test_line": Option(
        list[float], "A,B", "For a line: test the line A + B*x. Default: 0,1.", numbers
    ),
}
FIT_OPTIONS = _SHARED | {
    name: replace(option, help=f"{method}: {option.help}")
    for method, entry in METHODS.items()
    for name, option in entry.options.items()
}
