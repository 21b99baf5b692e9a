import numpy as np
import pandas as pd
import pytest
from scipy import stats

import trueup
from tests.commands import campaign
from trueup import InputError
from trueup.correction.conformity import Limits


def judged(limits, values, u, dof=np.inf, guard=None):
    values = np.atleast_1d(np.asarray(values, float))
    variance, dof = np.full(len(values), u**2), np.full(len(values), float(dof))
    return Limits.parse(limits, guard).judge(values, variance, dof)


@pytest.mark.parametrize(
    ("limits", "value", "u", "published"),
    [
        (":-5.40", -5.47, 0.05, 0.92),  # JCGM 106 §7.3: a Zener diode's breakdown voltage
        ("490:", 509.7, 8.6, 0.99),  # a container's bursting strength
        ("12.5:16.3", 13.6, 1.8, 0.66),  # §7.4: a motor oil's viscosity
    ],
)
def test_the_probability_is_that_of_the_guides_examples(limits, value, u, published):
    assert judged(limits, value, u)[0] == pytest.approx(published, abs=0.005)  # two digits


def test_the_probability_follows_students_law_far_into_both_tails():
    values = np.array([-300, -1.2, 0, 2.1, 300])
    law = stats.t(4.5, values, 0.3)
    expected = np.where(values < 0, law.sf(-1) - law.sf(2), law.cdf(2) - law.cdf(-1))
    assert judged("-1:2", values, 0.3, 4.5)[0] == pytest.approx(expected, rel=1e-9, abs=0)


def test_limits_at_the_ends_of_an_interval_hold_its_level():
    row = trueup.fit(campaign()).correct(7.0, level=0.9)
    found = trueup.conformity(row, (row["lower"][0], row["upper"][0]))
    assert found["probability_conforming"][0] == pytest.approx(0.9)


def test_simple_acceptance_includes_the_limits_and_gives_no_verdict_without_a_value():
    probability, verdict = judged("-1:1", [-1.01, -1, 1, 1.01, np.nan], 0.1)
    assert verdict.tolist() == ["fail", "pass", "pass", "fail", None]
    assert np.isnan(probability).tolist() == [False] * 4 + [True]
    assert judged(":1", [1, 2], 0.0)[0].tolist() == [1, 0]


@pytest.mark.parametrize(("guard", "width"), [(0.5, 0.5), ("U", 0.27764), ("1.5U", 0.41647)])
def test_a_guard_band_makes_the_verdicts_on_both_sides_of_a_limit_conditional(guard, width):
    values = 10 + width * np.array([-1.001, -0.999, 0.999, 1.001])
    expected = ["pass", "conditional pass", "conditional fail", "fail"]
    assert judged(":10", values, 0.1, 4, guard)[1].tolist() == expected
    assert judged("-10:", -values, 0.1, 4, guard)[1].tolist() == expected


@pytest.mark.parametrize("limits", ["5", ":", "2:1", "1:1", "a:2", "1:2:3", "nan:1", "1,5:2", 5])
def test_limits_that_cannot_be_read_are_refused(limits):
    with pytest.raises(InputError, match="LOW:HIGH"):
        Limits.parse(limits)


@pytest.mark.parametrize("guard", ["-1", "5%", "2u", "", "inf"])
def test_a_guard_band_that_cannot_be_read_is_refused(guard):
    with pytest.raises(InputError, match="--guard"):
        Limits.parse("0:1", guard)


def test_a_suspect_value_never_plainly_passes_and_a_feeds_own_columns_are_kept():
    feed = pd.DataFrame({"reading": [7, 21, np.nan], "mean": 99, "verdict": "mine"})
    found = trueup.conformity(trueup.fit(campaign()).correct(feed), ":50")
    assert found["verdict"].fillna("").tolist() == ["pass", "pass (suspect)", ""]
    assert set(found["verdict_input"]) == {"mine"}
    assert set(found["decision_rule"]) == {"at most 50; simple acceptance (ILAC G8)"}


def test_a_weak_slope_has_no_probability_and_a_verdict_only_if_its_interval_is_clear():
    cal = trueup.fit({"reference": [0, 1, 2, 3, 4], "reading": [0.3, 0.6, 2.4, 2.7, 4.1]})
    row = cal.correct(2.0)
    assert row["reasons"][0] == "weak_slope"
    near, far = (trueup.conformity(row, (None, row["upper"][0] + by)) for by in (-0.01, 0.01))
    assert (near["verdict"][0], far["verdict"][0]) == ("undecided", "pass (suspect)")
    assert near["probability_conforming"].isna().all()


def test_a_table_without_results_is_refused():
    with pytest.raises(InputError, match="no results"):
        trueup.conformity(campaign(), "0:1")


def test_dates_can_be_the_reference_of_a_fit_and_of_no_other():
    dates = pd.to_datetime(["2020-01-01", "2020-01-11", "2020-01-21", "2020-01-31"])
    history = pd.DataFrame({"date": dates, "psi": [1.01, 1.99, 2.99, 4.01]})
    cal = trueup.fit(history, reference="date", reading="psi")
    assert cal.predict("2020-02-10")["predicted"][0] == pytest.approx(5)
    with pytest.raises(InputError, match="not a number"):
        trueup.fit(campaign()).predict("2020-02-10")


def test_the_drifting_gauge_of_suncal(shared):
    gauge = pd.read_csv(shared / "reference/laboratory/suncal_gauge.csv")
    stated, estimated = (
        trueup.fit(rows, reference="date", reading="psi").predict("2019-07-01")
        for rows in (gauge.rename(columns={"u": "u_reading"}), gauge)
    )
    assert stated["predicted"][0] == pytest.approx(184.67, abs=0.005)
    own = trueup.conformity(stated, "175:185")["probability_conforming"][0]
    assert 1 - own == pytest.approx(stats.norm.sf(185, 184.668, 0.27737), abs=1e-4)
    # suncal takes the curve's variance from the stated u, and the new point's from the residuals.
    u = np.sqrt(stated["variance_systematic"][0] + estimated["variance_random"][0])
    assert stats.t.ppf(0.975, 3) * u == pytest.approx(0.79, abs=0.005)
    # For the risk it then narrows the t law, until its standard deviation is u.
    probability, _ = judged("175:185", stated["predicted"], u / np.sqrt(3), 3)
    assert 1 - probability[0] == pytest.approx(0.0524, abs=0.00005)
