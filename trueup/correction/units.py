"""From the unit that a feed states to the unit that its calibration was fitted in."""

import re
from functools import cache, lru_cache
from typing import Any

import numpy as np

# What instruments write, in lower case without spaces. On a logger, C is never the coulomb.
_SPELLINGS = {
    **dict.fromkeys(
        ("c", "°c", "ºc", "℃", "degc", "deg.c", "deg_c", "degreesc", "cel", "celsius"), "degC"
    ),
    **dict.fromkeys(
        ("f", "°f", "ºf", "℉", "degf", "deg.f", "deg_f", "degreesf", "fahrenheit"), "degF"
    ),
    **dict.fromkeys(("%", "percent", "%rh", "rh%"), "percent"),
    **{name: name for name in ("ppm", "ppb")},
    **{"ppmv": "ppm", "ppbv": "ppb", "mb": "mbar", "hpa": "hPa", "kpa": "kPa"},
}
# Of the pure numbers only these convert: pint would also turn counts into radians.
_FRACTIONS = {"percent", "ppm", "ppb"}
_ARBITRARY_UNIT = re.compile(r"deg[CF]?|degrees?|°|pH|dB.*")
_ARBITRARY_QUANTITY = re.compile(r"(?i)temperat|dew.?point|(?<![a-z])(temp|ph)(?![a-z])")
_PLAIN = re.compile(r"[^\W\d]+(\*\*-?\d)?([ */][^\W\d]+(\*\*-?\d)?){0,5}")


@lru_cache(maxsize=1024)
def conversion(stated: str, wanted: str) -> tuple[float, float] | None:
    """(gain, offset) that turn a value in `stated` into `wanted`; None if nothing does."""
    a, b = _spelt(stated), _spelt(wanted)
    if a == b or not a:
        return 1.0, 0.0
    if "percent" in (a, b) and "rh" in (stated if a == "percent" else wanted).lower():
        return None  # a relative humidity is no fraction of the air
    if not (_PLAIN.fullmatch(a) and _PLAIN.fullmatch(b)) or len(a + b) > 100:
        return None
    try:
        probe = _registry().Quantity(np.array([0.0, 900.0, 1800.0]), a)
        if probe.dimensionless and not {a, b} <= _FRACTIONS:
            return None
        zero, middle, top = (made := probe.to(b)).magnitude
        # Turns, radians and counts have no dimension, so pint would make 60 rpm 6.28 Hz.
        if probe.to_root_units().units != made.to_root_units().units:
            return None
    except Exception:  # pint has an error of its own for each way of not being a unit
        return None
    if not np.isclose(middle - zero, top - middle, rtol=1e-9, atol=0):  # decibels
        return None
    return float(f"{(top - zero) / 1800:.14g}"), float(f"{zero:.14g}")


def between(a: str | None, b: str | None) -> tuple[float, float] | None:
    """`conversion` from one calibration's unit to another's. One not stated agrees with any."""
    return (1.0, 0.0) if a is None or b is None else conversion(a, b)


def agree(a: str | None, b: str | None) -> bool:
    """Whether these are one unit, however spelt."""
    return between(a, b) == (1.0, 0.0)


def has_arbitrary_zero(unit: str | None, quantity: str = "") -> bool:
    """Whether zero on this scale is no absence of anything. Without a unit, the name must tell."""
    if unit:
        return _ARBITRARY_UNIT.fullmatch(_spelt(unit)) is not None
    return _ARBITRARY_QUANTITY.search(quantity) is not None


def relabelling(what: str, stated: str | None, given: str | None) -> list[str]:
    """A notice, if numbers that are `stated` to be in one unit are `given` another."""
    if not stated or not given or agree(stated, given):
        return []
    return [
        f"{what} is stated to be in {stated}, but is labelled {given}, as asked. The numbers "
        "were not converted."
    ]


def in_words(stated: str, wanted: str) -> str | None:
    """The conversion as a formula; None where there is none, or none is needed."""
    if (found := conversion(stated, wanted)) is None or found == (1.0, 0.0):
        return None
    shift = f" {'+-'[found[1] < 0]} {abs(found[1]):.10g}" if found[1] else ""
    return f"reading in {wanted} = {found[0]:.10g} * reading in {stated}{shift}"


def _spelt(unit: str) -> str:
    unit = unit.strip()
    if known := _SPELLINGS.get(unit.lower().replace(" ", "")):
        return known
    unit = unit.translate(str.maketrans("µμ²³¹⁻·", "uu231-*", "^"))
    return re.sub(r"(?<=[^\W\d])(-?\d)\b", r"**\1", unit)


@cache
def _registry() -> Any:
    import pint  # a third of a second, so only when two units differ

    registry: Any = pint.UnitRegistry()
    registry.define("ppb = 1e-9")
    return registry
