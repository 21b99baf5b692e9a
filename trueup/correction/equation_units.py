"""The unit of a formula's result, and the conversions that its sums and ratios need."""

from collections.abc import Mapping
from typing import NamedTuple

from trueup.correction.units import agree, conversion
from trueup.errors import InputError
from trueup.models.formula import Expression, combine, names


class Typed(NamedTuple):
    """An expression with its unit."""

    expression: Expression
    #: The power of each unit. It is empty for a pure number, and None if it is not known.
    powers: Mapping[str, float] | None
    #: False if it holds a number of no stated unit, which may be the user's own conversion.
    certain: bool = True
    #: Whether it is one channel's value, and so a point on its scale and not a difference.
    measured: bool = False

    @classmethod
    def named(cls, name: str, unit: str | None, measured: bool) -> "Typed":
        """An input. With no unit, a channel's is unknown, and any other is a pure number."""
        if unit:
            return cls(name, {unit: 1.0}, True, measured)
        return cls(name, None if measured else {}, False)

    @property
    def unit(self) -> str | None:
        """The unit as text, such as mg/L or (mg/L)·mL/g."""
        powers = self.powers or {}
        if [*powers.values()] == [1]:
            return next(iter(powers))

        def factor(unit: str, power: float) -> str:
            text = unit if unit.replace("°", "").isalpha() else f"({unit})"
            return text if power == 1 else f"{text}^{power:g}"

        above = "·".join(factor(unit, p) for unit, p in powers.items() if p > 0) or "1"
        below = "".join(f"/{factor(unit, -p)}" for unit, p in powers.items() if p < 0)
        return above + below if powers else None


def with_units(expression: Expression, inputs: Mapping[str, Typed], notices: list[str]) -> Typed:
    """The expression with its conversions written in, each of which is added to `notices`."""
    if not isinstance(expression, tuple):
        if isinstance(expression, str):
            return inputs[expression]
        return Typed(expression, {}, expression == 0)  # a minus sign is 0 − x
    op, a, *rest = expression[0], *(with_units(e, inputs, notices) for e in expression[1:])
    for each in [a] if op == "**" or not rest else rest if op == "/" else []:
        if each.measured and op != "abs" and (conversion(each.unit or "", "K") or (1, 0))[1]:
            notices.append(
                f"{each.expression} is used as it stands, in {each.unit}. If the formula needs an "
                f"absolute temperature, write --input '{each.expression}=INSTRUMENT in K'."
            )
    if not rest:
        power = {"abs": 1.0, "sqrt": 0.5}.get(op, 0.0)
        return Typed((op, a.expression), _raised(a.powers, power), a.certain)
    b = rest[0]
    if op == "**":
        known = isinstance(b.expression, float)
        powers = _raised(a.powers, b.expression) if known else None if a.powers else a.powers  # type: ignore[arg-type]
        return Typed((op, a.expression, b.expression), powers, a.certain)
    if a.unit and b.unit and not agree(a.unit, b.unit):
        b = _converted(op, a, b, notices)
    if op in "+-":
        powers = None if None in (a.powers, b.powers) else a.powers or b.powers
    else:
        powers = _product(a.powers, _raised(b.powers, 1.0 if op == "*" else -1.0))
    return Typed((op, a.expression, b.expression), powers, a.certain and b.certain)


def _converted(op: str, a: Typed, b: Typed, notices: list[str]) -> Typed:
    """`b` in the unit of `a`, if a sum or a ratio needs that and there is one way to do it."""
    first, second = (", ".join(names(each.expression)) for each in (a, b))
    found = conversion(b.unit or "", a.unit or "")
    if op == "*" or (op == "/" and found is None):
        return b
    if found is None:
        raise InputError(
            f"The formula adds or subtracts {a.unit} ({first}) and {b.unit} ({second}), which "
            "trueup cannot convert into each other. Check the formula and the inputs' units."
        )
    gain, offset = found
    if not (a.certain and b.certain) or (offset and not (a.measured and b.measured and op != "/")):
        raise InputError(
            f"The formula joins {a.unit} ({first}) and {b.unit} ({second}), and does not show how "
            "to convert them. Give the inputs in one unit, and write no conversion yourself. "
            f"A channel is converted by --input 'NAME=INSTRUMENT in {a.unit}'."
        )
    notices.append(f"{second} was converted from {b.unit} to {a.unit}, the unit of {first}.")
    return b._replace(expression=combine("+", ("*", gain, b.expression), offset), powers=a.powers)


def _raised(powers: Mapping[str, float] | None, power: float) -> Mapping[str, float] | None:
    return powers and {unit: own * power for unit, own in powers.items() if power}


def _product(
    a: Mapping[str, float] | None, b: Mapping[str, float] | None
) -> Mapping[str, float] | None:
    if a is None or b is None:
        return None
    powers = dict(a)
    for unit, power in b.items():
        same = next((each for each in powers if agree(each, unit)), unit)
        powers[same] = powers.get(same, 0.0) + power
    return {unit: power for unit, power in powers.items() if power}
