"""Ranges of trust: where a person declares that a calibration holds, beyond what was fitted."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from trueup.errors import InputError
from trueup.models.model import Array

Range = tuple[float, float]
#: The corrected value's name among the ranges. No covariate can have it, as one can "value".
VALUE, READING = "reference", "reading"


class Outside(NamedTuple):
    """One variable of some readings, and the rows that it puts beyond a calibration's limits."""

    #: `VALUE`, `READING` or a covariate; None for several readings that disagree.
    variable: str | None
    rows: NDArray[np.bool_]
    values: Array
    #: Its limits, in words.
    limits: str


def parse(given: Any, covariates: Sequence[str], several: bool) -> dict[str, Range] | None:
    """Read the option `trust_range`: "0:500", "RH=0:100", (0, 500), or a list or dict of those.

    A calibration of `several` readings has those as its covariates, and no other variable.
    """
    is_pair = isinstance(given, list | tuple) and any(isinstance(e, int | float) for e in given)
    listed = given if isinstance(given, list | tuple) and not is_pair else [given]
    known = {} if several else {"value": VALUE, VALUE: VALUE, READING: READING}
    known |= {name: name for name in covariates}
    found: dict[str, Range] = {}
    for each in listed:
        if each is None or (isinstance(each, str) and each == "none"):
            continue
        named = each if isinstance(each, Mapping) else {VALUE: each}
        if isinstance(each, str) and "=" in each:
            named = dict([map(str.strip, each.split("=", 1))])  # type: ignore[list-item]
        for name, ends in named.items():
            told = f"--trust-range {each!r}"
            if name not in known:
                raise InputError(
                    f"{told}: write NAME=LOW:HIGH, with one of this calibration's variables: "
                    f"{', '.join(known)}."
                )
            if known[name] in found:
                raise InputError(f"{told}: {spoken(known[name])} has two ranges. Give it one.")
            found[known[name]] = _ends(ends, told)
    return dict(sorted(found.items())) or None


def _ends(ends: Any, told: str) -> Range:
    try:
        low, high = ends.replace(" ", "").split(":") if isinstance(ends, str) else ends
        low = -math.inf if low in ("", None) else float(low)
        high = math.inf if high in ("", None) else float(high)
        if low < high:
            return low, high
    except (TypeError, ValueError, OverflowError):
        pass
    raise InputError(f"{told}: write a lower and a higher number, as in 0:500 or RH=0:100.")


def with_rounding(ends: Range) -> Range:
    """A declared range, with room for the rounding of a value that lies on one of its ends."""
    low, high = ends
    least = 1e-9 * min(high - low, 1.0)
    return low - least - 1e-13 * abs(low), high + least + 1e-13 * abs(high)


def within(values: Array, ends: Range) -> NDArray[np.bool_]:
    low, high = with_rounding(ends)
    return (values >= low) & (values <= high)


def spoken(variable: str) -> str:
    return {VALUE: "the value", READING: "the reading"}.get(variable, variable)


def in_words(ranges: Mapping[str, Sequence[Any]]) -> str:
    """Such as "RH from 0 to 100, the value from 0 to 500"."""
    return ", ".join(
        f"{spoken(name)} from {float(low):.6g} to {float(high):.6g}"
        for name, (low, high) in ranges.items()
    )
