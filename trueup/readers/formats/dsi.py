r"""Units in the Digital SI notation (`\milli\kelvin`), to and from ordinary symbols."""

import re

from trueup.correction.units import conversion
from trueup.errors import InputError

#: A bar starts a unit outside the SI. This one stands where nobody has stated the unit.
UNSTATED = "|unstated"

# "C" and "F" would be taken for temperatures, so the coulomb and the farad are spelt out.
_UNITS = {
    **{"metre": "m", "kilogram": "kg", "gram": "g", "second": "s", "ampere": "A", "kelvin": "K"},
    **{"mole": "mol", "candela": "cd", "one": "1", "percent": "%", "ppm": "ppm", "hertz": "Hz"},
    **{"degreecelsius": "degC", "newton": "N", "pascal": "Pa", "joule": "J", "watt": "W"},
    **{"volt": "V", "siemens": "S", "weber": "Wb", "tesla": "T", "henry": "H", "lumen": "lm"},
    **{"lux": "lx", "becquerel": "Bq", "gray": "Gy", "sievert": "Sv", "katal": "kat"},
    **{"radian": "rad", "steradian": "sr", "minute": "min", "hour": "h", "litre": "L"},
    **{"electronvolt": "eV", "dalton": "Da", "decibel": "dB", "neper": "Np", "hectare": "ha"},
    **{name: name for name in ("ohm", "coulomb", "farad", "day", "degree", "tonne", "bar")},
    **{name: name for name in ("arcminute", "arcsecond")},
}
_PREFIXES = {
    **{"atto": "a", "femto": "f", "pico": "p", "nano": "n", "micro": "u", "milli": "m"},
    **{"centi": "c", "deci": "d", "deca": "da", "hecto": "h", "kilo": "k", "mega": "M"},
    **{"giga": "G", "tera": "T", "peta": "P", "exa": "E"},
}
_FACTOR = re.compile(
    rf"(\\per)?(?:\\({'|'.join(_PREFIXES)}))?\\({'|'.join(_UNITS)})(?![a-z])"
    r"(?:\\tothe\{([+-]?\d{1,2}(?:\.5)?)\})?"
)
# Certificates spell these out in base units, in any order.
_DERIVED = {
    ("A**-2", "kg", "m**2", "s**-3"): "ohm",
    ("A**-1", "kg", "m**2", "s**-3"): "V",
    ("kg", "m**-1", "s**-2"): "Pa",
}
_NAMES = {
    short + unit: f"\\{prefix}\\{name}"
    for prefix, short in _PREFIXES.items()
    for name, unit in _UNITS.items()
    if unit in ("m", "g", "s", "A", "K", "mol", "Hz", "N", "Pa", "W", "V", "S", "L", "ohm", "bar")
} | {unit: f"\\{name}" for name, unit in _UNITS.items()}
_NAMES |= {"°C": r"\degreecelsius", "C": r"\degreecelsius", "Ω": r"\ohm"}
_TYPED = str.maketrans({"µ": "u", "μ": "u", "²": "^2", "³": "^3"})
_FRACTIONS = {"1": 1.0, "%": 1e-2, "ppm": 1e-6}


def symbol(unit: str, place: str) -> str:
    """A D-SI unit as feeds write it; empty if it is marked as unstated."""
    if unit.startswith("|"):
        return "" if unit == UNSTATED else unit[1:]
    factors, position, sign = [], 0, 1
    while match := _FACTOR.match(unit, position):
        per, prefix, name, power = match.groups()
        sign = -1 if per else sign
        exponent = sign * float(power or 1)
        base = _PREFIXES.get(prefix, "") + _UNITS[name]
        factors.append(base if exponent == 1 else f"{base}**{exponent:g}")
        position = match.end()
    if not factors or position < len(unit):
        raise InputError(
            f"{place}: '{unit[:80]}' is not a D-SI unit that trueup knows. Write it like "
            r"\milli\kelvin or \metre\second\tothe{-1}, or start a unit outside the SI with |."
        )
    return _DERIVED.get(tuple(sorted(factors)), "*".join(factors))


def notation(unit: str | None) -> str:
    """A unit in D-SI; behind a bar, as it was written, where it has no certain translation."""
    if not unit:
        return UNSTATED
    if unit.startswith("\\"):
        symbol(unit, "The certificate's unit")
        return unit
    above, slash, below = unit.translate(_TYPED).replace("**", "^").partition("/")
    factors = [each.partition("^") for each in above.split("*")]
    if slash:  # one factor only: a/b*c is read in two ways
        divisor = re.fullmatch(r"([^\W\d]+)\^?(\d?)", below)
        factors.append((divisor[1], "^", f"-{divisor[2] or 1}") if divisor else ("", "", ""))
    if all(base in _NAMES and re.fullmatch(r"(-?\d)?", power) for base, _, power in factors):
        return "".join(_NAMES[b] + (f"\\tothe{{{p}}}" if p else "") for b, _, p in factors)
    return "|" + "".join(unit.split())


def between(stated: str, wanted: str) -> tuple[float, float] | None:
    """(gain, offset) from one symbol to another; None if they measure different things."""
    if stated in _FRACTIONS and wanted in _FRACTIONS:
        return _FRACTIONS[stated] / _FRACTIONS[wanted], 0.0
    return conversion(stated, wanted) if bool(stated) == bool(wanted) else None
