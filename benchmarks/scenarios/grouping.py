"""Normal errors on both axes, for the methods that group or rank the points by their reference."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from benchmarks.scenarios import READINGS, Draw, Scenario

SD_REFERENCE, SD_READING = 0.5, 0.7
RATIO = (SD_READING / SD_REFERENCE) ** 2
SIZES = (15, 50)


def evenly(n: int) -> np.ndarray:
    return np.linspace(0, 100, n)


def two_clumps(n: int) -> np.ndarray:
    return np.r_[np.linspace(0, 15, n // 2), np.linspace(85, 100, n - n // 2)]


def two_far_points(n: int) -> np.ndarray:
    return np.r_[0, np.linspace(35, 65, n - 2), 100]


def at(levels: Callable[[int], np.ndarray]) -> Callable[[np.random.Generator, int], Draw]:
    def draw(rng: np.random.Generator, n: int) -> Draw:
        x, truth = levels(n), rng.uniform(0, 100, READINGS)
        campaign = {
            "reference": rng.normal(x, SD_REFERENCE),
            "reading": rng.normal(2 + 1.1 * x, SD_READING),
        }
        feed = {"reading": rng.normal(2 + 1.1 * truth, SD_READING)}
        return pd.DataFrame(campaign), pd.DataFrame(feed), truth

    return draw


#: Each method on the cloud of points that it is meant for.
CLOUDS = {
    "wald": two_clumps,
    "bartlett": evenly,
    "housner-brennan": evenly,
    "hemelrijk": two_far_points,
}
SCENARIOS = [
    scenario
    for method, cloud in CLOUDS.items()
    for scenario in (
        Scenario(
            f"{method}, ratio given", at(cloud), SIZES, {"method": method, "ratio": RATIO}, quick=15
        ),
        Scenario(f"{method}, no ratio", at(cloud), SIZES, {"method": method}, "at least"),
        Scenario(
            f"{method}, ratio given, inverse",
            at(cloud),
            SIZES,
            {"method": method, "ratio": RATIO, "direction": "inverse"},
        ),
    )
]
