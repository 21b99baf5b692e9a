"""How numbers are written: with their unit, and no more digits than their uncertainty supports."""

import math


def rounded(value: float, u: float) -> str:
    """`value` to the place of the second significant digit of `u`."""
    if not math.isfinite(value):
        return "–"
    if not (math.isfinite(u) and u > 0):
        return f"{value:.10g}"
    place = int(f"{u:.1e}".partition("e")[2]) - 1  # of the rounded u, so that 0.0996 is 0.10
    value = round(float(value), -place) + 0.0  # adding zero drops the sign of −0
    if -8 <= place <= 5:
        return f"{value:.{max(-place, 0)}f}"
    if value == 0:
        return "0"
    power = int(f"{value:.15e}".partition("e")[2])
    return f"{value:.{min(max(power - place, 0), 16)}e}"


def with_uncertainty(value: float, u: float) -> str:
    """Such as "12.346 ± 0.023"; the value alone where `u` is zero or unknown."""
    if not (math.isfinite(value) and u > 0):
        return rounded(value, u)
    return f"{rounded(value, u)} ± {rounded(u, u) if math.isfinite(u) else '∞'}"


def percent(probability: float | None) -> str:
    """A probability, which is never rounded to certainty."""
    if probability is None or math.isnan(probability):
        return "-"
    if not 0.0001 <= probability <= 0.9999:
        return "> 99.99%" if probability > 0.5 else "< 0.01%"
    return f"{probability:.2%}"


def with_unit(name: str, unit: str | None) -> str:
    """A heading, such as "Reading (mV)"."""
    return f"{name} ({unit})" if unit else name


def amount(number: str, unit: str | None) -> str:
    """A figure, such as "0.25 mV"."""
    return f"{number} {unit}" if unit else number
