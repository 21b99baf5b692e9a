"""The demo's network: simulated sensors, for which the true value of every reading is known."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

START = pd.Timestamp("2026-01-05", tz="UTC")
SETTINGS = """\
# How each channel is calibrated. An option on the command line overrides these.
[[channel]]
quantity = "no2"
model = "poly:2"

[[channel]]
quantity = "pm25"
model = "b0 + b1*x + b2*humidity"
"""


@dataclass(frozen=True)
class _Kind:
    """A make of sensor: reading = offset + gain·x + curve·x² + damp·humidity + noise."""

    quantity: str
    unit: str
    span: float
    offset: float
    gain: float
    noise: float
    curve: float = 0.0
    damp: float = 0.0


_KINDS = (
    _Kind("co", "ppm", span=10, offset=0.6, gain=1.15, noise=0.06),
    _Kind("no2", "ppb", span=200, offset=-9, gain=0.9, noise=1.5, curve=-6e-4),
    _Kind("pm25", "ug/m3", span=120, offset=-3, gain=1.35, noise=1.8, damp=0.12),
)


def simulate_network(
    stations: int = 6, points: int = 60, hours: int = 14 * 24, seed: int = 0
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """A campaign of `points` rows a channel, and the hourly feed that follows it.

    Every station carries one sensor of each kind, with an offset and gain of its own. The feed
    has a ``truth`` column, a few gaps, and a few peaks above the calibrated range.
    """
    random = np.random.default_rng(seed)
    campaigns, feeds = [], []
    for station in range(1, stations + 1):
        for kind in _KINDS:
            day = np.sin(2 * np.pi * np.arange(hours) / 24)
            field = 0.25 * kind.span * np.exp(0.5 * day + random.normal(0, 0.4, hours))
            x = np.concatenate([np.linspace(0, kind.span, points), field]).round(4)
            humidity = random.uniform(25, 90, x.size).round(1)
            offset = kind.offset * random.uniform(0.5, 1.5)
            gain = kind.gain * random.uniform(0.92, 1.08)
            response = offset + gain * x + kind.curve * x**2 + kind.damp * humidity
            rows = pd.DataFrame(
                {
                    "instrument_id": f"station-{station}",
                    "quantity": kind.quantity,
                    "timestamp": START + pd.to_timedelta(np.arange(-points, hours), unit="h"),
                    "reading": (response + random.normal(0, kind.noise, x.size)).round(4),
                    "unit": kind.unit,
                    "humidity": humidity,
                    "truth": x,
                }
            )
            campaigns.append(rows[:points].rename(columns={"truth": "reference"}))
            feeds.append(rows[points:])
    feed = pd.concat(feeds, ignore_index=True)
    feed.loc[random.random(len(feed)) < 0.003, "reading"] = np.nan
    return pd.concat(campaigns, ignore_index=True), feed


def score(rows: pd.DataFrame) -> dict[str, float]:
    """RMS error before and after, and coverage, of corrected rows that have a ``truth``."""
    rows = rows.dropna(subset=["corrected", "truth"])
    return {
        "readings": len(rows),
        "error_before": float(np.sqrt(np.mean((rows["reading"] - rows["truth"]) ** 2))),
        "error_after": float(np.sqrt(np.mean((rows["corrected"] - rows["truth"]) ** 2))),
        "coverage": float(rows["truth"].between(rows["lower"], rows["upper"]).mean()),
    }
