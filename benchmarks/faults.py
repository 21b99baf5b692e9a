"""Simulated channels whose every value is sound, and faults to put into any record."""

import numpy as np
from scipy.signal import lfilter

STEP = 900_000_000  # 15 minutes
DAY = 96
FAULTS = ("stuck", "offset", "code", "spikes", "zero")


def channels(rng: np.random.Generator, days: int = 240) -> dict[str, np.ndarray]:
    """Values every 15 minutes, rounded as a logger would."""
    n = days * DAY
    day = np.arange(n) / DAY
    season, daily = -np.cos(2 * np.pi * day / 365), np.sin(2 * np.pi * day)

    def wander(span: float) -> np.ndarray:
        keep = np.exp(-1 / (span * DAY))
        return lfilter([np.sqrt(1 - keep**2)], [1, -keep], rng.normal(size=n))

    def storms(every: float, decay: float) -> np.ndarray:
        onsets = (rng.random(n) < 1 / (every * DAY)) * rng.lognormal(0, 1, n)
        return lfilter([0.4], [1, -0.6], lfilter([1], [1, -np.exp(-1 / (decay * DAY))], onsets))

    def noise(sd: float) -> np.ndarray:
        return rng.normal(0, sd, n)

    warmth = 7 + 8 * season + (1.5 + season) * daily + wander(4)
    melt = np.exp(-(((day - 0.6 * days) / (0.06 * days)) ** 2))
    dilution = 1 + 0.05 * storms(15, 1)
    return {
        "freezing water": (np.maximum(warmth, 0) + noise(0.003)).round(2),
        "coarse pH": (8.2 + 0.1 * season + 0.05 * (1 + season) * daily + 0.1 * wander(9)).round(1),
        "conductance": ((400 - 120 * melt + 8 * wander(5)) / dilution + noise(1)).round(1),
        "turbidity": ((2 + 60 * storms(10, 0.4)) * np.exp(0.3 * wander(3) + noise(0.1))).round(2),
        "stage": (30 + 50 * melt + 8 * storms(12, 2) + noise(0.03)).round(1),
        "sunlight": (np.maximum(daily, 0) * (600 + 250 * season) / (1 + wander(0.2) ** 2)).round(),
        "dry stream": np.maximum(5 * storms(25, 3) * np.exp(noise(0.02)) - 0.3, 0).round(2),
        "humidity": np.minimum(75 - 20 * daily + 12 * wander(2) + noise(1), 100).round(),
    }


def inject(x: np.ndarray, fault: str, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """The record with faults of one kind, and where they are.

    Spikes are 0.5% of the readings. The others are three stretches of 1% to 4% each, and codes
    are scattered over another 2%. Offsets and spikes are 4 to 8 standard deviations.
    """
    dirty, where, n, sd = x.copy(), np.zeros(len(x), bool), len(x), x.std()
    if fault == "spikes":
        where = rng.random(n) < 0.005
        dirty[where] += sd * rng.uniform(4, 8, where.sum()) * rng.choice([-1, 1], where.sum())
        return dirty, where
    for third in range(3):
        first = int(n * (third + rng.uniform(0.05, 0.8)) / 3)
        stretch = slice(first, first + int(n * rng.uniform(0.01, 0.04)))
        where[stretch] = True
        offset = sd * rng.uniform(4, 8) * rng.choice([-1, 1])
        wrong = {"stuck": x[first - 1], "offset": x[stretch] + offset, "code": -9999, "zero": 0}
        dirty[stretch] = wrong[fault]
    if fault == "code":
        scattered = rng.random(n) < 0.02
        dirty[scattered], where = 7999, where | scattered
    return dirty, where
