"""One value's uncertainty budget, as ISO/IEC 17025 asks for it: each source, then U and k."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypedDict

import numpy as np
import pandas as pd

from trueup.correction.budget import Part, coverage_factor, effective_dof, summed


class BudgetLine(TypedDict):
    """One source of a value's variance."""

    name: str
    random: bool
    distribution: str
    variance: float
    uncertainty: float
    dof: float
    #: Its share of the whole variance; None if that is zero.
    share: float | None


@dataclass(frozen=True, repr=False)
class Budget:
    """A value, its standard uncertainty `u`, and the sources of that. U = k · u holds `level`."""

    value: float
    u: float
    dof: float
    level: float
    lines: list[BudgetLine]

    @classmethod
    def of(
        cls, value: float, parts: Sequence[Part], level: float, row: int = 0, own: str = ""
    ) -> "Budget":
        """The budget of one `row` of the parts. Sources of the channel `own` need not name it."""
        named: dict[tuple[str, bool], list[Part]] = defaultdict(list)
        for p in parts:
            variance, dof = (float(v[row] if np.ndim(v) else v) for v in (p.variance, p.dof))  # type: ignore[index]
            one = Part(p.name, variance, dof, p.random, p.estimate, distribution=p.distribution)
            named[p.name if p.of == own else p.label, p.random].append(one)
        every = [part for some in named.values() for part in some]
        _, whole, _, _, dof, _, _ = summed(np.array([value]), every, level)[:, 0].tolist()
        lines = []
        for (name, random), some in named.items():
            variance = float(sum(part.variance for part in some))
            with np.errstate(all="ignore"):
                freedom = float(effective_dof(some))
            lines.append(
                BudgetLine(
                    name=name,
                    random=random,
                    distribution=some[0].distribution,
                    variance=variance,
                    uncertainty=variance**0.5,
                    dof=freedom,
                    share=variance / whole if whole else None,
                )
            )
        return cls(float(value), whole**0.5, dof, level, lines)

    @property
    def k(self) -> float:
        """The coverage factor: Student's t on `dof` degrees of freedom."""
        return float(coverage_factor(self.dof, self.level)[0])

    @property
    def U(self) -> float:
        """The expanded uncertainty."""
        return self.k * self.u

    @property
    def sources(self) -> pd.DataFrame:
        """A row for each source, by name."""
        return pd.DataFrame(self.lines).set_index("name")

    def __repr__(self) -> str:
        return (
            f"{self.sources.to_string()}\n{self.value:.6g} ± {self.U:.3g} (u = {self.u:.3g}, "
            f"k = {self.k:.3g}, {100 * self.level:g}%, {self.dof:.3g} degrees of freedom)"
        )
