"""Named curves, bounds, held parameters and refusals, as a user meets them."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import curve_fit, lsq_linear

import trueup
from trueup import FitError, InputError

DOSES = np.repeat([0, 0.1, 0.3, 1, 3, 10, 30, 100], 2)
LEVELS = np.linspace(-40, 120, 17)


def logistic(x, a, b, c, d, g=1.0):
    return d + (a - d) / (1 + (x / c) ** b) ** g


def platinum(t, r0, a, b, c):
    return r0 * (1 + a * t + b * t**2 + np.where(t < 0, c * (t - 100) * t**3, 0))


def campaign(x, y, sd=0.01, **columns):
    reading = np.random.default_rng(4).normal(y, sd)
    return pd.DataFrame({"reference": x, "reading": reading, **columns})


ASSAY = campaign(DOSES, logistic(DOSES, 0.1, 1.3, 3, 2))


@pytest.mark.parametrize(
    ("model", "x", "curve", "truth"),
    [
        ("exponential", LEVELS, lambda x, a, b, c: a + b * np.exp(c * x), [5, -2, -0.02]),
        ("power", DOSES, lambda x, a, b, c: a + b * x**c, [1, 2, 0.5]),
        ("4pl", DOSES, logistic, [2, 0.8, 3, 0.1]),
        ("logistic5", DOSES, logistic, [0.1, 1.4, 2, 3, 0.6]),
        ("callendar-van-dusen", 4 * LEVELS, platinum, [100, 3.9083e-3, -5.775e-7, -4.183e-12]),
        ("v*x/(k + x)", DOSES, lambda x, v, k: v * x / (k + x), [7, 2]),
    ],
)
def test_a_curve_needs_no_start_and_agrees_with_scipy(model, x, curve, truth):
    rows = campaign(x, curve(x, *truth))
    cal = trueup.Calibration.from_json(trueup.fit(rows, model=model).to_json())
    tight = {"method": "trf", "jac": "cs", "x_scale": "jac", "ftol": 1e-14, "xtol": 1e-14}
    ratios, covariance = curve_fit(
        lambda x, *ratios: curve(x + 1e-200, *np.multiply(ratios, truth)),
        x,
        rows["reading"],
        np.ones(len(truth)),
        **tight,
    )
    assert_allclose(cal.params, ratios * truth, rtol=1e-5)
    assert_allclose(cal.std_errors, np.sqrt(np.diag(covariance)) * np.abs(truth), rtol=1e-4)
    assert_allclose(cal.correct(curve(x[5:9], *cal.params))["corrected"], x[5:9], rtol=1e-8)


@pytest.mark.parametrize(
    ("direction", "zero", "c"),
    [("classical", 0, 8.8e-8), ("classical", 273.15, -2e-8), ("inverse", 273.15, 8.8e-8)],
)
def test_steinhart_hart_recovers_its_coefficients_in_either_unit(direction, zero, c):
    ohms, truth = np.geomspace(700, 90_000, 8), [1.129e-3, 2.341e-4, c]
    t = 1 / (truth[0] + truth[1] * np.log(ohms) + c * np.log(ohms) ** 3) - zero
    rows = {"reference": t, "reading": ohms}
    cal = trueup.fit(rows, model="steinhart-hart", direction=direction, u_reading=1.0)
    assert_allclose(cal.params, truth, rtol=1e-7)
    assert_allclose(cal.correct(ohms)["corrected"], t, rtol=1e-8)
    model, beta, x = cal.fit.model, cal.fit.beta, ohms if direction == "inverse" else t
    rise = model.value(x + 1e-3, beta, {}) - model.value(x - 1e-3, beta, {})
    assert_allclose(model.slope(x, beta, {}), rise / 2e-3, rtol=1e-6)


def test_platinum_above_freezing_does_not_estimate_c():
    t = np.linspace(0, 300, 7)
    cal = trueup.fit(campaign(t, platinum(t, 100, 4e-3, -6e-7, 0)), model="callendar-van-dusen")
    assert (cal.params["C"], cal.std_errors["C"], cal.dof) == (0, 0, 4)


def test_a_table_interpolates_its_points_and_their_variances():
    rows = {"reference": [0, 10, 30], "reading": [1, 11, 33]}
    cal = trueup.Calibration.from_json(trueup.fit(rows, model="table", u_reading=0.1).to_json())
    out = cal.correct([6, 22, 44])
    assert_allclose(out["corrected"], [5, 20, 40])
    assert_allclose(out["variance_systematic"], 0.01 * np.array([0.5, 0.5 / 1.21, 2.5 / 1.21]))
    assert list(out["reasons"]) == ["", "", "extrapolated"]
    with pytest.raises(FitError, match="stated uncertainty or replicates"):
        trueup.fit(rows, model="table")
    assert trueup.fit(ASSAY, model="table").dof == 8


def test_near_an_asymptote_the_interval_is_open_and_past_it_there_is_no_value():
    cal = trueup.fit(ASSAY, model="logistic4")
    a, d = cal.params[["a", "d"]]
    middle, top, past, bottom = cal.correct([1, d - 0.005, d + 0.005, a + 0.005]).itertuples()
    assert middle.flag == 1
    assert "weak_slope" in top.reasons
    assert 20 < top.lower < top.corrected < top.upper == np.inf
    assert past.reasons == "no_solution"
    assert "weak_slope" in bottom.reasons
    assert bottom.lower == pytest.approx(0, abs=1e-9)


@pytest.mark.parametrize("method", ["least-squares", "york"])
@pytest.mark.parametrize(
    ("model", "name", "end"), [("logistic4", "b", 1.1), ("logistic4", "d", 1.9), ("line", "b0", 0)]
)
def test_a_bound_that_binds_is_reported_and_acts_like_a_fixed_value(method, model, name, end):
    rows = ASSAY.assign(u_reading=0.01, u_reference=0.01 * DOSES)
    bound = trueup.fit(rows, method, model, bounds={name: (None, end)})
    held = trueup.fit(rows, method, model, fixed={name: end})
    assert_allclose(bound.params, held.params, rtol=1e-6, atol=1e-10)
    assert any(f"{name} ended on its upper bound" in text for text in bound.warnings)
    assert held.std_errors[name] == 0 < bound.std_errors[name]
    assert held.dof == bound.dof + 1


def test_bounds_on_a_polynomial_agree_with_scipy():
    bounds = {"b0": (0, 0.3), "b1": (0, 1), "b2": (-1e-4, 1)}
    want = lsq_linear(
        np.vander(DOSES, 3, increasing=True),
        ASSAY["reading"],
        np.transpose([*bounds.values()]),
        "bvls",
    )
    assert_allclose(trueup.fit(ASSAY, model="poly:2", bounds=bounds).params, want.x, rtol=1e-8)


def test_a_bound_that_does_not_bind_changes_nothing():
    free = trueup.fit(ASSAY, model="4pl")
    bound = trueup.fit(ASSAY, model="4pl", bounds={"a": (0, 1), "c": (0, np.inf)})
    assert_allclose(bound.params, free.params, rtol=1e-7)
    assert bound.warnings == free.warnings


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"model": "b0 + b1*x + b2*tmep"}, InputError, "Did you mean 'temp'"),
        ({"model": "b1*x + RH"}, InputError, "Did you mean 'rh'"),  # identifiable, as an intercept
        ({"model": "b1*x + temperature"}, InputError, "Did you mean 'temp'"),
        ({"model": "b0 + b1*b2*x"}, FitError, "cannot identify b1, b2"),
        ({"model": "b0 + b1*log(-1 - b2**2 - x)"}, FitError, "not defined at row"),
        ({"model": "logistic"}, InputError, "Did you mean 'logistic"),
        ({"model": "4pl", "start": {"e": 1}}, InputError, "no parameter 'e'"),
        ({"model": "4pl", "start": [1, 2]}, InputError, "by parameter name"),
        ({"model": "4pl", "fixed": {"a": "low"}}, InputError, "finite number"),
        ({"model": "4pl", "bounds": {"a": (1, 0)}}, InputError, "lower and a higher"),
        ({"model": "4pl", "bounds": {"a": (0, 1)}, "start": {"a": 2}}, InputError, "outside"),
    ],
)
def test_a_faulty_request_is_refused_with_its_cause(options, error, message):
    with pytest.raises(error, match=message):
        trueup.fit(ASSAY.assign(temp=np.arange(16), rh=50.0), **options)


def test_a_word_that_is_no_column_is_reported_unless_declared_a_parameter():
    rows = ASSAY.assign(rh=np.arange(16))
    assert any("humidity" in w for w in trueup.fit(rows, model="b1*x + humidity").warnings)
    declared = trueup.fit(rows, model="b1*x + RH", start={"RH": 0})
    assert not any("RH" in w for w in declared.warnings)


def test_a_fit_with_no_minimum_is_refused():
    x = np.linspace(1, 10, 10)  # a curve that bends up, for a formula that can only bend down
    with pytest.raises(FitError, match=r"(did not converge|cannot identify).*\bk\b"):
        trueup.fit(campaign(x, x**1.3), model="v*x/(k + x)", bounds={"k": (0, None)})


@pytest.mark.parametrize("unit", [1e-12, 1e-3, 1e6])
@pytest.mark.parametrize(
    ("model", "curve", "bounded"),
    [
        ("4pl", logistic(DOSES, 2, 1.3, 3, 0), ("a", "d")),
        ("power", (DOSES / 50) ** 1.3, ("b0", "b1")),
        ("exponential", np.exp(-DOSES / 20) - 0.02, ("b0",)),
    ],
)
def test_a_curve_bounded_at_zero_is_the_same_in_any_unit(model, curve, bounded, unit):
    rows, bounds = campaign(DOSES, curve), dict.fromkeys(bounded, (0, None))
    plain = trueup.fit(rows, model=model, bounds=bounds)
    scaled = trueup.fit(rows.assign(reading=rows["reading"] * unit), model=model, bounds=bounds)
    assert plain.sigma < 0.02  # the readings scatter by 0.01
    assert scaled.sigma == pytest.approx(plain.sigma * unit, rel=1e-8, abs=0)
    assert len(scaled.warnings) == len(plain.warnings)


@pytest.mark.parametrize("seed", range(4))
def test_an_exponential_that_is_all_but_straight_corrects_as_a_parabola_does(seed):
    x = np.linspace(0, 100, 12)
    reading = np.random.default_rng(seed).normal(x + 1, 0.001)
    rows = pd.DataFrame({"reference": x, "reading": reading})
    curved, parabola = (
        trueup.fit(rows, model=model).correct(rows[["reading"]])
        for model in ("exponential", "poly:2")
    )
    # b2 x stays below 1e-3, so the two differ by a cubic term far below the scatter of 1e-3.
    assert_allclose(curved["corrected"], parabola["corrected"], rtol=0, atol=1e-6)
    assert_allclose(curved["variance"], parabola["variance"], rtol=1e-3)
