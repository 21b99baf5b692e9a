"""The estimators. Each is a module with `fit(points, model, *, options...) -> Fit`.

The command's help and the settings are made from `METHODS`, so this file imports no numpy.
"""

import inspect
import json
from collections.abc import Callable, Mapping
from difflib import get_close_matches
from functools import cache
from importlib import import_module
from typing import TYPE_CHECKING, Any, Literal

from trueup.errors import InputError
from trueup.options import Option, numbers, on_off_each_or_number, switch

if TYPE_CHECKING:
    from trueup.methods.fit import Fit


class Method:
    """What must be known of a method without importing it.

    curves: it fits any model, and can hold or bound a parameter.
    weights: it weights each point by its own stated uncertainty or weight.
    series_are: what it takes the rows of one series for: "effects" if they share a shift and tilt
        of their own, or "repeats" if they measure one sample. The diagnostics then allow for it.
    pulls: it takes x as exact, so in the inverse direction it pulls values to the campaign's mean.
    far_points: it is meant to rest on far points, so their leverage draws no warning.
    options: the keywords of its `fit` that no other method has. Each becomes an option of the
        commands, and a setting.
    """

    def __init__(
        self,
        *,
        curves: bool = False,
        weights: bool = False,
        series_are: Literal["effects", "repeats"] | None = None,
        far_points: bool = False,
        pulls: bool = False,
        **options: Option,
    ):
        self.curves, self.weights, self.options = curves, weights, options
        self.series_are, self.far_points, self.pulls = series_are, far_points, pulls


def _effect(what: str) -> Option:
    help = f"each one's own {what}; with each, its own variance too."
    return Option(bool | float | Literal["each"], "on|off|each|SD", help, on_off_each_or_number)


#: A method's module has its name, with _ for -. It is imported on first use, as correcting needs
#: none of them.
METHODS = {
    "least-squares": Method(curves=True, weights=True, pulls=True),
    "deming": Method(
        weighted=switch("the errors grow in proportion to the value."),
        replicates=switch("rows of one series are repeats of one sample."),
        jackknife=switch("take the covariance from the jackknife."),
    ),
    "york": Method(curves=True, weights=True),
    "wald": Method(),
    "bartlett": Method(),
    "housner-brennan": Method(),
    "theil": Method(incomplete=switch("pair each point with one other only.")),
    "hemelrijk": Method(
        far_points=True,
        anchors=Option(list[float], "A,B", "the two points of the line.", numbers),
    ),
    "passing-bablok": Method(equivariant=switch("the form that no unit changes.")),
    "series": Method(
        curves=True,
        weights=True,
        pulls=True,
        series_are="effects",
        estimator=Option(Literal["reml", "ml"], "NAME", "reml (default) or ml.", str),
        shift=_effect("offset"),
        tilt=_effect("slope"),
        per_series=switch("each one has its own scatter."),
    ),
    "multivariate": Method(
        series_are="repeats",
        cov_reference=Option(
            list[list[float]], "JSON", "the references' error covariance.", json.loads
        ),
        cov_reading=Option(
            list[list[float]], "JSON", "the readings' error covariance.", json.loads
        ),
    ),
}
#: The options that judge a straight line, and do not move it.
LINE_OPTIONS = ("level", "test_line")


def curve_methods() -> list[str]:
    return [name for name, method in METHODS.items() if method.curves]


def pulling_methods() -> list[str]:
    return [name for name, method in METHODS.items() if method.pulls]


def estimator(method: str, options: Mapping[str, Any]) -> Callable[..., "Fit"]:
    """The function that fits by `method`, after a check that it takes these options."""
    if method not in METHODS:
        near = get_close_matches(str(method), METHODS, n=1)
        hint = f"Did you mean {near[0]!r}? " if near else ""
        raise InputError(
            f"There is no method {method!r}. {hint}Methods: auto, {', '.join(METHODS)}."
        )
    known = option_names(method)
    for name in options:
        if name not in known:
            raise InputError(
                f"Method {method!r} has no option {name!r}. Its options: "
                f"{', '.join(known) or 'none'}."
            )
    return _function(method)


@cache
def option_names(method: str) -> list[str]:
    parameters = inspect.signature(_function(method)).parameters.values()
    return [p.name for p in parameters if p.kind is p.KEYWORD_ONLY]


def _function(method: str) -> Callable[..., "Fit"]:
    return import_module(f"{__name__}.{method.replace('-', '_')}").fit
