import re
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
from scipy.signal import lfilter

from tests.commands import campaign, feed, save, stored, trueup, trueup_json
from trueup import Store
from trueup.correction.units import conversion

HOURS = 200
PAIR = ("calibrate", "sensor.csv", "--reference-file", "ref.csv", "--every", "1h")


@pytest.fixture
def files(workdir):
    """A sensor of 3 + 2x with noise 4 each minute, and an exact hourly reference."""
    rng = np.random.default_rng(0)
    level = rng.uniform(10, 60, HOURS)
    minutes = pd.date_range("2026-01-01", periods=60 * HOURS, freq="min", tz="UTC")
    sensor = pd.DataFrame(
        {"timestamp": minutes, "reading": rng.normal(3 + 2 * level.repeat(60), 4)}
    )
    save("sensor.csv", sensor.drop(index=[*range(16), *range(60, 75)]))  # 44 and 45 of 60 are left
    reference = pd.DataFrame({"timestamp": minutes[::60], "reference": level})
    save("ref.csv", reference.drop(index=9).assign(value=-1))
    return reference


def test_two_files_are_paired_and_a_finer_feed_gets_its_own_noise(files):
    summary = trueup_json(*PAIR)
    (found,) = summary["calibrations"]
    assert summary["notices"][-1].endswith(
        "198 pairs from 200 periods; 1 were incomplete and 1 had no reference."
    )
    assert found["params"] == pytest.approx({"b0": 3, "b1": 2}, abs=0.3)
    rng, n = np.random.default_rng(1), np.tile([1, 60], 2400)
    truth = rng.uniform(15, 55, len(n))
    rows = feed(len(n), "default").assign(reading=rng.normal(3 + 2 * truth, 4 / np.sqrt(n)))
    trueup("correct", save("f.parquet", rows.assign(n_readings=np.where(n > 1, n, np.nan))))
    out = stored()
    for own in (n == 1, n == 60):
        assert 0.935 < ((out["lower"] < truth) & (truth < out["upper"]))[own].mean() < 0.975
    assert np.sqrt(out["variance_random"][0]) == pytest.approx(4 / 2, rel=0.03)
    with Store() as store:
        assert store.verify(replay=True).ok
        assert "reference_sha256" in next(store.events()).body["input"]["details"]["colocation"]
        singles = store.covariance(store.read()[:120:2]).to_numpy()
    assert np.sqrt(singles.mean()) == pytest.approx(2 / np.sqrt(60), rel=0.15)


def simulated(name, start, hours, lasting, memory=0.0):
    """Like `files`, every five minutes, with an error of sd `lasting` that holds for an hour."""
    rng = np.random.default_rng(hours)
    level = rng.uniform(10, 60, hours)
    slow = lfilter([np.sqrt(1 - memory**2)], [1, -memory], rng.normal(0, lasting, hours))
    times = pd.date_range(start, periods=12 * hours, freq="5min", tz="UTC")
    reading = rng.normal((3 + 2 * level + slow).repeat(12), 4)
    save(name, pd.DataFrame({"timestamp": times, "reading": reading}))
    return pd.DataFrame({"timestamp": times[::12], "reference": level})


@pytest.mark.parametrize("direction", ["classical", "inverse"])
@pytest.mark.parametrize("lasting", [0.0, 1.0, 3.0])
def test_a_periods_mean_counts_the_sensors_noise_once(workdir, direction, lasting):
    save("ref.csv", simulated("sensor.csv", "2026-01-01", 3000, lasting))
    trueup(*PAIR, "--direction", direction)
    truth = simulated("f.csv", "2026-06-01", 4000, lasting)["reference"]
    trueup("correct", "f.csv")
    with Store() as store:
        means = store.aggregate("1h", include_suspect=True)
    # The campaign's variance is known to 2.6%, and what lasts fades by 8% within a period.
    assert means["variance_random"].mean() == pytest.approx((4**2 / 12 + lasting**2) / 4, rel=0.13)
    assert 0.935 < ((means["lower"] < truth) & (truth < means["upper"])).mean() < 0.965


def test_a_slow_error_beneath_the_noise_is_not_averaged_away_in_a_day(workdir):
    save("ref.csv", simulated("sensor.csv", "2026-01-01", 3000, 0.8, memory=0.95))
    trueup(*PAIR, "--autocorrelated")
    truth = simulated("f.parquet", "2026-06-01", 24 * 1000, 0.8, memory=0.95)["reference"]
    trueup("correct", "f.parquet")
    with Store() as store:
        means = store.aggregate("1d", include_suspect=True)
    truth = truth.to_numpy().reshape(-1, 24).mean(axis=1)
    assert ((means["lower"] < truth) & (truth < means["upper"])).mean() > 0.935


def test_explain_gives_what_an_auditor_needs_for_the_finer_step(files):
    trueup(*PAIR)
    trueup("correct", save("f.csv", feed(1, "default").assign(reading=60.0)))
    story = trueup_json("explain", "default", "2026-02-01T00:00Z")
    steps = "\n".join(story["by_hand"]["steps"])
    s, d, noise, m, calibration = (
        float(re.search(rf"(?m)(?:^|and ){name} = (?:c' .* = )?([-+.e\d]+)", steps)[1])
        for name in ("s", "d", "noise", "m", "calibration")
    )
    variance = (s**2 + noise**2 - noise**2 / m) / d**2 + calibration
    assert story["row"]["variance"] == pytest.approx(variance, rel=1e-8)


def test_a_shifted_clock_draws_a_warning_and_an_ending_stamp_settles_it(files):
    hourly = files.assign(timestamp=files["timestamp"] + pd.Timedelta(hours=1))
    save("ref.csv", hourly)
    assert "1 h earlier" in trueup(*PAIR, status=2).stderr  # and so the line is flat
    assert "shifted" not in trueup(*PAIR, "--reference-stamp", "end").stderr


@pytest.mark.parametrize(
    ("options", "words"),
    [(["--every", "1min"], "longer than --every"), (["--completeness", "75"], "0.75")],
)
def test_impossible_pairings_are_refused(files, options, words):
    assert words in trueup(*PAIR, *options, status=2).stderr


@pytest.mark.parametrize(
    ("stated", "wanted", "want"),
    [
        ("°F", "Deg C", (5 / 9, -160 / 9)),
        ("K", "Cel", (1, -273.15)),
        ("mg/m3", "µg/m³", (1000, 0)),
        ("mg m-3", "ug/m^3", (1000, 0)),
        ("PPM", "ppb", (1000, 0)),
        ("mS/cm", "µS/cm", (1000, 0)),
        ("NTU", "NTU", (1, 0)),
        *(
            (a, b, None)
            for a, b in [("ppb", "µg/m³"), ("count", "%"), ("dBm", "mW"), ("9**9**9", "m")]
        ),
    ],
)
def test_conversions(stated, wanted, want):
    assert conversion(stated, wanted) == (want and pytest.approx(want, rel=1e-12))


def test_a_feed_in_fahrenheit_is_converted_and_that_is_recorded(workdir):
    trueup("calibrate", save("c.csv", campaign().assign(unit="°C")))
    rows = feed(3).assign(reading=[5, 41, 5], u_reading=[0.1, 0.18, 0.1], unit=["degC", "°F", "Pa"])
    assert "reading in °F" in trueup("correct", save("f.csv", rows)).stderr
    out = stored()
    np.testing.assert_allclose(
        out.loc[1, ["corrected", "variance"]].astype(float), [2, out["variance"][0]]
    )
    assert (out["reading"][1], out["reasons"][2]) == (41, "unit_mismatch")
    assert "reading in °F" in trueup("explain", "a", "2026-02-01T00:00:01Z").stdout
    with Store() as store:
        assert "reading in °F" in str(list(store.events())[-1].body["input"]["details"])
        assert store.verify(replay=True).ok


def test_in_a_workbook_text_stays_text_and_numbers_stay_numbers(workdir):
    trueup("correct", save("f.parquet", feed(1, "=1+1").assign(reading=-2.5)), "--out", "o.xlsx")
    header, row = openpyxl.load_workbook(Path("o.xlsx")).active.iter_rows()
    cells = {
        name.value: (cell.value, cell.data_type) for name, cell in zip(header, row, strict=True)
    }
    assert (cells["instrument_id"], cells["reading"]) == (("=1+1", "s"), (-2.5, "n"))
    assert cells["timestamp"] == (pd.Timestamp("2026-02-01"), "d")
