"""What the user specified for a fit: the model for the campaign at hand, and the options."""

import inspect
import math
import re
from collections.abc import Collection, Mapping, Sequence
from difflib import SequenceMatcher
from functools import cache
from typing import Any

import numpy as np

from trueup.correction.canonical import content_id
from trueup.errors import FitError, InputError
from trueup.methods import estimator
from trueup.methods.points import Points
from trueup.models import build_model, is_named
from trueup.models.model import Model

#: The options that shape the model, whatever the method.
MODEL_OPTIONS = ("deviations", "start", "bounds", "fixed")
# Names that nobody would mean as a column.
_PARAMETER = re.compile(
    r"[a-gkmnA-D]|[a-gkA-D]_?\d+|(alpha|beta|gamma|delta|theta|lambda|tau)_?\d*"
)


def specify(
    spec: str,
    points: Points,
    other_columns: Mapping[str, str],
    *,
    deviations: bool = False,
    start: Mapping[str, float] | None = None,
    bounds: Mapping[str, Sequence[float | None]] | None = None,
    fixed: Mapping[str, float] | None = None,
) -> Model:
    """The model that `spec` names, carrying its starting values, bounds and fixed parameters.

    points: its `z` holds every numeric column that could be a covariate, perhaps with NaN.
    other_columns: the campaign's remaining columns, each with why it cannot be a covariate.
    """
    model = build_model(spec, points.x, points.y, points.z, deviations, points.inverse)
    start, bounds, fixed = (
        _by_parameter(option, given, model)
        for option, given in (("start", start), ("bounds", bounds), ("fixed", fixed))
    )
    if not is_named(spec):
        _check_names(model, points.z, other_columns, {*start, *bounds, *fixed})
    model.start = {name: _number("start", name, value) for name, value in start.items()}
    model.bounds = {name: _interval(name, ends) for name, ends in bounds.items()}
    model.fixed = {**model.fixed, **{n: _number("fixed", n, value) for n, value in fixed.items()}}
    for name, (low, high) in model.bounds.items():
        for option, values in (("start", model.start), ("fixed", model.fixed)):
            if name in values and not low <= values[name] <= high:
                raise InputError(
                    f"{option}: {name} = {values[name]:g} lies outside its bounds, {low:g} to "
                    f"{high:g}. Change the one or the other."
                )
    stated = points.u_y is not None or (points.inverse and points.u_x is not None)
    if model.spec == "table" and not stated and len(points) <= len(model.names) - len(model.fixed):
        raise FitError(
            "Model 'table' passes through every point, so it needs a stated uncertainty or "
            "replicates. Add a u_reading column or --u-reading, or repeat the readings."
        )
    return model


def _by_parameter(option: str, given: Any, model: Model) -> Mapping[str, Any]:
    if given is None:
        return {}
    if not hasattr(given, "keys"):
        raise InputError(f"{option} gives values by parameter name, not as {given!r}.")
    for name in dict(given):
        if name not in model.names:
            column = " (it is a column of the campaign)" if name in model.covariates else ""
            raise InputError(
                f"{option}: {model.spec!r} has no parameter {name!r}{column}. Its parameters: "
                f"{', '.join(model.names)}."
            )
    return dict(given)


def _number(option: str, name: str, value: Any) -> float:
    try:
        if math.isfinite(value):
            return float(value)
    except (TypeError, OverflowError):
        pass
    raise InputError(f"{option}: {name} must be a finite number, not {value!r}.")


def _interval(name: str, ends: Any) -> tuple[float, float]:
    try:
        low, high = ends
        low, high = (-math.inf if low is None else low), (math.inf if high is None else high)
        if low + 0.0 < high + 0.0:
            return float(low), float(high)
    except (TypeError, ValueError, OverflowError):
        pass
    raise InputError(
        f"bounds: {name} needs a lower and a higher number (inf for an open end), not {ends!r}. "
        "To hold it at one value, use the option fixed."
    )


def _check_names(
    model: Model, numeric: Collection[str], others: Mapping[str, str], declared: Collection[str]
) -> None:
    """Keep a misspelt covariate from becoming a parameter, unless the user `declared` it one."""
    doubtful = []
    for name in model.names:
        if name in others:
            raise InputError(
                f"The formula {model.spec!r} uses column {name!r}, which {others[name]}."
            )
        if name in declared:
            continue
        for column in (*numeric, *others):
            if _alike(name, str(column)):
                why = f", which {others[column]}" if column in others else ""
                raise InputError(
                    f"The formula {model.spec!r} has {name!r}, which is not a column. Did you "
                    f"mean {column!r}{why}? If {name!r} is a parameter, rename it or give it a "
                    "starting value with the option start."
                )
        if not _PARAMETER.fullmatch(name):
            doubtful.append(name)
    unused = [str(name) for name in numeric if name not in model.covariates]
    if doubtful and unused:
        model.notes += (
            f"Fitted as parameters, since no column has these names: {', '.join(doubtful)}. If "
            f"you meant a column ({', '.join(unused[:8])}), correct the formula; if not, give "
            "them starting values with the option start.",
        )


def _alike(name: str, column: str) -> bool:
    """They differ in case or punctuation, by a slip of the hand, or as a short form does."""
    a, b = (re.sub(r"[\W_]", "", text).casefold() for text in (name, column))
    if a == b or _PARAMETER.fullmatch(name) or min(len(a), len(b)) < 2:
        return a == b
    shortened = min(len(a), len(b)) >= 3 and (a.startswith(b) or b.startswith(a))
    return shortened or sorted(a) == sorted(b) or SequenceMatcher(None, a, b).ratio() >= 0.75


def chosen_options(method: str, options: Mapping[str, Any]) -> dict[str, object]:
    """The options for a recipe: those that differ from the method's defaults, as JSON values."""
    chosen = {name: _as_json(value) for name, value in options.items()}
    if method == "auto":  # which chooses by the options given, even those at their default
        return chosen
    return {n: v for n, v in chosen.items() if content_id(v) != _defaults(method)[n]}


@cache
def _defaults(method: str) -> dict[str, str]:
    """The hash of each option's default. Hashes tell True from 1.0, which == does not."""
    parameters = inspect.signature(estimator(method, {})).parameters.values()
    return {p.name: content_id(_as_json(p.default)) for p in parameters}


def _as_json(value: Any) -> object:
    array = np.asarray(value)
    return array.tolist() if array.dtype.kind in "biufU" else str(value)
