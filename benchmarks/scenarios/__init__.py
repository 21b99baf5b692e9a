"""Simulations with a known truth, on which the coverage of intervals is counted.

Each module here has a list `SCENARIOS`; the coverage command and the tests find them all.
"""

import pkgutil
import zlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from importlib import import_module
from typing import Any

import numpy as np
import pandas as pd

from trueup import Calibration, FitError
from trueup.fitting.channel import fit_checked

LOW, HIGH = 0.935, 0.965
#: Field readings corrected with each simulated campaign.
READINGS = 60

#: A campaign, a feed, and the true value for each row of the corrected feed.
Draw = tuple[pd.DataFrame, pd.DataFrame, np.ndarray]


@dataclass(frozen=True)
class Scenario:
    name: str
    draw: Callable[[np.random.Generator, int], Draw]
    sizes: tuple[int, ...]
    #: The arguments of `trueup.fit`.
    options: Mapping[str, Any] = field(default_factory=dict)
    #: "exact": 93.5% to 96.5%. "at least": may cover more. "none": shown for comparison.
    target: str = "exact"
    #: The size at which the tests run a quick slice, with `quick_campaigns`; None for no test.
    quick: int | None = None
    quick_campaigns: int = 300

    def fit(self, campaign: pd.DataFrame) -> Calibration:
        rows = campaign.assign(input_row=np.arange(1, len(campaign) + 1))
        return fit_checked(rows, **self.options)


@dataclass(frozen=True)
class Coverage:
    #: Of readings that were given a value, the share whose interval holds the truth.
    share: float
    standard_error: float
    #: The shares of campaigns that were refused, and of readings that were given no value.
    refused: float
    no_value: float

    def meets(self, target: str) -> bool:
        return target == "none" or LOW <= self.share <= (HIGH if target == "exact" else 1)


def measure(scenario: Scenario, size: int, campaigns: int) -> Coverage:
    rng = np.random.default_rng(zlib.crc32(f"{scenario.name} {size}".encode()))
    counts = []
    for _ in range(campaigns):
        campaign, feed, truth = scenario.draw(rng, size)
        try:
            out = scenario.fit(campaign).correct(feed)
        except FitError:
            continue
        lower, upper = out["lower"].to_numpy(), out["upper"].to_numpy()
        counts.append(
            (np.sum((lower <= truth) & (truth <= upper)), np.sum(lower == lower), len(out))
        )
    covered, valued, rows = np.array(counts, float).T
    share = covered.sum() / valued.sum()
    error = np.sqrt(np.sum((covered - share * valued) ** 2)) / valued.sum()
    return Coverage(share, error, 1 - len(counts) / campaigns, 1 - valued.sum() / rows.sum())


def every_scenario() -> list[Scenario]:
    modules = (import_module(f"{__name__}.{m.name}") for m in pkgutil.iter_modules(__path__))
    return [scenario for module in modules for scenario in module.SCENARIOS]
