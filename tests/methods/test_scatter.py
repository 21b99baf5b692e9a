"""Scatter that grows, a common error of the standard, and autocorrelated residuals."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy.linalg import toeplitz

import trueup
from benchmarks.scenarios.scatter import wandering


def campaign(sd, n=2000, seed=0):
    x = np.linspace(1, 100, n)
    y = 2 + 1.1 * x
    return pd.DataFrame({"reference": x, "reading": np.random.default_rng(seed).normal(y, sd(y))})


@pytest.mark.parametrize("direction", ["classical", "inverse"])
@pytest.mark.parametrize(("kind", "constant"), [("proportional", 0), ("both", 0.3)])
def test_estimated_scatter_follows_the_reading(kind, constant, direction):
    cal = trueup.fit(campaign(lambda y: constant + 0.02 * y), scatter=kind, direction=direction)
    readings = np.array([10.0, 50, 100])
    sd = np.sqrt(cal.correct(readings)["variance_random"])
    np.testing.assert_allclose(sd, (constant + 0.02 * readings) / 1.1, rtol=0.1)


def test_proportional_scatter_is_the_gamma_quasi_likelihood_fit():
    rows = campaign(lambda y: 0.05 * y, n=40)
    family = sm.families.Gamma(sm.families.links.Identity())
    with pytest.warns(UserWarning, match="domain"):
        want = sm.GLM(rows["reading"], sm.add_constant(rows["reference"]), family).fit()
    cal = trueup.fit(rows, scatter="proportional")
    np.testing.assert_allclose(cal.params, want.params, rtol=1e-4)
    np.testing.assert_allclose(cal.std_errors, want.bse, rtol=1e-3)  # weights settle to 1e-3


@pytest.mark.parametrize("text", ["0.1 + 2% of reading", "2%+0.1", "1e-1 + 2 %"])
def test_stated_scatter_holds_beyond_the_range(text):
    cal = trueup.fit(campaign(lambda y: 0.1 + 0.02 * y, n=20), u_reading=text)
    readings = np.array([-5, 0, 50, 500])
    sd = np.sqrt(cal.correct(readings)["variance_random"]) * cal.params["b1"]
    np.testing.assert_allclose(sd, 0.1 + 0.02 * np.abs(readings))


@pytest.mark.parametrize("text", ["much", "-1", 0, "1 + 2% + 3", np.nan, "0,1"])
def test_an_unreadable_uncertainty_is_refused(text):
    with pytest.raises(trueup.InputError, match="u_reading"):
        trueup.fit(campaign(lambda y: 1, n=5), u_reading=text)


def test_proportional_scatter_is_refused_at_zero():
    rows = campaign(lambda y: 1, n=20).assign(reading=lambda t: t["reading"] - 30)
    with pytest.raises(trueup.FitError, match="'both'"):
        trueup.fit(rows, scatter="proportional")


@pytest.mark.parametrize("direction", ["classical", "inverse"])
def test_the_standards_own_error_is_systematic_and_never_averages_out(direction):
    rows, feed = campaign(lambda y: 0.5), {"reading": [20, 90], "n_readings": [1, 10**6]}
    plain = trueup.fit(rows, direction=direction).correct(feed)
    cal = trueup.fit(rows, direction=direction, u_common="0.2 + 1%")
    out = trueup.Calibration.from_json(cal.to_json()).correct(feed)
    added = out["variance_systematic"] - plain["variance_systematic"]
    np.testing.assert_allclose(added, (0.2 + 0.01 * out["corrected"]) ** 2)
    np.testing.assert_allclose(out["variance_random"], plain["variance_random"])


def test_the_autocorrelated_covariance_matches_the_true_sandwich():
    rng, n = np.random.default_rng(1), 1500
    x = 50 + wandering(rng, n, 0.9, 15)
    times = pd.date_range("2026-01-01", periods=n, freq="h", tz="UTC")
    rows = pd.DataFrame({"timestamp": times, "reference": x})
    bread = np.linalg.pinv(np.column_stack([np.ones(n), x]))
    true = np.diag(bread @ toeplitz(0.8 ** np.arange(n)) @ bread.T)
    draws = [rows.assign(reading=x + wandering(rng, n, 0.8, 1)) for _ in range(20)]
    found = np.mean([trueup.fit(d, autocorrelated=True).std_errors ** 2 for d in draws], axis=0)
    np.testing.assert_allclose(found, true, rtol=0.15)  # three standard errors of this mean
    assert (trueup.fit(draws[0]).std_errors ** 2 < true / 4).all()
