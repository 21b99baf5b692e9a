from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from tests.commands import campaign, feed, save, trueup, trueup_json
from trueup import Store
from trueup.correction.periods import Periods
from trueup.store import means


@pytest.fixture
def hours(workdir):
    """Four days across the end of summer time, with one reading flagged and one missing."""
    times = pd.date_range("2026-10-24", periods=97, freq="h", tz="Europe/Rome")
    rows = feed(97).assign(timestamp=times)
    rows.loc[[3, 4], "reading"] = [99, np.nan]
    later = campaign(gain=2.1).assign(timestamp=pd.Timestamp("2026-10-26T12:00Z"))
    trueup("calibrate", save("c.csv", campaign()), save("d.csv", later))
    trueup("correct", save("f.parquet", rows))


def test_daily_means_follow_the_local_clock_and_count_what_they_leave_out(hours, monkeypatch):
    monkeypatch.setattr(means, "WINDOW_ROWS", 30)
    summary = trueup_json(
        "aggregate", "--every", "1d", "--timezone", "Europe/Rome", "--out", "m.parquet"
    )
    table = pd.read_parquet("m.parquet")
    assert (summary["count"], summary["left_out"]) == (95, 2)
    assert table["count"].tolist() == [22, 25, 24, 24]
    with Store() as store:
        good = store.read().query("flag == 1")
        days = good.groupby(good["timestamp"].dt.tz_convert("Europe/Rome").dt.floor("D"))
        for mean, (day, rows) in zip(table.itertuples(), days, strict=True):
            assert mean.timestamp == day
            assert mean.mean == pytest.approx(rows["corrected"].mean())
            assert mean.variance_random == pytest.approx(rows["variance_random"].mean() / len(rows))
            assert mean.variance == pytest.approx(store.covariance(rows).to_numpy().mean())
        assert table["variance_systematic"][1] > good["variance_systematic"].min() / 2
        assert table["dof"][1] == pytest.approx(6)


def test_a_period_of_one_reading_is_that_reading(hours):
    with Store() as store:
        table = store.aggregate("1h", timezone="Europe/Rome", include_suspect=True)
        rows = store.read()
        assert store.aggregate("1mo")["count"].tolist() == [95]
        assert store.aggregate("1h", "nobody").empty
    columns = ["variance", "variance_systematic", "dof", "lower"]
    np.testing.assert_allclose(table[columns], rows[columns])
    assert table["left_out"].sum() == 1


def test_a_period_that_could_be_minutes_or_months_is_refused(hours):
    assert "15min" in trueup("aggregate", "--every", "1m", "--out", "m.csv", status=2).stderr


def test_quantities_from_the_same_readings_are_correlated(workdir):
    rng = np.random.default_rng(0)
    x = rng.uniform(0, 10, (30, 2))
    rows = pd.DataFrame(np.hstack([x, x @ [[1, 0.5], [0.4, 1]]]) + rng.normal(0, 0.1, (30, 4)))
    rows.columns = ["reference_a", "reference_b", "reading_p", "reading_q"]
    noise = "[[0.01, 0], [0, 0.01]]"
    trueup(
        "calibrate",
        save("c.csv", rows),
        "--method",
        "multivariate",
        "--cov-reference",
        noise,
        "--cov-reading",
        noise,
    )
    trueup("correct", save("f.csv", pd.DataFrame({"reading_p": [7.0, 7.0], "reading_q": 7.0})))
    with Store() as store:
        out = store.read().sort_values(["input_row", "quantity"])
        matrix = store.covariance(out).to_numpy()
        assert store.aggregate("1y")["count"].tolist() == [2, 2]
    np.testing.assert_allclose(matrix[:2, :2], out[["covariance_a", "covariance_b"]][:2])
    np.testing.assert_allclose(np.diag(matrix[:2, 2:]), out["variance_systematic"][:2])
    assert matrix[0, 1] < matrix[0, 3] < 0


def test_stamps_capture_and_warnings(hours):
    Path("trueup-store/trueup.toml").write_text('timezone = "Europe/Rome"\n')
    daily = ("aggregate", "--every", "1d", "--out", "m.parquet")
    summary = trueup_json(*daily, "--stamp", "end", "--min-count", 24, "--end", "2026-10-27T06:00")
    table = pd.read_parquet("m.parquet")
    midnights = pd.date_range("2026-10-25", periods=4, tz="Europe/Rome")
    assert table["timestamp"].tolist() == midnights.tolist()
    assert table["count"].tolist() == [22, 25, 24, 6]
    assert table["mean"].notna().tolist() == table["upper"].notna().tolist() == [0, 1, 1, 0]
    assert table["left_out_extrapolated"].tolist() == [1, 0, 0, 0]
    assert (summary["too_few"], summary["timezone"]) == (2, "Europe/Rome")
    biased, cut = summary["notices"]
    assert "extrapolated (1)" in biased
    assert cut.startswith("--end cuts the period stamped 2026-10-27T23:00:00Z")
    assert trueup_json(*daily, "--include-suspect", "--start", "2026-10-24")["notices"] == []
    for option, value in ("--stamp", "middle"), ("--min-count", 0):
        assert option in trueup(*daily, option, value, status=2).stderr


@pytest.mark.parametrize("every", ["15min", "1h", "2h", "1d", "1w", "1mo", "3mo"])
def test_a_period_ends_where_the_next_starts(every):
    periods = Periods(every, "Europe/Rome")
    times = pd.date_range("2026-01-01", "2027-01-01", freq="15min", tz="UTC", unit="us").asi8
    starts = np.unique(periods.starts(times))
    np.testing.assert_array_equal(periods.ends(starts)[:-1], starts[1:])


@pytest.mark.parametrize(
    ("zone", "every", "start", "end"),
    [
        ("Europe/Rome", "2h", "2025-10-26T00:00Z", "2025-10-26T03:00Z"),  # 02:00 comes twice
        ("America/Havana", "1d", "2024-11-03T04:00Z", "2024-11-04T05:00Z"),  # and here midnight
    ],
)
def test_a_period_whose_start_the_clock_shows_twice_starts_at_the_first(zone, every, start, end):
    periods = Periods(every, zone)
    times = pd.date_range(start, end, freq="30min", unit="us").asi8
    assert set(periods.starts(times[:-1])) == {times[0]}
    assert set(periods.ends(times[:-1])) == {times[-1]}


def test_a_mean_has_a_unit_where_all_its_readings_have(workdir):
    trueup("calibrate", save("c.csv", campaign()))
    stated = campaign().assign(timestamp=pd.Timestamp("2026-02-02T12:00Z"), reference_unit="mg/L")
    trueup("calibrate", save("d.csv", stated))
    times = pd.date_range("2026-02-01", periods=6, freq="12h", tz="UTC")
    trueup("correct", save("f.csv", feed(6).assign(timestamp=times)))
    with Store() as store:
        assert store.aggregate("1d")["corrected_unit"].fillna("").tolist() == ["", "", "mg/L"]
