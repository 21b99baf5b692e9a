"""Co-locations whose means are not plain ones."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from tests.commands import save, trueup, trueup_json
from trueup import Store, fit
from trueup.correction.drift import as_found

pytestmark = pytest.mark.usefixtures("workdir")
TIMES = pd.date_range("2026-02-01", periods=48 * 6, freq="10min", tz="UTC")
HOURLY = "--every", "1h"


def record(name, reading, times=TIMES, **columns):
    return save(name, pd.DataFrame({"timestamp": times, "reading": reading, **columns}))


def apart(a, b):
    return np.abs((np.asarray(a) - b + 180) % 360 - 180)


@pytest.mark.parametrize(("spread", "direction"), [(50, "classical"), (180, "inverse")])
def test_a_vane_is_fitted_and_corrected_across_north(spread, direction):
    rng = np.random.default_rng(0)
    hours = np.r_[0, -12, rng.uniform(-spread, spread, 46)]  # two have a side that reads north
    truth = (hours[:, None] + np.linspace(-0.5, 0.5, 6)).ravel() % 360
    sensor = record("s.csv", (truth + 12 + rng.normal(0, 1, len(TIMES))) % 360, unit="deg")
    paired = "calibrate", sensor, "--reference-file", record("r.csv", truth), *HOURLY
    trueup(*paired, "--average", "circular", "--direction", direction)
    field = np.array([345, 350, 359.5, 0.5, 20])
    trueup("correct", record("f.csv", (field + 12) % 360, TIMES[:5] + pd.Timedelta("9D")))
    with Store() as store:
        rows = store.read()
    # 288 readings with a noise of 1° fix the offset to about 0.06°.
    assert rows["corrected"].tolist() == pytest.approx(field, abs=0.2)
    assert set(rows["flag"]) == {1}
    assert np.sqrt(rows["variance"]).tolist() == pytest.approx([1] * 5, rel=0.2)
    trueup("verify", "--replay")


def test_two_calibrations_of_a_vane_differ_the_short_way_round():
    def vane(centre, offset, day):
        x = centre + np.linspace(-170, 170, 12)
        rows = {"reference": x % 360, "reading": (x + offset + 0.1 * np.resize([1, -1], 12)) % 360}
        return fit(rows, model="offset", average="circular", valid_from=f"2026-01-{day}T00:00Z")

    first, second = vane(180, -2, 10), vane(90, 2, 20)
    assert as_found(first, second)["max_difference"] == pytest.approx(4)
    midway = pd.DataFrame({"reading": [1, 359, 270], "timestamp": "2026-01-15T00:00Z"})
    assert apart(first.between(second).correct(midway)["corrected"], [1, 359, 270]).max() < 1e-9


def test_a_chain_of_energy_means_inherits_the_references_gain_at_the_loud_readings():
    rng = np.random.default_rng(1)
    x = np.linspace(0, 120, 8)
    top = pd.DataFrame({"reference": x, "reading": x + 0.001 * np.array([1, -1, -1, 1] * 2)})
    trueup("calibrate", save("c.csv", top), "--instrument", "top", "--u-common", "1%")
    Path("trueup-store/trueup.toml").write_text('[[channel]]\naverage = "energy"\n')
    truth = np.c_[np.full((48, 5), 30.0), rng.uniform(60, 100, 48)].ravel()
    trueup("correct", record("r.csv", truth), "--instrument", "top")
    sensor = record("s.csv", truth + 3 + rng.normal(0, 0.001, len(truth)))
    trueup("calibrate", sensor, "--reference-channel", "top", "--instrument", "low", *HOURLY)
    trueup("correct", record("f.csv", [73.0], TIMES[-1:]), "--instrument", "low")
    with Store() as store:
        (row,) = store.read("low").itertuples()
    assert row.corrected == pytest.approx(70, abs=0.01)
    # An hour of 70 dB has one reading of 70 + 10 log10(6), and moves by 1% of that.
    assert row.variance_systematic**0.5 == pytest.approx(0.7778, rel=0.01)


def test_a_sensor_that_writes_more_when_busy_is_averaged_by_time():
    rng = np.random.default_rng(2)
    low, high = rng.uniform(50, 150, 24), rng.uniform(1000, 2000, 24)
    minutes = (np.arange(24)[:, None] * 60 + np.r_[10:51:10, 51:61]).ravel()
    power = np.c_[np.tile(low, (5, 1)).T, np.tile(high, (10, 1)).T].ravel()
    sensor = record("s.csv", 2 * power, TIMES[0] + pd.to_timedelta(minutes, "min"))
    meter = record("r.csv", (5 * low + high) / 6 + rng.normal(0, 0.01, 24), TIMES[:144:6])
    paired = "calibrate", sensor, "--reference-file", meter, *HOURLY
    told = trueup_json(*paired, "--dry-run", "--completeness", 0.1)["notices"]
    assert any("--average time" in each for each in told)
    Path("trueup-store").mkdir(exist_ok=True)
    settings = '[[channel]]\naverage = "time"\nreading_stamp = "end"\n'
    Path("trueup-store/trueup.toml").write_text(settings)
    (made,) = trueup_json(*paired)["calibrations"]
    assert made["n_points"] == 24
    assert list(made["params"].values()) == pytest.approx([0, 2], abs=0.05)
