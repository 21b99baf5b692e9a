"""The diagnostics' figures against refitting, statsmodels and DIN 32645."""

import json

import numpy as np
import pytest
from scipy import stats

from benchmarks.false_alarms import campaign, fitted
from trueup.diagnostics import diagnose
from trueup.diagnostics.detection import detection_limit
from trueup.methods.points import Points


def checked(n, layout):
    points = campaign(np.random.default_rng(0), n, layout)
    return points, diagnose(points, fitted(points), "least-squares")[0]


@pytest.mark.parametrize(
    ("layout", "by"), [("plain", "point"), ("timed", "time block"), ("series", "series")]
)
def test_cross_validation_equals_refitting_without_each_fold(layout, by):
    points, report = checked(60, layout)
    folds = {"point": points.row, "time block": (points.row - 1) // 6, "series": points.series}[by]
    errors, inside = [], []
    for fold in np.unique(folds):
        out, fit = points.take(folds == fold), fitted(points.take(folds != fold))
        error = out.y - fit.model.value(out.x, fit.beta, {})
        sd = np.sqrt(fit.sigma**2 + np.sum(fit.loadings(out.x, {}) ** 2, axis=1))
        errors.extend(error)
        inside.extend(np.abs(error) <= stats.t.ppf(0.975, fit.dof) * sd)
    held = report["cross_validation"]
    assert held["by"] == by
    assert held["response_rmse"] == pytest.approx(np.sqrt(np.mean(np.square(errors))))
    assert held["coverage"] == pytest.approx(np.mean(inside))


def test_influence_and_agreement_are_those_of_statsmodels():
    from statsmodels.regression.linear_model import OLS

    points, report = checked(20, "timed")
    ols = OLS(points.y, np.column_stack([np.ones(20), points.x])).fit()
    influence, agreed = ols.get_influence(), report["agreement"]
    largest = np.abs(influence.resid_studentized_external).max()
    assert report["outliers"]["largest_t"] == pytest.approx(largest)
    assert report["leverage"]["largest"] == pytest.approx(influence.hat_matrix_diag.max())
    cook = influence.cooks_distance[0].max()
    assert report["leverage"]["largest_cooks_distance"] == pytest.approx(cook)
    assert [agreed["intercept"], agreed["slope"]] == pytest.approx(ols.params)
    assert agreed["r_squared"] == pytest.approx(ols.rsquared)
    assert agreed["corrected_rmse"] == pytest.approx(np.sqrt(ols.ssr / 20) / ols.params[1])


def test_a_blank_passes_the_decision_limit_one_time_in_twenty():
    rng, passed = np.random.default_rng(0), []
    for _ in range(200):
        points = campaign(rng, 8, "plain")
        passed.append(stats.norm.sf(detection_limit(points, fitted(points))["critical_reading"], 5))
    assert np.mean(passed) == pytest.approx(0.05, abs=0.017)  # three standard errors


def test_limits_are_those_of_din_32645(shared):
    path = shared / "reference/metrology/din32645.csv"
    x, y = np.loadtxt(path, delimiter=",", skiprows=1).T
    expected = json.loads(path.with_suffix(".json").read_text())["checked"]["recomputed"]
    points = Points(x, y, np.arange(1, 11))
    limits = detection_limit(points, fitted(points), alpha=0.01, beta=0.01)
    for name in ("decision_limit", "detection_limit", "quantification_limit"):
        assert limits[name] == pytest.approx(expected[name], rel=1e-5)  # interpolated on a grid
