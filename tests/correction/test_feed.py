from datetime import UTC, datetime

import numpy as np
import pandas as pd
import pyarrow as pa

import trueup
from trueup.correction.feed import correct_feed
from trueup.correction.timeline import Timeline
from trueup.schemas.feed import check_feed

START = pd.Timestamp("2026-01-01", tz="UTC")


def calibration(instrument, offset, valid_from, valid_to=None, unit=None):
    rows = {"reference": [0, 100], "reading": [offset, 100 + offset]}
    rows |= {"instrument_id": instrument, "unit": unit}
    return trueup.fit(rows, u_reading=1, valid_from=valid_from, valid_to=valid_to)


def corrected(feed, calibrations):
    table = pa.Table.from_pandas(pd.DataFrame(feed))
    rows = check_feed(table, source="feed", received=datetime.now(UTC)).rows
    return correct_feed(rows, Timeline(calibrations)).to_pydict()


def test_each_reading_takes_the_latest_start_and_then_the_latest_published():
    rng = np.random.default_rng(0)
    minutes = [START + pd.Timedelta(minutes=m) for m in range(12)]
    published = [calibration(rng.choice(list("abc")), k, rng.choice(minutes)) for k in range(25)]
    tick = pd.Timedelta(microseconds=1)
    rows = [(i, m - d * tick) for i in "abcd" for m in minutes for d in (0, 1)]
    out = corrected(
        pd.DataFrame(rows, columns=["instrument_id", "timestamp"]).assign(reading=50), published
    )
    for (instrument, when), used, value in zip(
        rows, out["calibration_id"], out["corrected"], strict=True
    ):
        started = [
            (c.valid_from, k)
            for k, c in enumerate(published)
            if c.instrument_id == instrument and c.valid_from <= when
        ]
        if started:
            assert (used, round(value)) == (published[max(started)[1]].id, 50 - max(started)[1])
        else:
            assert (used, value) == (None, None)


def test_flags_of_a_feed():
    end = START + pd.Timedelta(hours=1)
    feed = {
        "instrument_id": ["a", "a", "a", "a", "b"],
        "timestamp": [START, end, START, START, START],
        "reading": [5, 5, 5, None, 5],
        "unit": [None, "ppb", "Pa", None, None],
    }
    out = corrected(feed, [calibration("a", 0, None, end, "ppb")])
    assert out["reasons"] == ["", "expired", "unit_mismatch", "missing", "no_calibration"]
    assert out["flag"] == [1, 3, 4, 9, 2]
    assert corrected(feed, [])["flag"] == [2, 2, 2, 9, 2]
