from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from tests.commands import campaign, feed, save, trueup, trueup_json


def test_every_output_of_results_gives_the_same_verdicts_and_states_the_rule(workdir):
    trueup("calibrate", save("c.csv", campaign()))
    rows = feed().assign(verdict="mine", reading=[3, 6.99, 7.01, 11, np.nan])
    asked = ("--limits", "-2:3", "--guard", "1U")
    summary = trueup_json("correct", save("f.csv", rows), "--out", "1.csv", *asked)["conformity"]
    expected = ["pass", "conditional pass", "conditional fail", "fail"]
    assert (summary["verdicts"], summary["without_verdict"]) == (dict.fromkeys(expected, 1), 1)
    assert trueup_json("correct", "f.csv", *asked)["conformity"] == summary
    trueup("export", "--out", "2.csv", *asked)
    trueup("aggregate", "--every", "1s", "--out", "3.csv", *asked)
    trueup("derive", "v = a", "--input", "a=a", "--out", "4.csv", *asked)
    first = pd.read_csv("1.csv")
    law = stats.t(6, first["corrected"], np.sqrt(first["variance"]))
    probability = pytest.approx(law.cdf(3) - law.cdf(-2), nan_ok=True)
    for table in map(pd.read_csv, ["1.csv", "2.csv", "3.csv", "4.csv"]):
        assert table["verdict"].fillna("").tolist() == [*expected, ""]
        assert table["probability_conforming"].to_numpy() == probability
        assert set(table["decision_rule"]) == {summary["rule"]}
    assert set(first["feed_verdict"]) == {"mine"}
    assert "conditional pass" in trueup("explain", "a", "2026-02-01T00:00:01Z", *asked).stdout
    missing = trueup_json("explain", "a", "2026-02-01T00:00:04Z", *asked)["conformity"]
    assert (missing["verdict"], missing["probability_conforming"]) == (None, None)
    listed = save("list.csv", rows[["instrument_id", "reading"]])
    assert "conditional fail" in trueup("correct", listed, *asked).stdout.splitlines()[4]


def test_bad_limits_store_nothing_and_doubtful_verdicts_are_pointed_out(workdir):
    units = {"a": "mg/L", "b": "ug/L"}
    trueup("calibrate", save("c.csv", *(campaign(i).assign(reference_unit=units[i]) for i in "ab")))
    save("f.csv", feed(), feed(instrument="b"))
    assert "Add --limits" in trueup("correct", "f.csv", "--guard", "1", status=2).stderr
    result = trueup("correct", "f.csv", "--limits", ":3")
    assert "10 stored" in result.stdout
    beyond = save("g.csv", feed(1, start="2026-03-01").assign(reading=99))
    assert "1 pass (suspect)" in trueup("correct", beyond, "--limits", ":50").stdout
    assert "unlike results (value in mg/L, value in ug/L)" in result.stderr


def test_a_report_judges_the_raw_error_at_each_point(workdir):
    x, u = np.arange(0.0, 50, 10), 0.05
    error = np.array([0.0, 0.2, 0.45, 0.6, 3.0])
    points = pd.DataFrame({"reference": x, "reading": x + error, "u_reading": u})
    trueup("calibrate", save("c.csv", points), "--u-common", 0.04, "--exclude", 5)
    asked = ("--limits", "-0.5:0.5", "--guard", "1U")
    (overall,) = trueup_json("report", "--out", "p.csv", *asked)["conformity"]
    table, law = pd.read_csv("p.csv"), stats.norm(error, np.hypot(u, 0.04))
    assert table["judged_error"].to_numpy() == pytest.approx(error)
    assert table["probability_conforming"].to_numpy() == pytest.approx(law.cdf(0.5) - law.cdf(-0.5))
    assert table["verdict"].tolist()[1:] == ["pass", "conditional pass", "conditional fail", "fail"]
    assert overall["verdict"] == "conditional fail"  # the excluded point does not count
    assert "conditional fail" in trueup("report", "--out", "r.html", *asked).stderr
    assert "guard band 1 U at 95%" in Path("r.html").read_text("utf-8")
    assert "no verdict" in trueup("report", "--out", "c.xml", *asked, status=2).stderr


@pytest.mark.parametrize(
    ("units", "error", "size"),
    [
        ({"unit": "degF", "reference_unit": "degC"}, "reading − reference", 1.0),
        ({"unit": "mV", "reference_unit": "degC"}, "back-calculated − reference", 0.0),
    ],
)
def test_a_reports_error_is_in_the_references_unit(workdir, units, error, size):
    points = campaign(gain=1.0).assign(**units)
    trueup("calibrate", save("c.csv", points.assign(reading=32 + 1.8 * points["reading"])))
    (overall,) = trueup_json("report", "--out", "p.csv", "--limits", "-0.5:0.5")["conformity"]
    assert (overall["error"], overall["verdict"]) == (error, "fail" if size else "pass")
    assert pd.read_csv("p.csv")["judged_error"].to_numpy() == pytest.approx(size, abs=0.0101)


@pytest.mark.slow
def test_the_error_against_a_reference_channel_has_that_channels_noise(workdir):
    random = np.random.default_rng(0)
    truth, times = random.uniform(1, 6, 400), pd.date_range("2026-02-01", periods=400, freq="h")
    above, own = (
        pd.DataFrame({"timestamp": times.tz_localize("UTC"), "reading": random.normal(truth, sd)})
        for sd in (0.2, 0.1)
    )
    points = pd.DataFrame({"reference": truth, "reading": random.normal(truth, 0.2)})
    trueup("calibrate", save("c.csv", points), "--instrument", "ref")
    trueup("correct", save("f.csv", above), "--instrument", "ref")
    chained = ("--instrument", "s", "--reference-channel", "ref", "--every", "1h")
    trueup("calibrate", save("g.csv", own), *chained)
    trueup("report", "s", "--limits", "-1:1", "--out", "p.csv")
    u = pd.read_csv("p.csv")["u_judged_error"]
    assert u.mean() == pytest.approx(np.hypot(0.2, 0.1), rel=0.1)  # three standard errors
