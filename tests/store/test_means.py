"""Means of stored readings."""

from pathlib import Path

import GTC
import numpy as np
import pandas as pd
import pytest

from tests.commands import campaign, feed, save, trueup, trueup_json
from trueup import InputError, Store
from trueup.store import means

pytestmark = pytest.mark.usefixtures("workdir")
START = pd.Timestamp("2026-02-01", tz="UTC")


def calibrated(instrument="a", top=400.0, **columns):
    """Publishes a line that is reading = reference, and gives GTC's function for a reading."""
    x = np.linspace(0, top, 8)
    y = x + top / 1000 * np.array([1, -1, -1, 1, 1, -1, -1, 1])
    trueup(
        "calibrate", save("c.csv", campaign(instrument).assign(reference=x, reading=y, **columns))
    )
    line = GTC.type_a.line_fit(x, y)
    return lambda reading: line.x_from_y([reading])


def load(minutes, readings, instrument="a"):
    times = START + pd.to_timedelta(np.asarray(minutes), "min")
    rows = pd.DataFrame({"instrument_id": instrument, "timestamp": times, "reading": readings})
    trueup("correct", save("f.parquet", rows))


def aggregate(*arguments, **options):
    with Store() as store:
        return store.aggregate(*arguments, **options)


def settings(text):
    Path("trueup-store/trueup.toml").write_text(f"[[channel]]\n{text}\n")


def assert_is(row, number):
    assert row["mean"] == pytest.approx(number.x, abs=1e-9)
    assert row["variance"] == pytest.approx(number.v, rel=1e-7)


def plain(values):
    return sum(values) / len(values)


def circular(values):
    east, north = (plain([f(v * np.pi / 180) for v in values]) for f in (GTC.sin, GTC.cos))
    angle = GTC.atan2(east, north) * 180 / np.pi
    return angle + 360 * (angle.x < 0)


def energy(values):
    return 10 * GTC.log10(plain([10 ** (v / 10) for v in values]))


def test_a_mean_is_not_taken_over_two_reference_units():
    for unit, start in (("degC", "2026-01-01"), ("K", "2026-02-01T00:00:03Z")):
        how = "--reference-unit", unit, "--valid-from", start
        trueup("calibrate", save("c.csv", campaign()), *how)
    trueup("correct", save("f.csv", feed(6)))
    trueup("aggregate", "--every", "3s", "--out", "means.csv")
    assert "degC and K" in trueup("aggregate", "--every", "1h", "--out", "m.csv", status=2).stderr


@pytest.mark.parametrize(
    ("kind", "mean", "unit", "readings", "right"),
    [
        ("circular", circular, "°", [348, 356, 6, 14], 1.0),
        ("energy", energy, "dB(A)", [45, 45, 45, 85], 78.98),
    ],
)
def test_each_kind_is_gtcs_in_one_stage_and_two_and_in_a_formula(kind, mean, unit, readings, right):
    value = calibrated(reference_unit=unit)
    load([0, 15, 30, 45, 60, 75], readings := [*readings, 30, 70])
    values = list(map(value, readings))
    with pytest.warns(UserWarning, match=f"--average {kind}"):
        aggregate("1h")
    assert aggregate("1h", average="arithmetic").attrs["notices"] == []
    settings(f'average = "{kind}"')
    first = aggregate("1h").iloc[0]
    assert first["mean"] == pytest.approx(right, abs=0.005)
    assert_is(first, mean(values[:4]))
    assert_is(aggregate("1d", via="1h").iloc[0], mean([mean(values[:4]), mean(values[4:])]))
    with Store() as store:
        derived = store.derive("d = 2*p", {"p": "a"}, every="1h", unit=unit)
    assert_is(derived.rename(columns={"corrected": "mean"}).iloc[0], 2 * mean(values[:4]))
    with pytest.raises(InputError, match="is for values in"):
        aggregate("1h", average="energy" if kind == "circular" else "circular")


def test_directions_that_cancel_have_no_mean_and_those_that_nearly_do_are_suspect():
    calibrated()
    load([0, 30, 60, 90], [90, 270, 90, 269.8])
    table = aggregate("1h", average="circular")
    assert table[["flag", "reasons"]].to_numpy().tolist() == [[4, "no_direction"], [3, "nonlinear"]]


@pytest.mark.parametrize("stamp", ["start", "end"])
def test_a_time_mean_weighs_each_reading_by_its_interval(stamp):
    value = calibrated(top=2500)
    edges, readings = np.r_[0:50:10, 50:61], [100] * 5 + [2000] * 10
    load(edges[:-1] if stamp == "start" else edges[1:], readings)
    with pytest.warns(UserWarning, match="--average time"):
        assert aggregate("1h", reading_stamp=stamp)["mean"].item() == pytest.approx(4100 / 3)
    (row,) = aggregate("1h", average="time", reading_stamp=stamp).to_dict("records")
    assert (round(row["mean"], 1), row["capture"], row["count"]) == (416.7, 1, 15)
    assert_is(row, sum(w * value(r) for w, r in zip(np.diff(edges), readings, strict=True)) / 60)


def test_a_reading_stands_across_periods_and_windows_but_not_across_a_gap(monkeypatch):
    monkeypatch.setattr(means, "WINDOW_ROWS", 2)
    value = calibrated()
    load([0, 45, 80, 100, 110, 600], [10, 20, 30, np.nan, 50, 60])
    a, b, c, e = map(value, (10, 20, 30, 50))
    hours = [(45 * a + 15 * b) / 60, (20 * b + 20 * c + 10 * e) / 50]
    settings('average = "time"')
    table = aggregate("1h")
    assert table["timestamp"].dt.hour.tolist() == [0, 1, 10]
    assert table["capture"][:2].tolist() == pytest.approx([1, 50 / 60])
    assert_is(table.iloc[1], hours[1])
    assert_is(aggregate("1h", start="2026-02-01T01:00Z").iloc[0], hours[1])
    assert_is(aggregate("2h", via="1h").iloc[0], plain(hours))
    assert aggregate("1h", max_gap="9h")["mean"][2:10].tolist() == pytest.approx([50] * 8)
    with Store() as store:
        derived = store.derive("d = p", {"p": "a"}, every="1h")
    assert_is(derived.rename(columns={"corrected": "mean"}).iloc[1], hours[1])


def test_capture_is_judged_and_reported_at_each_stage():
    value = calibrated()
    # Of four readings an hour: 17 whole hours, an hour of three, and an hour of two; then a day
    # of only 17 hours.
    minutes = np.r_[0 : 17 * 60 + 45 : 15, 18 * 60, 18 * 60 + 15, 1440 : 1440 + 17 * 60 : 15]
    load(minutes, readings := np.random.default_rng(0).uniform(10, 300, len(minutes)))
    daily = "aggregate", "--every", "1d", "--via", "1h", "--out", "m.parquet"
    told = trueup(*daily, "--completeness", 0.75).stderr
    table = pd.read_parquet("m.parquet")
    hours = [plain([value(r) for r in readings[minutes // 60 == h]]) for h in range(18)]
    assert_is(table.iloc[0], plain(hours))
    assert table["capture"].tolist() == [18 / 24, 17 / 24]
    assert table["reading_capture"].tolist() == pytest.approx([73 / 96, 68 / 96])
    assert table["via_count"].tolist() == [18, 17]
    assert table["left_out_reasons"].tolist() == ["incomplete=2", ""]
    assert table["flag"].tolist() == [1, 9]
    assert table["reasons"].tolist() == ["gaps_not_in_variance", "incomplete"]
    assert "gaps add nothing to the variance" in told
    assert aggregate("1d", step="5min")["capture"][1] == pytest.approx(68 / 288)
    for fault in ("--via", "7h"), ("--via", "1d"), ("--completeness", 75), ("--allow", "missing"):
        assert fault[0] in trueup(*daily, *fault, status=2).stderr


def test_readings_stamped_at_their_end_and_times_on_the_local_clock():
    calibrated()
    load(np.arange(0, 49 * 60, 60), [10] * 24 + [20] * 24 + [30])  # 00:00Z is 01:00 in Rome
    settings('reading_stamp = "end"')
    span = "--start", "2026-02-01", "--end", "2026-02-03", "--timezone", "Europe/Rome"
    trueup("aggregate", "--every", "1d", *span, "--local-time", "--out", "m.csv")
    table = pd.read_csv("m.csv")
    assert table["timestamp"].tolist() == ["2026-02-01T00:00:00+01:00", "2026-02-02T00:00:00+01:00"]
    assert table["mean"].tolist() == pytest.approx([10, 20])
    assert table["capture"].tolist() == [1, 1]


def test_only_credible_readings_flag_a_mean_or_are_advised():
    calibrated(top=100)
    load(np.arange(0, 240, 20), [50, 50, 150, 50, 50, -999, 50, 50, 150, 50, 50, 5000])
    when = "--start", "2026-02-01T02:40Z", "--end", "2026-02-01T03:00Z"
    trueup("flag", "a", *when, "--as", "failed", "--reason", "A spider")
    hourly = "aggregate", "--every", "1h", "--out", "m.parquet"
    (told,) = trueup_json(*hourly)["notices"]
    table = pd.read_parquet("m.parquet")
    assert table["flag"].tolist() == [3, 1, 1, 1]
    assert table["reasons"][0].startswith("biased")
    assert table["left_out_shift"][0] == pytest.approx(100 / 3)
    assert "absurd (2)" in told
    assert "failed (1)" in told
    assert "--allow extrapolated admits 1 " in told
    (told,) = trueup_json(*hourly, "--allow", "extrapolated")["notices"]
    table = pd.read_parquet("m.parquet")
    assert table["mean"].tolist() == pytest.approx([250 / 3, 50, 50, 50])
    assert (table["flag"][0], table["reasons"][0]) == (3, "extrapolated")
    assert "--allow" not in told
    with pytest.warns(UserWarning, match=r"absurd readings \(2\)"):
        assert aggregate("1h", include_suspect=True)["count"].tolist() == [3, 3, 2, 3]


def test_a_sites_mean_across_a_swap_has_the_errors_of_both():
    old, new = calibrated("b"), calibrated("a", top=800)
    load(np.arange(0, 180, 30), [10] * 6, "b")
    load(np.arange(0, 180, 15), [20] * 12, "a")
    trueup("place", "b", "--site", "roof", "--from", "2026-02-01")
    trueup("place", "a", "--site", "roof", "--from", "2026-02-01T01:30Z", "--replaces", "b")
    table = aggregate("1h", site="roof")
    assert table["instrument_id"].tolist() == ["b", "b+a", "a"]
    assert (table["capture"].tolist(), set(table["site"])) == ([1, 1, 1], {"roof"})
    assert_is(table.iloc[1], old(10) / 2 + (new(20) + new(20)) / 4)
    settings('instrument = "a"\naverage = "time"')
    with pytest.raises(InputError, match="different kinds of mean"):
        aggregate("1h", site="roof")
