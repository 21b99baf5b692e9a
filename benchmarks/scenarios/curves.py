"""Curves that are not linear in their parameters, and a certificate's table."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from benchmarks.scenarios import READINGS, Draw, Scenario
from benchmarks.scenarios.least_squares import around


def logistic(x: np.ndarray) -> np.ndarray:
    return 2.1 + (0.1 - 2.1) / (1 + (x / 10) ** 1.3)


def assay(low: float, high: float) -> Callable[[np.random.Generator, int], Draw]:
    """A dilution series from 0.1 to 1,000 in duplicate, and samples from `low` to `high`."""

    def draw(rng: np.random.Generator, n: int) -> Draw:
        x = np.repeat(np.geomspace(0.1, 1000, n // 2), 2)
        truth = np.exp(rng.uniform(np.log(low), np.log(high), READINGS))
        campaign = {"reference": x, "reading": rng.normal(logistic(x), 0.03)}
        feed = {"reading": rng.normal(logistic(truth), 0.03)}
        return pd.DataFrame(campaign), pd.DataFrame(feed), truth

    return draw


def saturating(x: np.ndarray) -> np.ndarray:
    return 10 - 9 * np.exp(-x / 50)


SIZES = (12, 24)
SCENARIOS = [
    Scenario(
        "logistic4", assay(1, 100), SIZES, {"model": "logistic4"}, quick=24, quick_campaigns=80
    ),
    Scenario("logistic4, out to the asymptotes", assay(0.1, 1000), SIZES, {"model": "logistic4"}),
    Scenario(
        "exponential", around(saturating, 0, 100, lambda x: 0.05), SIZES, {"model": "exponential"}
    ),
    Scenario(
        "table, u_reading",
        around(lambda x: 1 + 1.1 * x, 0, 100, lambda x: 0.3, "u_reading"),
        (6,),
        {"model": "table"},
    ),
]
