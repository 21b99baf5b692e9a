"""How far one reading scatters, as estimated or as stated: the source of the random variance."""

import re
from dataclasses import dataclass, replace

import numpy as np

from trueup.errors import InputError
from trueup.models.model import Array

_MAX_KNOTS = 64
_NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:e[+-]?\d+)?"
_PART = re.compile(rf"({_NUMBER})(%(?:of(?:the)?(?:reading|value|reference))?)?")
_SUM = re.compile(rf"(?P<a>{_PART.pattern})(?:\+(?P<b>{_PART.pattern}))?")


@dataclass(frozen=True)
class Scatter:
    """The standard deviation of one reading, in the reading's unit, along the model's x."""

    #: Ascending x, with the standard deviation at each. One knot means constant scatter.
    levels: tuple[float, ...]
    sds: tuple[float, ...]
    #: Degrees of freedom of the estimate; infinite where the scatter was stated.
    dof: float = np.inf
    #: The scatter and the parameters' covariance rest on one σ̂, so they count as one term.
    pooled: bool = False
    #: The variance of a reading of weight 1; None where a feed's weights have no known scale.
    unit_variance: float | None = None
    #: A further variance, in the response's unit, that no repeat or better reading removes.
    unexplained: float = 0.0
    #: Inverse direction: `sds` are the residuals', in the reference's unit, and the reading's own
    #: share of them is not known.
    lumped: bool = False
    #: With one knot, the standard deviation grows by this much for each unit of the reading's
    #: size above `origin`.
    relative: float = 0.0
    origin: float = 0.0
    #: Where the campaign's points are means: of how many readings, and one reading's noise.
    averaged: float = 1.0
    noise: float = 0.0
    #: True where the means' residuals were independent, so that `noise` can be told from the rest.
    noise_apart: bool | None = None
    #: Like `relative`, but a part that adds in quadrature. Only scatter "both" has it.
    quadrature: float | None = None
    #: A `lumped` scatter of one reading shrinks in a mean of up to so many, as the campaign's were.
    repeats: float | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "dof", float(self.dof))  # a count is written as 5.0

    @classmethod
    def constant(cls, sd: float, dof: float = np.inf, pooled: bool = False) -> "Scatter":
        return cls((0.0,), (float(sd),), dof, pooled, float(sd) ** 2)

    @classmethod
    def through(cls, x: Array, sd: Array, dof: float = np.inf, pooled: bool = False) -> "Scatter":
        """Model the scatter from each campaign point's own standard deviation."""
        if np.ptp(sd) == 0:
            return cls((0.0,), (float(sd[0]),), dof, pooled)
        levels, group = np.unique(x, return_inverse=True)
        sds = np.sqrt(np.bincount(group, sd**2) / np.bincount(group))
        steps = np.diff(sds)
        ways = np.sign(steps[np.abs(steps) > 1e-9 * sds.max()])
        if np.count_nonzero(np.diff(ways)) <= 1:
            # The values follow the level, as a specification's do: keep their shape.
            keep = np.unique(np.linspace(0, len(levels) - 1, _MAX_KNOTS).round().astype(int))
            levels, sds = levels[keep], sds[keep]
        else:
            # They jump about, so neighbours are averaged and only the trend is kept.
            group = group * int(np.clip(len(levels) // 4, 1, 12)) // len(levels)
            count = np.bincount(group)
            levels, sds = np.bincount(group, x) / count, np.sqrt(np.bincount(group, sd**2) / count)
        return cls(tuple(levels.tolist()), tuple(sds.tolist()), dof, pooled)

    @property
    def even(self) -> bool:
        """Whether it is the same all along the range."""
        return len(self.sds) == 1 and not (self.relative or self.quadrature)

    @property
    def peaked(self) -> bool:
        """Whether it is scatter "both" at its likeliest shape, in place of the average over shapes.

        Its intervals near zero are too narrow, so the campaign is worth fitting again.
        """
        # A stated "0.1 + 2%" has no origin, and is estimated only in what it leaves unexplained.
        estimated = self.dof < np.inf and not self.unexplained
        both = self.origin > 0 or (estimated and self.relative > 0 and self.sds[0] > 0)
        return both and self.quadrature is None

    def scaled(self, factor: float) -> "Scatter":
        """The same scatter with `factor` times the variance."""
        root = float(np.sqrt(factor))
        return replace(
            self,
            sds=tuple(root * sd for sd in self.sds),
            relative=root * self.relative,
            quadrature=self.quadrature and root * self.quadrature,
            unit_variance=self.unit_variance and float(factor * self.unit_variance),
            unexplained=float(factor * self.unexplained),
        )

    def variance(self, x: Array, reading: Array) -> Array | float:
        """The variance of one reading of this size, taken at this x."""
        if self.even:
            return self.sds[0] ** 2
        if len(self.sds) == 1:
            size = np.maximum(np.abs(reading) - self.origin, 0)
            return (self.sds[0] + self.relative * size) ** 2 + ((self.quadrature or 0) * size) ** 2
        sd = np.interp(x, self.levels, self.sds)
        # Beyond the knots a rising trend goes on and a falling one stops, which errs wide.
        middle = len(self.sds) // 2
        for end, inner in ((0, middle), (-1, middle - 1)):
            rise = max(self.sds[end] - self.sds[inner], 0.0)
            beyond = (x - self.levels[end]) / (self.levels[end] - self.levels[inner])
            sd += rise * np.maximum(beyond, 0.0)
        return sd**2


@dataclass(frozen=True)
class Stated:
    """A standard uncertainty as data sheets state it: `constant` + `relative` · |value|."""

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
