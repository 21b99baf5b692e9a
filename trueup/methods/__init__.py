"""The estimators. Each is a module with `fit(points, model, *, options...) -> Fit`."""

import inspect
from collections.abc import Callable, Mapping
from difflib import get_close_matches
from functools import cache
from importlib import import_module
from typing import Any

from trueup.errors import InputError
from trueup.methods.fit import Fit

#: Each method's module. It is imported on first use, as correcting needs none of them.
METHODS = {
    "least-squares": "least_squares",
    "deming": "deming",
    "york": "york",
    "wald": "wald",
    "bartlett": "bartlett",
    "housner-brennan": "housner_brennan",
    "theil": "theil",
    "hemelrijk": "hemelrijk",
    "passing-bablok": "passing_bablok",
    "series": "series",
    "multivariate": "multivariate",
}


def estimator(method: str, options: Mapping[str, Any]) -> Callable[..., Fit]:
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


def _function(method: str) -> Callable[..., Fit]:
    return import_module(f"{__name__}.{METHODS[method]}").fit
