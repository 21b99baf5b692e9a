"""An uncertainty as data sheets state it: so much, plus so many per cent of the value."""

import re
from dataclasses import dataclass

import numpy as np

from trueup.errors import InputError
from trueup.models.model import Array

_NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:e[+-]?\d+)?"
_PART = re.compile(rf"({_NUMBER})(%(?:of(?:the)?(?:reading|value|reference))?)?")
_SUM = re.compile(rf"(?P<a>{_PART.pattern})(?:\+(?P<b>{_PART.pattern}))?")


@dataclass(frozen=True)
class Stated:
    """The standard uncertainty `constant` + `relative` · |value|."""

    constant: float
    relative: float

    @classmethod
    def parse(cls, given: float | str, name: str) -> "Stated":
        """Read 0.1, "2%" or "0.1 + 2% of reading". `name` is the option's, for the message."""
        constant = relative = 0.0
        if whole := _SUM.fullmatch("".join(str(given).lower().split())):
            for number, percent in _PART.findall(f"{whole['a']} {whole['b'] or ''}"):
                relative += float(number) / 100 if percent else 0.0
                constant += 0.0 if percent else float(number)
        if not 0 < constant + relative < np.inf:
            raise InputError(
                f"{name} is {given!r}. Give a positive standard uncertainty, such as 0.1, '2%' "
                "or '0.1 + 2%'."
            )
        return cls(constant, relative)

    def at(self, values: Array) -> Array:
        return self.constant + self.relative * np.abs(values)
