"""Coverage of daily means, and of readings from an instrument that drifts as a random walk.

python -m benchmarks.sharing [--trials N]
"""

import argparse
from collections.abc import Callable

import numpy as np
import pandas as pd

from benchmarks.scenarios.scatter import wandering
from trueup import Calibration
from trueup.correction.budget import summed
from trueup.correction.calibration import ReferenceChannel
from trueup.correction.covariance import combine
from trueup.correction.drift import with_drift
from trueup.correction.readings import Readings
from trueup.correction.standard import Standard
from trueup.fitting.channel import fit_checked
from trueup.fitting.point_errors import Chain

START = pd.Timestamp("2026-01-01", tz="UTC")
MINUTE, HOUR, DAY = 60 * 10**6, 3600 * 10**6, 86_400 * 10**6
Trial = Callable[[np.random.Generator], float]


def fitted(
    x: np.ndarray, y: np.ndarray, micros: np.ndarray | int, **options: object
) -> Calibration:
    time = START + pd.to_timedelta(micros, unit="us")
    rows = {"reference": x, "reading": y, "timestamp": time, "input_row": np.arange(len(x)) + 1}
    return fit_checked(pd.DataFrame(rows), **options)


def covered(cal: Calibration, readings: Readings, truth: np.ndarray, size: int) -> float:
    """The share of the means of `size` successive readings whose interval holds the truth."""
    rows = np.arange(len(truth))
    group, weight = rows // size, np.full(len(rows), 1 / size)
    error = np.bincount(group, weight * (cal.apply(readings, 0.95)["corrected"] - truth))
    *_, lower, upper = summed(error, combine([cal.errors(rows, readings)], group, weight), 0.95)
    return float(np.mean((lower <= 0) & (upper >= 0)))


def daily_means(points: int, rho: float, days: int = 8) -> Trial:
    """A campaign of one point a minute, then days of 1,440 readings, each about its own level."""

    def trial(rng: np.random.Generator) -> float:
        x = rng.uniform(0, 100, points)
        y = 2 + 1.1 * x + wandering(rng, points, rho, 1)
        cal = fitted(x, y, np.arange(points) * MINUTE, autocorrelated=rho > 0)
        n, day = 1440 * days, np.arange(days).repeat(1440)
        truth = rng.uniform(20, 80, days)[day] + rng.normal(0, 3, n)
        readings = Readings(2 + 1.1 * truth + wandering(rng, n, rho, 1), time=np.arange(n) * MINUTE)
        return covered(cal, readings, truth, 1440)

    return trial


def steady_days(noise: float) -> Trial:
    """An inverse fit of 100 points that spread by 10, then days of 144 readings at one level."""

    def trial(rng: np.random.Generator) -> float:
        x = rng.normal(50, 10, 100)
        cal = fitted(x, rng.normal(x, noise), np.arange(100) * HOUR, direction="inverse")
        truth = rng.normal(50, 10, 20).repeat(144)
        return covered(cal, Readings(rng.normal(truth, noise)), truth, 144)

    return trial


def chained(u: float, size: int) -> Trial:
    """A standard calibrates a, a's values calibrate b, and b's calibrate c. All scatter by 0.3."""

    def trial(rng: np.random.Generator) -> float:
        def read(level: int, truth: np.ndarray) -> Readings:
            return Readings(rng.normal(level + (1 + level / 10) * truth, 0.3))

        x, hours = np.linspace(0, 100, 12), np.arange(48)
        reading = read(0, x - rng.normal(0, u)).reading
        cal = fitted(x, reading, 0, standard=Standard("s", u))
        for level in (1, 2):
            above = read(level - 1, truth := rng.uniform(5, 95, 48))
            parts = combine([cal.errors(hours, above)], hours, np.ones(48))
            channel = ReferenceChannel("above", "value", (cal.id,))
            chain = Chain(channel, START.timestamp() + 3600.0 * hours, parts)
            reference = cal.apply(above, 0.95)["corrected"]
            cal = fitted(reference, read(level, truth).reading, hours * HOUR, chain=chain)
        return covered(cal, read(2, truth := rng.uniform(5, 95, 60)), truth, size)

    return trial


def drifting(monthly: float, interpolated: bool = False) -> Trial:
    """An offset that walks by `monthly` times the noise each month, calibrated every month."""

    def trial(rng: np.random.Generator) -> float:
        offset = np.cumsum(rng.normal(0, monthly / np.sqrt(30), 181))
        x, made = np.linspace(0, 100, 12), []
        for day in range(0, 181 if interpolated else 151, 30):
            made.append(fitted(x, rng.normal(offset[day] + 1.1 * x), day * DAY))
        cal = with_drift(made[-1], made[:-1])
        if interpolated:
            cal = Calibration.between(made[-2], cal)
        days = np.arange(151, 181).repeat(4)
        truth = rng.uniform(0, 100, len(days))
        time = START.value // 1000 + days * DAY
        out = cal.apply(Readings(rng.normal(offset[days] + 1.1 * truth), time=time), 0.95)
        return float(np.mean((out["lower"] <= truth) & (truth <= out["upper"])))

    return trial


CASES = {
    "daily mean, independent errors, 12 points": daily_means(12, 0),
    "daily mean, AR(1) errors of 0.9, 10,000 points": daily_means(10_000, 0.9),
    **{f"random walk of {k:g} times the noise a month": drifting(k) for k in (0, 1, 3, 10)},
    "the walk of 3, interpolated": drifting(3, interpolated=True),
    "daily mean at a steady level, inverse direction, R² = 0.92": steady_days(3),
    "third level of a chain, the standard's u 0.5": chained(0.5, 1),
    "third level of a chain, the standard's u 0.05": chained(0.05, 1),
    "that chain, a mean of 60": chained(0.05, 60),
}


def measure(name: str, trials: int) -> tuple[float, float]:
    """The coverage and its standard error."""
    rng = np.random.default_rng(list(CASES).index(name))
    shares = [CASES[name](rng) for _ in range(trials)]
    return float(np.mean(shares)), float(np.std(shares) / np.sqrt(trials))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=600)
    trials = parser.parse_args().trials
    print("| case | coverage in % |\n|---|---|")
    for name in CASES:
        share, error = measure(name, trials)
        print(f"| {name} | {100 * share:.1f} ± {100 * error:.1f} |", flush=True)


if __name__ == "__main__":
    main()
