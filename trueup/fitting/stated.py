"""The errors that a user states, because no campaign can show them: standards and components."""

import re
from collections.abc import Iterator, MutableMapping, Sequence
from dataclasses import asdict, dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np

from trueup.correction.budget import FINER, PULL
from trueup.correction.calibration import Calibration
from trueup.correction.canonical import filled
from trueup.correction.qualifiers import Qualifiers, positive
from trueup.correction.standard import Standard
from trueup.correction.units import between
from trueup.errors import InputError
from trueup.methods.fit import Term
from trueup.methods.scatter import Stated

RESOLUTION = "resolution"
#: The names of trueup's own lines in a budget.
_TAKEN = re.compile(rf"scatter|calibration|{RESOLUTION}|{FINER}|{PULL}|(u_|series |standard ).*")


@dataclass(frozen=True)
class StatedErrors:
    """The options of a fit, or of a certificate, that add sources to its budget."""

    u_common: Term | None = None
    standards: tuple[Standard, ...] = ()
    components: tuple[Term, ...] = ()
    #: The display's step, in the reading's unit.
    resolution: float | None = None

    @classmethod
    def take(cls, options: MutableMapping[str, Any]) -> "StatedErrors":
        """Remove its options from `options`, and check them."""
        names = ("u_common", "dof_common", "standard", "component", RESOLUTION)
        size, dof, standards, components, step = (options.pop(name, None) for name in names)
        if dof is not None and size is None:
            raise InputError("--dof-common gives the degrees of freedom of --u-common. Give both.")
        common = None
        if size is not None:
            stated = Stated.parse(size, "u_common")
            freedom = np.inf if dof is None else positive(dof, "dof_common", infinite=True)
            common = _of_reference("u_common", stated.constant, stated.relative, freedom)
        for each in _listed(standards):
            if not isinstance(each, Standard):
                raise InputError(f"standard is {each!r}. Give what `store.standard(NAME)` returns.")
        own = sorted(map(_component, _listed(components)), key=lambda term: term.name)
        if twice := [a.name for a, b in pairwise(own) if a.name == b.name]:
            raise InputError(f"There are two components named {twice[0]!r}. Rename one.")
        unique = sorted(set(_listed(standards)), key=lambda each: each.id)
        step = None if step is None else positive(step, RESOLUTION)
        return cls(common, tuple(unique), tuple(own), step)

    @property
    def rounding(self) -> float:
        """The standard uncertainty of a reading's last digit."""
        return (self.resolution or 0.0) / 12**0.5

    def for_recipe(self) -> list[object]:
        """What a recipe hashes of them: the size of `u_common`, and the rest if there is any."""
        common = self.u_common
        size, dof = common and [common.constant, common.gain], common.dof if common else np.inf
        if not (dof < np.inf or self.standards or self.components or self.resolution):
            return [size]
        components = [filled(asdict(term)) for term in self.components]
        return [size, [dof, [each.id for each in self.standards], components, self.resolution]]

    def terms(self, reference_unit: str | None, noise: float = 0.0) -> tuple[Term, ...]:
        """`noise` is a reading's scatter. If that stirs the last digit, rounding is random."""
        return tuple(self._terms(reference_unit, noise))

    def added_to(self, calibration: Calibration) -> Calibration:
        """The calibration, with these errors as terms of its fit."""
        fit = calibration.fit
        noise = 0.0 if fit.scatter.lumped else min(fit.scatter.sds)
        fit = replace(fit, terms=(*fit.terms, *self.terms(calibration.reference_unit, noise)))
        transform = replace(calibration.transform, fit=fit)
        return replace(calibration, transform=transform, standards=self.standards or None)

    def _terms(self, reference_unit: str | None, noise: float) -> Iterator[Term]:
        if self.u_common:
            yield self.u_common
        for each in self.standards:
            found = between(each.unit, reference_unit)
            if found is None or (found[1] and each.relative):
                raise InputError(
                    f"The uncertainty of standard {each.name!r} is in {each.unit}, which cannot be "
                    f"converted to the reference's {reference_unit}. Check the standard's name."
                )
            size = found[0] * each.constant, each.relative
            yield replace(_of_reference(f"standard {each.name}", *size, each.dof), source=each.id)
        yield from self.components
        if self.resolution:
            nature = "random" if noise >= self.resolution / 2 else "steady"
            yield Term(
                RESOLUTION,
                self.rounding,
                of_reading=True,
                nature=nature,
                distribution="rectangular",
            )


def _of_reference(name: str, constant: float, gain: float, dof: float) -> Term:
    return Term(name, constant, gain, of_reference=True, dof=dof, signed=bool(gain) or None)


def _listed(given: Any) -> Sequence[Any]:
    return [] if given is None else given if isinstance(given, list | tuple) else [given]


def _component(text: object) -> Term:
    """Read "linearity=0.005,rectangular,shared". After the size, the words may be in any order."""
    name, _, rest = (piece.strip() for piece in str(text).partition("="))
    size, *words = (word.strip().lower() for word in re.split("[,:]", rest))
    told = f"component {text!r}"
    if not (isinstance(text, str) and name and size and name.isprintable()):
        raise InputError(f"{told}: write NAME=SIZE, as in 'linearity=0.005,rectangular,shared'.")
    if _TAKEN.fullmatch(name) or name == "drift":
        raise InputError(f"{told}: trueup has a line named {name!r} of its own. Rename it.")
    stated = Stated.parse(size.removeprefix("±"), f"The size of {told}")
    distribution, divisor, dof, random = Qualifiers.parse(words, told, ("shared", "random"))
    term = _of_reference(name, stated.constant / divisor, stated.relative / divisor, dof)
    return replace(term, nature="random" if random else None, distribution=distribution)
