"""The calibration functions, and the names by which users ask for them."""

import re
from collections.abc import Callable, Collection, Mapping
from difflib import get_close_matches
from typing import Any

from trueup.errors import InputError
from trueup.models.curves import ALIASES, FORMULAS, THERMISTORS, curve
from trueup.models.deviation import Deviation
from trueup.models.formula import Formula
from trueup.models.model import Array, Model
from trueup.models.polynomial import Polynomial
from trueup.models.table import Table

MAX_DEGREE = 15

#: Named models, each built from the campaign's x.
NAMED: dict[str, Callable[[Array], Model]] = {
    "line": lambda x: Polynomial.over(1, x),
    "offset": lambda x: Formula("b0 + x", spec="offset"),
    "proportional": lambda x: Formula("b1*x", spec="proportional"),
    "table": Table.over,
}
_NAMES = (*NAMED, *FORMULAS, *THERMISTORS, *ALIASES)

_KINDS: dict[str, Callable[..., Model]] = {
    Polynomial.kind: Polynomial,
    Formula.kind: Formula,
    Table.kind: Table,
    Deviation.kind: lambda inner: Deviation(model_from_dict(inner)),
}


def is_named(spec: str) -> bool:
    """Whether `spec` is a model's name, so that no name in its formula can mean a column."""
    return spec.strip() in _NAMES or spec.strip().startswith("poly:")


def build_model(
    spec: str, x: Array, y: Array, covariates: Collection[str], deviations: bool, inverse: bool
) -> Model:
    """The model that `spec` names or spells out, for a campaign with these columns."""
    spec = ALIASES.get(spec.strip(), spec.strip())
    model: Model
    if deviations and spec == "offset":  # its x is the one that Deviation adds
        return NAMED[spec](x)
    if spec in NAMED:
        model = NAMED[spec](x)
    elif spec in FORMULAS or spec in THERMISTORS:
        model = curve(spec, x, y, inverse)
    elif spec.startswith("poly:"):
        degree = spec.removeprefix("poly:").strip()
        if not re.fullmatch(r"[0-9]{1,2}", degree) or not 1 <= int(degree) <= MAX_DEGREE:
            raise InputError(f"Model {spec!r}: the degree must be from 1 to {MAX_DEGREE}.")
        model = Polynomial.over(int(degree), x)
    elif re.fullmatch(r"[\w:-]*", spec) and "x" not in spec.split("-"):
        near = get_close_matches(spec.lower(), _NAMES, n=1)
        hint = f"Did you mean {near[0]!r}? " if near else ""
        raise InputError(
            f"There is no model {spec!r}. {hint}Use "
            f"{', '.join([*NAMED, *FORMULAS, THERMISTORS[0]])}, poly:N, "
            "or a formula in x such as 'b0 + b1*sqrt(x)'."
        )
    else:
        model = Formula(spec, covariates)
    return Deviation(model) if deviations else model


def model_from_dict(stored: Mapping[str, Any]) -> Model:
    """The inverse of `Model.to_dict`."""
    fields = dict(stored)
    if (kind := fields.pop("kind")) not in _KINDS:
        raise InputError(f"This trueup has no model of the kind {kind!r}. Upgrade to a newer one.")
    return _KINDS[kind](**fields)
