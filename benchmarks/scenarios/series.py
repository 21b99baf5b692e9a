"""Series with their own shift and tilt; every field reading comes from a new one."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from benchmarks.scenarios import READINGS, Draw, Scenario
from benchmarks.scenarios.least_squares import Curve, growing, line

POINTS = 10


def in_series(
    shift: float, tilt: float, curve: Curve = line, stated: bool = False, unequal: float = 0.0
) -> Callable[[np.random.Generator, int], Draw]:
    """The size is the number of series. `unequal` is the spread of their scales' logarithm."""

    def draw(rng: np.random.Generator, k: int) -> Draw:
        def read(x: np.ndarray, series: np.ndarray) -> np.ndarray:
            a, b, c = rng.normal(size=(3, series.max() + 1))[:, series]
            error = (
                shift * a + tilt * b * (x - 50) + rng.normal(0, growing(x) if stated else 1 + 0 * x)
            )
            return curve(x) + np.exp(unequal * c) * error

        x, series = np.tile(np.linspace(0, 100, POINTS), k), np.repeat(np.arange(k), POINTS)
        campaign = {"reference": x, "reading": read(x, series), "series": series}
        if stated:
            campaign["u_reading"] = growing(x)
        truth = rng.uniform(0, 100, READINGS)
        feed = {"reading": read(truth, np.arange(READINGS))}
        return pd.DataFrame(campaign), pd.DataFrame(feed), truth

    return draw


def growing_in_series(
    floor: float, shift: float, field: tuple[float, float] = (5, 100)
) -> Callable[[np.random.Generator, int], Draw]:
    """The scatter is `floor` plus 3% of the reading, and field values lie within `field`."""

    def draw(rng: np.random.Generator, k: int) -> Draw:
        def read(x: np.ndarray, series: np.ndarray) -> np.ndarray:
            a, b = rng.normal(size=(2, series.max() + 1))[:, series]
            level = line(x) + shift * (a + (x - 52.5) * b / 100)
            return rng.normal(level, floor + 0.03 * np.abs(level))

        x, series = np.tile(np.linspace(5, 100, POINTS), k), np.repeat(np.arange(k), POINTS)
        campaign = {"reference": x, "reading": read(x, series), "series": series}
        truth = rng.uniform(*field, READINGS)
        feed = {"reading": read(truth, np.arange(READINGS))}
        return pd.DataFrame(campaign), pd.DataFrame(feed), truth

    return draw


def saturating(x: np.ndarray) -> np.ndarray:
    return 300 * (1 - np.exp(-x / 120))


SIZES, SERIES = (4, 10), {"method": "series"}
EACH = SERIES | {"shift": "each", "tilt": "each", "per_series": True}
PROPORTIONAL, BOTH = (SERIES | {"scatter": kind} for kind in ("proportional", "both"))
LOW_END, TOP = growing_in_series(0.2, 0.1, (5, 10)), growing_in_series(0.2, 0.5, (90, 100))
SCENARIOS = [
    Scenario(
        "series, shift and tilt", in_series(2, 0.04), SIZES, SERIES, quick=10, quick_campaigns=200
    ),
    Scenario("series, the same by least-squares", in_series(2, 0.04), SIZES, target="none"),
    Scenario("series, large shift", in_series(5, 0), SIZES, SERIES),
    Scenario("series, small shift and tilt", in_series(0.7, 0.01), SIZES, SERIES),
    Scenario("series, no shift or tilt", in_series(0, 0), SIZES, SERIES),
    Scenario("series, u_reading", in_series(2, 0.04, stated=True), SIZES, SERIES),
    Scenario(
        "series, scatter per series",
        in_series(2, 0.04, unequal=0.3),
        SIZES,
        SERIES | {"per_series": True},
    ),
    Scenario("series, own variances", in_series(2, 0.04, unequal=0.5), SIZES, EACH, "at least"),
    Scenario("series, scatter proportional", growing_in_series(0, 0.5), SIZES, PROPORTIONAL),
    Scenario("series, scatter both", growing_in_series(0.2, 0.5), SIZES, BOTH),
    Scenario("series, scatter both, low end", LOW_END, SIZES, BOTH, "at least"),
    Scenario("series, scatter both, top", TOP, SIZES, BOTH, "at least"),
    Scenario("series, growth ignored, top", TOP, SIZES, SERIES, "none"),
    Scenario(
        "series, nonlinear",
        in_series(2, 0.04, saturating),
        SIZES,
        SERIES | {"model": "a*(1 - exp(-x/b))", "start": {"a": 250, "b": 100}},
    ),
]
