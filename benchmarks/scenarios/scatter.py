"""Scatter that grows or follows itself, a reference standard's own error, and `auto`."""

import numpy as np
import pandas as pd
from scipy.signal import lfilter

from benchmarks.scenarios import READINGS, Draw, Scenario
from benchmarks.scenarios.curves import assay
from benchmarks.scenarios.least_squares import around, cubic, growing, line
from benchmarks.scenarios.series import in_series


def wandering(rng: np.random.Generator, n: int, rho: float, sd: float) -> np.ndarray:
    """A stationary AR(1) series."""
    return lfilter([sd * np.sqrt(1 - rho**2)], [1, -rho], rng.normal(size=n + 200))[200:]


def hourly(rng: np.random.Generator, n: int) -> Draw:
    """A co-location whose level and errors both change slowly. The truth is for a mean of many."""
    x, truth = 50 + wandering(rng, n, 0.9, 15), rng.uniform(30, 70, READINGS)
    times = pd.date_range("2026-01-01", periods=n, freq="h", tz="UTC")
    campaign = {"timestamp": times, "reference": x, "reading": line(x) + wandering(rng, n, 0.8, 2)}
    feed = {"reading": rng.normal(line(truth), 0.002), "n_readings": 10**6}
    return pd.DataFrame(campaign), pd.DataFrame(feed), truth


def faulty_standard(rng: np.random.Generator, n: int) -> Draw:
    campaign, feed, truth = around(line, 0, 100, lambda x: 0.5)(rng, n)
    campaign["reference"] += rng.normal() * (0.2 + 0.01 * campaign["reference"])
    return campaign, feed, truth


PROPORTIONAL = around(line, 1, 100, lambda x: 0.03 * line(x))
BOTH = around(line, 0, 100, lambda x: growing(line(x)))
AUTO = {"method": "auto", "model": "auto"}
SIZES = (15, 50)
SCENARIOS = [
    Scenario("scatter proportional", PROPORTIONAL, SIZES, {"scatter": "proportional"}, quick=15),
    Scenario("scatter both", BOTH, SIZES, {"scatter": "both"}),
    Scenario("scatter stated as 0.1 + 2%", BOTH, SIZES, {"u_reading": "0.1 + 2%"}),
    Scenario("u_common", faulty_standard, SIZES, {"u_common": "0.2 + 1%"}),
    Scenario("autocorrelated, mean of many", hourly, (720,), {"autocorrelated": True}),
    Scenario("autocorrelated, too short (warns)", hourly, (168,), {"autocorrelated": True}, "none"),
    Scenario("autocorrelation ignored, mean of many", hourly, (168, 720), target="none"),
    Scenario("auto, line", around(line, 0, 100, lambda x: 1.0), SIZES, AUTO),
    Scenario("auto, cubic", around(cubic, 0, 100, lambda x: 0.5), SIZES, AUTO),
    Scenario("auto, logistic", assay(1, 100), (12, 24), AUTO),
    Scenario("auto, series", in_series(2, 0.04), (4, 10), AUTO),
    Scenario("auto, proportional scatter", PROPORTIONAL, SIZES, AUTO),
]
