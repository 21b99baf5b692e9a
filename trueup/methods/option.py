"""How a fit's option is typed, read and described. The command's help needs this: no numpy."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class FitOption:
    #: The value's type in trueup.toml and in Python.
    type: Any
    #: The word that stands for the value in the help; None for a switch.
    metavar: str | None
    help: str
    #: Reads the value from the command line, where that is more than a word or a number.
    parse: Callable[[str], Any] | None = None
    #: Open bounds on a number.
    above: float | None = None
    below: float | None = None


def switch(help: str) -> FitOption:
    return FitOption(bool, None, help)


def numbers(text: str) -> list[float]:
    return [float(part) for part in text.split(",")]


def on_off_or_number(text: str) -> bool | float:
    return text == "on" if text in ("on", "off") else float(text)
