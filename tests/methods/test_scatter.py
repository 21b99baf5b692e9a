"""Scatter that grows, a common error of the standard, and autocorrelated residuals."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats
from scipy.linalg import toeplitz

import trueup
from benchmarks.scenarios.scatter import wandering
from trueup.fitting.channel import fit_checked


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


def coverage_along_the_range(n, sd, campaigns, **options):
    """The share of intervals that cover at each of five levels, and of blanks that are detected."""
    rng, x = np.random.default_rng(n), np.linspace(0, 40, n)
    truth, covered, detected = np.repeat([0.0, 2, 10, 20, 40], 50), [], []
    for _ in range(campaigns):
        rows = {"reference": x, "reading": rng.normal(1 + x, sd(x)), "input_row": np.arange(n) + 1}
        cal = fit_checked(pd.DataFrame(rows), **options)
        out = cal.correct(rng.normal(1 + truth, sd(truth)))
        covered.append((out["lower"] <= truth) & (truth <= out["upper"]))
        critical = cal.diagnostics["detection_limit"]["critical_reading"]
        detected.append(stats.norm.sf(critical, 1, sd(0)))
    return np.reshape(covered, (campaigns, 5, -1)).mean(axis=(0, 2)), np.mean(detected)


def added(x):
    return 0.2 + 0.03 * x


def in_quadrature(x):
    return np.hypot(0.2, 0.03 * x)


@pytest.mark.parametrize(
    ("n", "sd", "campaigns", "options"),
    [
        (8, added, 100, {"scatter": "both"}),
        pytest.param(9, added, 500, {"scatter": "both"}, marks=pytest.mark.slow),
        pytest.param(9, in_quadrature, 500, {"scatter": "both"}, marks=pytest.mark.slow),
        pytest.param(
            9, added, 500, {"scatter": "both", "model": "a*x + b"}, marks=pytest.mark.slow
        ),
        pytest.param(8, added, 1500, {"method": "auto"}, marks=pytest.mark.slow),
    ],
)
def test_scatter_of_unknown_shape_covers_all_along_the_range(n, sd, campaigns, options):
    covered, detected = coverage_along_the_range(n, sd, campaigns, **options)
    assert covered.min() >= 0.92
    assert detected <= 0.05


def test_independent_parts_of_the_scatter_are_recovered():
    rows = campaign(lambda y: np.hypot(0.5, 0.02 * (y - 3.1)), n=5000)
    cal = trueup.Calibration.from_json(trueup.fit(rows, scatter="both").to_json())
    # Three standard errors of each part, from 5,000 points.
    assert cal.details["scatter"] == pytest.approx({"constant": 0.5, "relative": 0.02}, rel=0.08)
    readings = np.array([5.0, 30, 100])
    sd = np.sqrt(cal.correct(readings)["variance_random"]) * 1.1
    np.testing.assert_allclose(sd, np.hypot(0.5, 0.02 * (readings - 3.1)), rtol=0.08)


def test_a_stored_fit_at_the_likeliest_shape_is_known_and_gives_way_to_a_new_one():
    """peaked.json was fitted to these rows before shapes were averaged. Never write it again."""
    old = trueup.Calibration.from_json(Path(__file__).with_name("peaked.json").read_text())
    readings = [1.0, 6.1, 10.7, 16.5, 20.2, 27.1, 29.8, 42.6]
    rows = {"reference": [0, 5, 10, 15, 20, 25, 30, 40], "reading": readings}
    new = trueup.fit(rows, scatter="both")
    assert old.fit.scatter.peaked
    assert not new.repeats(old)
    assert new.correct(1.0)["variance"].item() > old.correct(1.0)["variance"].item()
    stated = {"u_reading": "0.1 + 1%"}
    others = [{}, {"scatter": "both"}, {"scatter": "proportional"}, stated]
    for direction in ("classical", "inverse"):
        assert not any(
            trueup.fit(rows, direction=direction, **o).fit.scatter.peaked for o in others
        )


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
