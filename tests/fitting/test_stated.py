"""The errors that a user states reach the value, its budget and its covariance."""

import GTC
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import trueup
from tests import commands
from tests.known import load
from trueup.correction.budget import PULL, summed
from trueup.correction.covariance import combine
from trueup.correction.standard import Standard
from trueup.fitting.certificate import from_certificate

X = np.linspace(-20, 40, 13)
ROWS = pd.DataFrame({"reference": X, "reading": 1 + 2 * X + 0.02 * np.sin(7 * X)})
EXACT = {"direction": "inverse", "range": (-100, 100), "u_reading": 0}
EXACT |= {"params": {"b0": 0, "b1": 1}, "std_errors": {"b0": 0, "b1": 0}}


def of_sum(cal, readings, weights):
    """The variance of a weighted sum of corrected values."""
    arrays = cal.readings(pd.DataFrame({"reading": readings}), False)
    errors = cal.errors(np.arange(len(readings)), arrays)
    parts = combine([errors], np.zeros(len(readings), int), np.array(weights, float))
    return summed(np.zeros(1), parts, 0.95)[1, 0]


def test_a_common_error_has_its_degrees_of_freedom():
    out = from_certificate(**EXACT, u_common=0.05, dof_common=4).correct(1.0).iloc[0]
    assert out["upper"] - out["corrected"] == pytest.approx(0.05 * stats.t.ppf(0.975, 4))


def test_a_percentage_is_a_gain_error_with_the_sign_of_the_value():
    values = np.array([-10.0, 20.0])
    matrix = from_certificate(**EXACT, u_common="1%").covariance_of(values)
    np.testing.assert_allclose(matrix, np.outer(values, values) / 100**2)


def test_a_constant_and_a_percentage_add_on_both_sides_of_zero():
    values = np.array([-80.0, -1.0, 5.0, 80.0])
    matrix = from_certificate(**EXACT, u_common="0.1 + 1%").covariance_of(values).to_numpy()
    sd = 0.1 + np.abs(values) / 100
    np.testing.assert_allclose(np.diag(matrix), sd**2)
    assert matrix[2, 3] == pytest.approx(sd[2] * sd[3])
    assert matrix[0, 3] < 0


def test_a_budget_is_that_of_gtc():
    stated = ["linearity=0.05,rectangular", "operator = 0.2%, random, k=2, dof=9"]
    standard = Standard("bath", 0.02, dof=6)
    cal = trueup.fit(ROWS, resolution=0.1, component=stated, standard=standard, u_reading=0.03)
    budget, u = cal.budget(41.0), np.hypot(0.03, 0.1 / 12**0.5)
    a, b = GTC.type_a.line_fit_wls(X, ROWS["reading"], [u] * 13).a_b
    x = (GTC.ureal(41, 0.03) + GTC.ureal(0, 0.1 / 12**0.5) - a) / b
    x += GTC.ureal(0, 0.05 / 3**0.5) + GTC.ureal(0, 0.001 * x.x, 9) + GTC.ureal(0, 0.02, 6)
    assert (budget.value, budget.u, budget.dof) == pytest.approx((x.x, x.u, x.df))
    assert pytest.approx(GTC.reporting.k_factor(x.df, 95) * x.u) == budget.U
    sources = budget.sources
    assert sources["share"].sum() == pytest.approx(1)
    assert sources.loc["standard bath", ["uncertainty", "dof"]].tolist() == pytest.approx([0.02, 6])
    assert sources.loc["linearity", "distribution"] == "rectangular"
    assert sources["random"][["operator", "linearity"]].tolist() == [True, False]
    assert trueup.Calibration.from_json(cal.to_json()).budget(41.0) == budget


def test_identical_repeats_have_the_displays_rounding_which_no_mean_removes():
    x = np.arange(0.0, 50, 10).repeat(4)
    cal = trueup.fit({"reference": x + 0.005 * np.cos(x), "reading": x}, resolution=0.1)
    step = 0.1 / 12**0.5
    assert cal.budget(20.0, n_readings=9).u == pytest.approx(step * (1 + 1 / 20) ** 0.5, rel=0.01)
    assert of_sum(cal, [20.0] * 50, [1 / 50] * 50) > step**2
    assert of_sum(cal, [10.0, 20.0], [1, -1]) > 2 * step**2
    exact = trueup.fit({"reference": x, "reading": x}, resolution=0.1)
    assert exact.budget(20.0).u == pytest.approx(step * (1 + 1 / 20) ** 0.5)
    assert not exact.warnings


def test_rounding_that_noise_stirs_up_averages_out():
    cal = trueup.fit(ROWS, resolution=0.01)
    line = cal.budget(20.0, n_readings=4).sources.loc["resolution"]
    assert line["random"]
    assert line["uncertainty"] == pytest.approx(0.01 / 12**0.5 / 2 / cal.params["b1"])


@pytest.mark.parametrize("direction", ["classical", "inverse"])
def test_a_covariates_uncertainty_is_carried_through_the_formula(direction):
    t = 20 + 5 * np.cos(X)
    rows = ROWS.assign(t=t, reading=ROWS["reading"] + t)
    cal = trueup.fit(rows, model="a + b*x + c*t", direction=direction)
    out = cal.correct({"reading": [40] * 3, "t": [20] * 3, "u_t": [None, 0, 1.0]})
    assert np.diff(out["variance_random"]) == pytest.approx([0, 0.5**2], rel=0.01)


def test_a_line_through_zero_turns_a_standards_offset_into_a_gain():
    point = {"reference": [10.0], "reading": [20.0]}
    cal = trueup.fit(point, model="proportional", u_reading=0.01, standard=Standard("s", 0.1))
    for reading in (10.0, 40.0):
        want = reading * GTC.ureal(10, 0.1) / 20
        assert cal.budget(reading).sources["uncertainty"]["standard s"] == pytest.approx(want.u)


def test_a_standards_uncertainty_is_converted_to_the_references_unit():
    cal = trueup.fit(ROWS, reference_unit="degC", standard=Standard("s", 20, unit="mK"))
    assert cal.budget(1.0).sources["uncertainty"]["standard s"] == pytest.approx(0.02)
    with pytest.raises(trueup.InputError, match="'s' is in Pa"):
        trueup.fit(ROWS, reference_unit="degC", standard=Standard("s", 20, unit="Pa"))


def test_the_pull_to_the_mean_stays_in_a_mean_and_does_not_cancel_in_a_difference():
    rows = ROWS.assign(reading=X + 8 * np.sin(7 * X))
    cal = trueup.fit(rows, direction="inverse")
    pull = cal.sigma**4 / np.var(X, ddof=1)
    assert cal.budget(5.0).sources["variance"][PULL] == pytest.approx(pull)
    fitted = cal.budget(5.0).sources["variance"]["calibration"]
    want = pull + fitted + (cal.sigma**2 - pull) / 10
    assert of_sum(cal, [5.0] * 10, [0.1] * 10) == pytest.approx(want)
    assert of_sum(cal, [5.0, 5.0], [1, -1]) == pytest.approx(2 * cal.sigma**2)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"component": "0.1"}, "NAME=SIZE"),
        ({"component": "a=-1"}, "positive"),
        ({"component": "a=1,5"}, "'5' does not belong"),
        ({"component": "a=1,random,shared"}, "at most once"),
        ({"component": "a=1,rectangular,k=2"}, "half-width"),
        ({"component": "scatter=1"}, "of its own"),
        ({"component": ["a=1", "a=2"]}, "two components"),
        ({"dof_common": 4}, "Give both"),
        ({"resolution": 0}, "above zero"),
        ({"standard": "bath"}, "store.standard"),
    ],
)
def test_a_faulty_statement_is_refused(options, cause):
    with pytest.raises(trueup.InputError, match=cause):
        trueup.fit(ROWS, **options)


@pytest.mark.parametrize(
    "options",
    [{"resolution": 0.1}, {"component": "a=1"}, {"dof_common": 4}, {"standard": Standard("s", 1)}],
)
def test_a_fit_with_another_statement_is_no_repeat(options):
    assert not trueup.fit(ROWS, u_common=1, **options).repeats(trueup.fit(ROWS, u_common=1))


def test_kessels_pressure_sensor(shared):
    rows, about = load(shared, "laboratory/kessel_pressure")
    cal = trueup.fit(
        rows,
        direction="inverse",
        exclude=range(2, 11),
        u_reference="0.0115%",
        resolution=1e-4,
        component="linearity=0.005,rectangular",
    )
    want, (u0, u1) = about["published"], cal.std_errors
    assert cal.params.tolist() == pytest.approx([want["intercept"], want["slope"]], abs=1e-12)
    assert (u0, u1) == pytest.approx((want["u_intercept"], want["u_slope"]), rel=1e-9)
    assert cal.covariance.iloc[0, 1] / u0 / u1 == pytest.approx(want["correlation"])
    # The published figures were worked from coefficients with two or three digits.
    expanded = 2 * np.sqrt(cal.correct(rows["reading"])["variance"])
    printed = want["U_k2_at_each_point_from_rounded_coefficients"]
    assert expanded.tolist() == pytest.approx(printed, rel=0.02)


def test_a_covariates_uncertainty_that_cannot_be_used_is_pointed_out(workdir):
    points = commands.campaign().assign(T=[1, 2, 4, 3, 1, 5, 2, 3])
    commands.trueup("calibrate", commands.save("c.csv", points), "--model", "b0 + b1*x + b2*T")
    cases = [("u_T", 1, 0), ("U_T", 1, 1), ("u(T)", 1, 1), ("u_T", "2%", 1), ("U_RH", 1, 0)]
    for day, (column, cell, expected) in enumerate(cases, 1):
        rows = commands.feed(start=f"2026-02-0{day}").assign(T=2, RH=50, **{column: cell})
        told = commands.trueup("correct", commands.save("f.csv", rows)).stderr
        assert told.count("leave out the uncertainty") == expected, column
