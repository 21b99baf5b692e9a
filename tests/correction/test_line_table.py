"""The shortcut for many lines must give what each calibration gives on its own."""

import numpy as np
import pandas as pd
import pyarrow as pa

import trueup
from trueup.correction.drift import with_drift
from trueup.correction.feed import correct_feed
from trueup.correction.readings import NUMBERS
from trueup.correction.timeline import Timeline
from trueup.schemas.feed import check_feed

START, DAY = pd.Timestamp("2026-01-01", tz="UTC"), pd.Timedelta(days=1)
KINDS = [
    {},
    {"direction": "inverse"},
    {"u_reading": 0.5},
    {"u_reading": 0.3, "direction": "inverse"},
    {"model": "proportional"},
    {"model": "offset", "drift": "0.5 per 30d"},
    {"deviations": True},
    {"method": "deming", "ratio": 2},
    {"method": "theil", "ratio": 2, "direction": "inverse"},
    {"noise": 20},  # a weak slope
    {"model": "poly:2"},
    {"u_common": 0.1},
]


def test_a_mixed_feed_equals_each_calibration_alone():
    rng, published = np.random.default_rng(0), []
    for k, kind in enumerate(KINDS):
        own = []
        for day in (0, 30, 70):
            options, x = dict(kind), np.linspace(1, 100, 15)
            y = rng.normal(rng.normal() + (-1) ** (k == 2) * 1.01 * x, options.pop("noise", 0.5))
            rows = {"reference": x, "reading": y, "timestamp": START + day * DAY, "unit": "ppb"}
            rows["instrument_id"] = str(k)
            own.append(with_drift(trueup.fit(rows, valid_to=START + 90 * DAY, **options), own))
        published += own
    n = 6000
    feed = pd.DataFrame({"instrument_id": rng.integers(len(KINDS), size=n).astype(str)})
    feed["timestamp"] = START + pd.to_timedelta(rng.integers(-5, 120, n), unit="D")
    feed["reading"] = np.where(rng.random(n) < 0.02, np.nan, rng.uniform(-120, 120, n))
    feed["u_reading"] = np.where(rng.random(n) < 0.1, 0.2, np.nan)
    feed["unit"] = rng.choice(["ppb", "ppm", "Pa", ""], n, p=[0.6, 0.02, 0.03, 0.35])
    timeline = Timeline(published)
    assert timeline.lines.usable.sum() >= 27
    rows = check_feed(pa.table(feed), source="feed", received=START).rows
    out = correct_feed(rows, timeline, 0.9).to_pandas()
    assert out["calibration_id"].nunique() == len(published)
    for calibration in published:
        own = out["calibration_id"] == calibration.id
        want = calibration.correct(feed[own], 0.9)
        np.testing.assert_allclose(out.loc[own, NUMBERS], want[list(NUMBERS)], 1e-10, 1e-12)
        assert out.loc[own, "reasons"].tolist() == want["reasons"].tolist()
    assert (out["flag"][feed["timestamp"] < START].isin([2, 9])).all()
