import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats

import trueup
from trueup import FitError, InputError


def campaign(n=20, sd=0.5, seed=0, curve=lambda x: 2 + 1.1 * x):
    x = np.linspace(1, 100, n)
    return pd.DataFrame(
        {"reference": x, "reading": np.random.default_rng(seed).normal(curve(x), sd)}
    )


@pytest.mark.parametrize("direction", ["classical", "inverse"])
def test_weighted_formula_with_a_covariate_matches_statsmodels(direction):
    rng = np.random.default_rng(1)
    rows = campaign().assign(rh=rng.uniform(20, 90, 20), weight=rng.uniform(1, 4, 20))
    x, y = ("reference", "reading") if direction == "classical" else ("reading", "reference")
    design = np.column_stack([np.ones(20), rows[x], np.sqrt(rows[x]) * rows["rh"]])
    want = sm.WLS(rows[y], design, rows["weight"]).fit()
    cal = trueup.fit(rows, model="a + b*x + c*sqrt(x)*rh", direction=direction)
    assert list(cal.params.index) == ["a", "b", "c"]
    np.testing.assert_allclose(cal.params, want.params, rtol=1e-9)
    np.testing.assert_allclose(cal.covariance, want.cov_params(), rtol=1e-9)
    assert cal.sigma == pytest.approx(np.sqrt(want.scale))


def test_offset_is_the_mean_deviation():
    rows = campaign(curve=lambda x: x + 3)
    k = rows["reading"] - rows["reference"]
    cal = trueup.fit(rows, model="offset")
    assert cal.params.to_dict() == pytest.approx({"b0": k.mean()})
    assert cal.std_errors["b0"] == pytest.approx(k.sem())


def test_fitting_the_deviations_is_the_same_fit():
    direct, deviations = trueup.fit(campaign()), trueup.fit(campaign(), deviations=True)
    np.testing.assert_allclose(deviations.params, direct.params - [0, 1], rtol=1e-10)
    columns = ["corrected", "variance", "lower"]
    np.testing.assert_allclose(deviations.correct([50])[columns], direct.correct([50])[columns])


def test_eliminating_the_linear_deviation_fixes_the_slope_at_one():
    rows = campaign(curve=lambda x: x + 3)
    cal = trueup.fit(rows, model="poly:2", deviations=True, eliminate=0.01)
    assert {term["name"] for term in cal.details["eliminated"]} == {"b1", "b2"}
    offset = trueup.fit(rows, model="offset")
    assert cal.dof == offset.dof
    np.testing.assert_allclose(cal.params, [offset.params["b0"], 0, 0])
    np.testing.assert_allclose(cal.correct([7])["variance"], offset.correct([7])["variance"])


@pytest.mark.parametrize("seed", range(6))
def test_elimination_matches_backward_selection_with_statsmodels(seed):
    rows = campaign(60, 0.05, seed, curve=lambda x: 2 + x + 1e-5 * x**3)
    design = pd.DataFrame({f"b{k}": rows["reference"] ** k for k in range(4)})
    while (want := sm.OLS(rows["reading"], design).fit()).pvalues.max() > 0.05:
        design = design.drop(columns=want.pvalues.idxmax())
    cal = trueup.fit(rows, model="poly:3", eliminate=True)
    np.testing.assert_allclose(cal.params, want.params.reindex(cal.params.index).fillna(0), 1e-7)
    np.testing.assert_allclose(cal.std_errors, want.bse.reindex(cal.params.index).fillna(0), 1e-7)


def test_scatter_is_tested_against_the_specification():
    cal = trueup.fit(campaign(), spec_sigma=0.2)
    p = stats.chi2.sf(18 * (cal.sigma / 0.2) ** 2, 18)
    assert cal.details["spec_test"]["p_value"] == pytest.approx(p)
    assert cal.details["sigma_upper"] == pytest.approx(
        cal.sigma * (18 / stats.chi2.ppf(0.05, 18)) ** 0.5
    )
    assert any("specified 0.2" in warning for warning in cal.warnings)
    assert trueup.fit(campaign(), spec_sigma=0.6).details["spec_test"]["passed"]


def test_stated_uncertainties_are_not_rescaled_but_a_misfit_warns():
    quiet, noisy = (trueup.fit(campaign(sd=sd), u_reading=0.5) for sd in (0.5, 5))
    np.testing.assert_allclose(noisy.covariance, quiet.covariance)
    assert any("χ²" in warning for warning in noisy.warnings)
    assert not quiet.warnings
    assert quiet.correct([50])["dof"][0] == np.inf


def test_zero_and_span_needs_a_stated_uncertainty():
    rows = {"reference": [0, 100], "reading": [1, 201]}
    with pytest.raises(FitError, match="--u-reading"):
        trueup.fit(rows)
    for cal in (trueup.fit(rows, u_reading=0.4), trueup.fit({**rows, "u_reading": [0.4, 0.4]})):
        out = cal.correct([101]).iloc[0]
        assert (out["corrected"], out["flag"]) == (pytest.approx(50), 1)
        assert out["variance"] == pytest.approx(0.2**2 * (1 + 1 / 2))


@pytest.mark.parametrize("direction", ["classical", "inverse"])
@pytest.mark.parametrize("sd", [0, 0.5])
def test_a_flat_line_is_refused(direction, sd):
    with pytest.raises(FitError):
        trueup.fit(campaign(sd=sd, curve=lambda x: 0 * x + 5), direction=direction)


@pytest.mark.parametrize(
    ("change", "arguments", "error", "words"),
    [
        ({}, {"method": "least-square"}, InputError, "Did you mean 'least-squares'"),
        ({}, {"model": "lien"}, InputError, "no model 'lien'"),
        ({}, {"model": "poly:0"}, InputError, "degree"),
        ({}, {"direction": "up"}, InputError, "classical"),
        ({}, {"colour": 1}, InputError, "no option 'colour'"),
        ({}, {"model": "a + b + c*x"}, FitError, "cannot identify a, b"),
        ({}, {"model": "a + b*log(x - 1)"}, FitError, "not defined at row 1"),
        ({"temp": range(20)}, {"model": "a + b*x + c*tmp"}, trueup.TrueupError, "'temp'"),
        ({"site": "roof"}, {"model": "site + b*x"}, InputError, "does not hold numbers"),
        ({"reference": 5.0}, {}, FitError, "cannot identify"),
        ({"instrument_id": ["a", "b"] * 10}, {}, InputError, "one channel"),
        ({"unit": ["ppb", "ppm"] * 10}, {}, InputError, "unit"),
        ({"u_reading": [1, None] * 10}, {}, InputError, "u_reading"),
        ({"reading": [1, None] * 10}, {}, InputError, "row 2"),
    ],
)
def test_a_fault_is_named(change, arguments, error, words):
    with pytest.raises(error, match=words):
        trueup.fit(campaign().assign(**change), **arguments)


def test_rows_without_a_covariate_are_left_out_with_a_warning():
    rows = campaign().assign(t=[np.nan, *np.sin(np.arange(19))])
    cal = trueup.fit(rows, model="a + b*x + c*t")
    assert cal.n_points == 19
    assert any("first: 1)" in warning for warning in cal.warnings)


def test_autocorrelated_residuals_leave_their_correlation_time():
    from scipy.signal import lfilter

    rng = np.random.default_rng(2)
    x, noise = rng.uniform(0, 100, 5000), rng.normal(size=5000)
    times = pd.date_range("2026-01-01", periods=5000, freq="min", tz="UTC")
    rows = pd.DataFrame({"timestamp": times, "reference": x})
    slow = trueup.fit(rows.assign(reading=x + lfilter([1], [1, -np.exp(-1 / 5)], noise)))
    assert slow.correlation_time == pytest.approx(300, rel=0.15)  # three standard errors
    assert trueup.fit(rows.assign(reading=x + noise)).correlation_time is None
