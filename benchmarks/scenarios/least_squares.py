"""An exact reference and normal scatter on the readings."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from benchmarks.scenarios import READINGS, Draw, Scenario

Curve = Callable[[np.ndarray], np.ndarray]


def around(
    curve: Curve, low: float, high: float, sd: Curve, given: str | None = None
) -> Callable[[np.random.Generator, int], Draw]:
    """Evenly spaced standards. `given` names the column in which the campaign tells its scatter."""

    def draw(rng: np.random.Generator, n: int) -> Draw:
        x, truth = np.linspace(low, high, n), rng.uniform(low, high, READINGS)
        campaign = {"reference": x, "reading": rng.normal(curve(x), sd(x))}
        if given:
            campaign[given] = sd(x) if given == "u_reading" else 7 / sd(x) ** 2
        feed = {"reading": rng.normal(curve(truth), sd(truth))}
        return pd.DataFrame(campaign), pd.DataFrame(feed), truth

    return draw


def co_location(rng: np.random.Generator, n: int) -> Draw:
    """Field readings distributed like the campaign's, as the inverse direction assumes."""
    truth, rh = rng.normal(30, 8, n + READINGS), rng.uniform(30, 90, n + READINGS)
    rows = pd.DataFrame({"reading": rng.normal(2 + 1.3 * truth + 0.1 * rh, 2), "rh": rh})
    return rows[:n].assign(reference=truth[:n]), rows[n:], truth[n:]


def line(x: np.ndarray) -> np.ndarray:
    return 2 + 1.1 * x


def cubic(x: np.ndarray) -> np.ndarray:
    return 1 + 0.9 * x + 2e-3 * x**2 + 3e-5 * x**3


def schmidt(x: np.ndarray) -> np.ndarray:
    return -0.00264 + 0.000575 * np.sqrt(x) + 0.999988 * x


def growing(x: np.ndarray) -> np.ndarray:
    return 0.1 + 0.02 * x


SIZES = (6, 12, 50)
SCENARIOS = [
    Scenario("least-squares, line", around(line, 0, 100, lambda x: 1.0), SIZES, quick=6),
    Scenario(
        "least-squares, cubic",
        around(cubic, 0, 100, lambda x: 0.5),
        SIZES,
        {"model": "poly:3"},
        quick=6,
        quick_campaigns=1000,
    ),
    Scenario(
        "least-squares, Schmidt's model",
        around(schmidt, 20, 600, lambda x: 0.0008),
        SIZES,
        {"model": "b0 + b1*sqrt(x) + b2*x"},
        quick=12,
    ),
    Scenario("least-squares, weak slope", around(line, 0, 100, lambda x: 12.0), SIZES),
    Scenario("least-squares, u_reading", around(line, 0, 100, growing, "u_reading"), SIZES),
    Scenario("least-squares, weights", around(line, 0, 100, growing, "weight"), SIZES, quick=12),
    Scenario(
        "least-squares, inverse with a covariate",
        co_location,
        SIZES,
        {"model": "b0 + b1*x + b2*rh", "direction": "inverse"},
        quick=12,
    ),
]
