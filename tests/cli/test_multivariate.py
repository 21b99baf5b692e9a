import numpy as np
import pandas as pd
import pytest

from benchmarks.scenarios.multivariate import sensors
from tests.commands import save, stored, trueup, trueup_json
from trueup import fit

CAMPAIGN, FEED, _ = sensors(2, 3, repeats=2)(np.random.default_rng(3), 20)
# One quantity has a reading of its own name, and one has none.
CAMPAIGN = CAMPAIGN.rename(columns={"reference_b": "reference_no2"})
FEED = FEED[:4].assign(timestamp=pd.date_range("2026-02-01", periods=4, freq="h", tz="UTC"))
pytestmark = pytest.mark.usefixtures("workdir")


def calibrate(*arguments):
    campaign = save("c.parquet", CAMPAIGN)
    return trueup_json("calibrate", campaign, "--method", "multivariate", *arguments)


def counts(feed, *arguments):
    result = trueup_json("correct", save("f.csv", feed), *arguments)
    return [
        result[name] for name in ("input_rows", "rows", "corrected", "duplicates", "quarantined")
    ]


def test_each_quantity_is_stored_and_exported_with_its_row_of_the_covariance():
    assert [each["quantity"] for each in calibrate()["calibrations"]] == ["a", "no2"]
    assert [each["status"] for each in calibrate()["calibrations"]] == ["unchanged"] * 2
    feed = FEED.assign(u_reading_b=[0.1, None, 2, None], n_readings=[1, 1, 1, 5])
    assert counts(feed, "--out", "out.csv") == [4, 8, 8, 0, 0]
    trueup("export", "--out", "all.parquet")
    expected = fit(CAMPAIGN, "multivariate").correct(feed)
    for out in (pd.read_csv("out.csv"), pd.read_parquet("all.parquet")):
        out = out.sort_values(["timestamp", "quantity"])
        assert out["calibration_id"].tolist() == expected["calibration_id"].tolist()
        for name in (
            "reading",
            "reading_c",
            "corrected",
            "upper",
            "covariance_a",
            "covariance_no2",
        ):
            assert out[name].tolist() == pytest.approx(expected[name].tolist(), nan_ok=True)
    assert [name for name, _ in stored()["covariance"][0]] == ["a", "no2"]


def test_bad_rows_gaps_duplicates_and_conflicts_add_up():
    calibrate()
    assert counts(FEED.assign(reading_c=["broken", None, *FEED["reading_c"][2:]])) == [
        4,
        7,
        6,
        0,
        1,
    ]
    assert stored()["flag"].tolist()[:2] == [9, 9]
    assert counts(FEED) == [4, 8, 4, 4, 0]
    assert counts(FEED.assign(reading_c=1.0)) == [4, 8, 0, 0, 8]
    assert len(stored()) == stored()["corrected"].count() == 8


def test_a_single_reading_cannot_overwrite_a_quantity_computed_from_several():
    calibrate()
    counts(FEED)
    assert counts(FEED[["timestamp"]].assign(reading=1.0, quantity="no2")) == [4, 4, 0, 0, 4]


def test_a_feed_that_comes_before_its_calibration_is_kept_and_later_superseded():
    early = trueup_json("correct", save("early.csv", FEED))
    assert early["flags"]["not_evaluated"] == 4
    assert "send the file again" in early["notices"][0]
    assert dict(stored()["covariates"][0]) == FEED.filter(like="reading").iloc[0].to_dict()
    calibrate()
    assert counts(FEED.assign(reading_c=[1.0, *FEED["reading_c"][1:]])) == [4, 8, 6, 0, 2]
    assert stored()["quantity"].value_counts().to_dict() == {"a": 3, "no2": 3, "value": 1}
    trueup("reprocess")  # the first version of the changed row stands
    assert stored()["quantity"].value_counts().to_dict() == {"a": 4, "no2": 4}
    assert dict(stored()["covariates"][0])["reading_c"] == FEED["reading_c"].iloc[0]
    trueup("verify", "--replay")


def test_readings_older_than_the_calibration_or_of_another_instrument_are_not_evaluated():
    calibrate("--valid-from", "2026-02-01T01:00Z")
    assert counts(FEED.assign(instrument_id=["default"] * 3 + ["other"])) == [4, 7, 7, 0, 0]
    assert (stored()["flag"] == 2).tolist() == [True] * 2 + [False] * 4 + [True]


def test_another_method_points_to_the_multivariate_one():
    assert "--method multivariate" in trueup("calibrate", save("c.csv", CAMPAIGN), status=2).stderr
