"""The outcome of one test of the residuals, and the statistics that the tests share."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from trueup.diagnostics.residuals import Residuals

#: The most rows that a report or a warning lists.
LISTED = 20


@dataclass(frozen=True)
class Finding:
    p_value: float
    figures: dict[str, Any]
    #: The defect is large enough to matter; in a big campaign any trifle is significant.
    material: bool
    #: Twice the log-likelihood gained by allowing for the defect, less a charge for its freedom.
    gain: float
    #: The warning, and the residuals with the defect allowed for. Few findings need either.
    advice: Callable[[], str]
    without: Callable[[], Residuals]


def skipped(why: str) -> dict[str, Any]:
    """The report of a check that could not be made."""
    return {"warned": False, "skipped": why}


@dataclass(frozen=True)
class Extension:
    """The F test of a model against itself with further terms."""

    p_value: float
    gain: float
    #: The root mean square of what the terms explain, in residual standard deviations.
    effect: float

    @classmethod
    def of(cls, residuals: Residuals, rss: float, dof: int) -> "Extension":
        """`rss` and `dof` are those of the extended model."""
        added, rss = residuals.dof - dof, max(rss, 1e-15 * residuals.rss)
        f = max(residuals.rss - rss, 0.0) / added / (rss / dof)
        gain = residuals.dof * np.log(residuals.rss / residuals.dof / (rss / dof)) - added
        effect = np.sqrt(max(f - 1, 0.0) * added / len(residuals))
        return cls(float(special.fdtrc(added, dof, f)), float(gain), float(effect))


def strongest(tests: Sequence[Extension]) -> tuple[int, float]:
    """Which of several tests of one defect says most, and their joint p-value (Bonferroni)."""
    best = min(range(len(tests)), key=lambda i: (tests[i].p_value, -tests[i].gain))
    return best, min(tests[best].p_value * len(tests), 1.0)


def ratio_tails(value: float, trace: float, trace_2: float, dof: int) -> tuple[float, float]:
    """The chances that w'Aw / w'w is below and above `value`, for A with eigenvalues in [0, 1].

    The law is the beta with the ratio's exact mean and variance, as Durbin and Watson proposed.
    `trace` and `trace_2` are those of MA and (MA)², where M projects on to the residuals.
    """
    mean = trace / dof
    variance = 2 * (dof * trace_2 - trace**2) / (dof**2 * (dof + 2))
    if not 1e-14 < variance < mean * (1 - mean):
        return 1.0, 1.0
    k, value = mean * (1 - mean) / variance - 1, min(max(value, 0.0), 1.0)
    a, b = mean * k, (1 - mean) * k
    return float(special.betainc(a, b, value)), float(special.betainc(b, a, 1 - value))
