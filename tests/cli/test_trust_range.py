"""Ranges of trust, and saying which variable is outside which limits."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from tests.commands import campaign, feed, save, stored, trueup, trueup_json
from trueup import Calibration, InputError, Store, fit
from trueup.correction.readings import NUMBERS
from trueup.fitting.certificate import from_certificate

#: The default campaign has reading = 1 + 2 · value, for values from 0 to 7.
VALUES = np.array([-3.0, -1, 3, 10, 20, 20.001, 30, 45])


@pytest.fixture(autouse=True)
def _own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("TRUEUP_STORE", raising=False)


def readings():
    return feed(len(VALUES)).assign(reading=1 + 2 * VALUES)


@pytest.mark.parametrize("direction", ["classical", "inverse"])
@pytest.mark.parametrize(
    ("declared", "good"),
    [
        ("-2:15", [-1, 3, 10]),
        ("reading=-1:41", [-1, 3, 10, 20]),
        ("value=2:4", [3]),
        ("reference=25:", [3, 30, 45]),
        (["value=:0", "reading=0:22"], [-3, -1, 3, 10]),
    ],
)
def test_it_changes_only_the_flag_by_either_way_of_correcting(direction, declared, good):
    plain = fit(campaign(), direction=direction)
    trusted = fit(campaign(), direction=direction, trust_range=declared)
    assert trusted.id != plain.id == trusted.with_trust_range(None).id
    found = Calibration.from_json(trusted.to_json()).correct(readings())
    pd.testing.assert_frame_equal(
        found[list(NUMBERS)], plain.correct(readings())[list(NUMBERS)], check_exact=True
    )
    assert VALUES[found["flag"] == 1].tolist() == good
    with Store() as store:
        store.import_calibrations([trusted])
    trueup("correct", save("feed.csv", readings()))
    assert VALUES[stored()["flag"] == 1].tolist() == good


def test_a_curve_that_turns_back_into_the_trusted_values_is_still_flagged():
    stated = {"std_errors": {"b0": 1, "b1": 0, "b2": 0}, "u_reading": 1, "range": (0, 10)}
    arch = from_certificate(
        {"b0": 0, "b1": 1, "b2": -0.01}, model="poly:2", direction="inverse", **stated
    )
    found = arch.with_trust_range((0, 30)).correct([20, 80])
    assert found["corrected"].tolist() == pytest.approx([16, 16])
    assert found["flag"].tolist() == [1, 3]


def test_two_calibrations_of_one_fit_still_share_its_errors():
    plain = fit(campaign())
    later = plain.with_trust_range("0:50").with_validity("2026-02-01T00:00:02Z", None)
    with Store() as store:
        store.import_calibrations([plain, later])
        trueup("correct", save("feed.csv", feed()))
        rows = store.read()
        assert rows["calibration_id"].nunique() == 2
        np.testing.assert_allclose(store.covariance(rows), plain.covariance_of(rows))


def humid():
    rows = campaign().assign(RH=[30, 50, 40, 60, 35, 55, 45, 30])
    return rows.assign(reading=rows["reading"] + 0.1 * rows["RH"])


@pytest.mark.parametrize("direction", ["classical", "inverse"])
def test_no_wider_range_is_advised_for_a_loggers_code(direction):
    trueup("calibrate", save("c.csv", campaign()), "--direction", direction)
    told = trueup("correct", save("f.csv", feed().assign(reading=[5, 5, -999, 5, 5]))).stderr
    assert "is outside the calibrated" in told
    assert "--trust-range" not in told


def test_the_cause_is_named_and_a_replacement_renews_the_flags():
    model = "--model", "b0 + b1*x + b2*RH"
    (old,) = trueup_json("calibrate", save("c.csv", humid()), *model)["calibrations"]
    rh, value = np.array([40, 80, 95, 40, 90]), np.array([3, 3, 3, 12, 12])
    rows = feed().assign(RH=rh, reading=1 + 2 * value + 0.1 * rh)
    summary = trueup_json("correct", save("feed.csv", rows))
    causes = [(e["variable"], e["readings"], round(e["highest"])) for e in summary["extrapolated"]]
    assert causes == [("RH", 3, 95), ("reference", 2, 12)]
    assert "RH (lowest 80, highest 95) is outside the calibrated 30 to 60" in summary["notices"][0]
    assert "--trust-range RH=LOW:HIGH" in summary["notices"][1]

    before, wider = stored(), ("--trust-range", "RH=0:90", "--trust-range", "0:20")
    again = trueup_json("calibrate", "c.csv", *model, *wider, "--replaces", old["id"])
    assert again["calibrations"][0]["trust_range"] == {"RH": [0, 90], "reference": [0, 20]}
    trueup("reprocess")
    assert stored()["flag"].tolist() == [1, 1, 3, 1, 1]
    pd.testing.assert_frame_equal(stored()[list(NUMBERS)], before[list(NUMBERS)])
    told = trueup("explain", "a", "2026-02-01T00:00:02Z").stdout
    assert (
        "RH (95) is outside the calibrated 30 to 60 and the range of trust, RH from 0 to 90" in told
    )
    trueup("report", "a", "--out", "r.html")
    for text in (told, Path("r.html").read_text()):
        assert "RH from 0 to 90, the value from 0 to 20" in text
    same = trueup_json("calibrate", "c.csv", *model, *wider)
    assert same["calibrations"][0]["status"] == "unchanged"
    trueup("verify", "--replay")


def test_the_setting_serves_calibrate_and_import_and_can_be_overridden():
    Path("trueup-store").mkdir()
    Path("trueup-store/trueup.toml").write_text('[[channel]]\ntrust_range = "0:"')
    Path("b.json").write_text(fit(campaign("b")).to_json())
    for command in (["calibrate", save("a.csv", campaign())], ["import", "b.json"]):
        for option, expected in (
            ([], {"reference": [0, "inf"]}),
            (["--trust-range", "reading=0:9"], {"reading": [0, 9]}),
            (["--trust-range", "none"], None),
        ):
            (made,) = trueup_json(*command, *option)["calibrations"]
            assert (made["status"], made["trust_range"]) == ("published", expected)


def test_an_interpolation_is_trusted_where_both_its_calibrations_are():
    first = fit(campaign(), trust_range="0:35")
    rows = campaign().assign(timestamp=campaign()["timestamp"] + pd.Timedelta(days=90))
    with Store() as store:
        store.import_calibrations([first, fit(rows, trust_range="0:15")])
    trueup("reprocess", "--interpolate")
    notices = trueup_json("correct", save("feed.csv", readings()))["notices"]
    assert VALUES[stored()["flag"] == 1].tolist() == [3, 10]
    assert "the value from 0 to 15 of the second calibration" in notices[0]


def test_each_of_several_readings_takes_its_own_range():
    random = np.random.default_rng(1)
    a, b = random.uniform(0, 10, (2, 30))
    noise = random.normal(0, 0.01, (2, 30))
    rows = {
        "reference_a": a,
        "reference_b": b,
        "reading_a": a + noise[0],
        "reading_b": b + noise[1],
    }
    errors = dict.fromkeys(["cov_reference", "cov_reading"], 5e-5 * np.eye(2))
    group = fit(rows, "multivariate", **errors, trust_range={"reading_a": (0, 20)})
    member = Calibration.from_json(group.to_json())["b"]
    assert member.correct([[15, 5], [25, 5], [5, 15]])["flag"].tolist() == [1, 3, 3]
    with pytest.raises(InputError, match="variables: reading_a, reading_b"):
        group.with_trust_range("0:20")
    with pytest.raises(InputError, match="by name"):
        member.for_fleet("pa-*")


@pytest.mark.parametrize(
    ("declared", "cause"),
    [
        ("500", "a lower and a higher"),
        ("5:1", "a lower and a higher"),
        ("nan:1", "a lower and a higher"),
        ("T=0:1", "variables: value, reference, reading"),
        (["0:1", "value=0:2"], "two ranges"),
    ],
)
def test_a_bad_range_is_refused(declared, cause):
    with pytest.raises(InputError, match=cause):
        fit(campaign(), trust_range=declared)


@pytest.mark.slow
def test_a_summer_calibration_in_a_denver_february(shared):
    rows = pd.read_csv(shared / "reference/field/denver_canary_hourly.csv")
    rows = rows[rows["instrument_id"] == "CS3"]
    summer = save("summer.csv", rows[rows["timestamp"] < "2018-09-20 10"])
    february = rows[rows["timestamp"].str.startswith("2019-02")]
    how = "--timezone", "UTC", "--direction", "inverse", "--model", "b0+b1*x+b2*RH+b3*T_degF"

    def mean():
        trueup("aggregate", "--every", "month", "--out", "mean.csv")
        return pd.read_csv("mean.csv").iloc[0]

    (old,) = trueup_json("calibrate", summer, *how)["calibrations"]
    winter = save("winter.csv", february.drop(columns="reference"))
    assert trueup_json("correct", winter, *how[:2])["extrapolated"][0]["variable"] == "T_degF"
    before = mean()
    wider = (f"--trust-range={each}" for each in ("T_degF=-10:110", "RH=0:100", "0:100"))
    trueup("calibrate", summer, *how, *wider, "--replaces", old["id"])
    trueup("reprocess")
    after, truth = mean(), february["reference"].mean()
    assert (before["count"], after["count"]) == (54, len(february))
    assert abs(after["mean"] - truth) < abs(before["mean"] - truth) / 2
