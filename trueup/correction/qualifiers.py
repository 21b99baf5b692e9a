"""The words that follow a stated uncertainty, as in "0.005, rectangular, dof=9"."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from trueup.errors import InputError

#: What the size is divided by. For all but the first, the size is a half-width.
DIVISORS = {"normal": 1.0, "rectangular": 3**0.5, "triangular": 6**0.5, "u-shaped": 2**0.5}
SPELLINGS = {"uniform": "rectangular", "arcsine": "u-shaped", "systematic": "shared"}


class Qualifiers(NamedTuple):
    distribution: str
    #: The size over this is the standard uncertainty.
    divisor: float
    dof: float
    random: bool

    @classmethod
    def parse(cls, words: Iterable[str], told: str, natures: tuple[str, ...]) -> "Qualifiers":
        """The words may be in any order. `natures` are those allowed of shared and random."""
        said = {}
        for word in (each.strip().lower() for each in words):
            key, is_number, number = (piece.strip() for piece in word.partition("="))
            word = SPELLINGS.get(word, word)
            if not (is_number and key in ("k", "dof")):
                key = "distribution" if word in DIVISORS else "nature"
            if key in said or (key == "nature" and word not in natures):
                raise InputError(
                    f"{told}: {word!r} does not belong. After the size come, each at most once: "
                    f"{', '.join(DIVISORS)}; {' or '.join(natures)}; k=NUMBER; dof=NUMBER."
                )
            said[key] = number or word
        distribution = said.get("distribution", "normal")
        if "k" in said and distribution != "normal":
            raise InputError(f"{told}: a {distribution} error's size is its half-width. Drop k.")
        divisor = DIVISORS[distribution] * positive(said.get("k", 1), f"k of {told}")
        dof = positive(said.get("dof", np.inf), f"dof of {told}", infinite=True)
        return cls(distribution, divisor, dof, said.get("nature") == "random")


def positive(given: Any, name: str, infinite: bool = False) -> float:
    try:
        if (number := float(given)) > 0 and (infinite or number < np.inf):
            return number
    except (TypeError, ValueError):
        pass
    raise InputError(f"{name} is {given!r}. Give a number above zero.")
