"""What the command and the report say of a straight line."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import trueup as api
from tests.campaigns import RATIO_METHODS, U_READING, U_REFERENCE, campaign_for
from tests.commands import save, trueup, trueup_json
from tests.reports.test_html import read
from trueup.reports import curves
from trueup.reports.calibration import render


@pytest.mark.parametrize("direction", ["classical", "inverse"])
@pytest.mark.parametrize("method", sorted(RATIO_METHODS))
def test_the_prediction_band_has_all_of_the_scatter_about_the_line(method, direction):
    rows, options = campaign_for(method)
    cal = api.fit(rows, method, direction=direction, **options)
    bands, t = curves.bands(cal), stats.t.ppf(0.975, 28)
    assert_allclose(bands.upper - bands.y, np.hypot(t * cal.sigma, bands.confidence))


@pytest.mark.parametrize("method", ["york", "least-squares"])
def test_the_prediction_band_has_a_stated_u_reference(method):
    cal = api.fit(campaign_for("york")[0], method)
    bands, sd = curves.bands(cal), np.hypot(U_READING, cal.params["b1"] * U_REFERENCE)
    assert_allclose(bands.y - bands.lower, np.hypot(stats.norm.ppf(0.975) * sd, bands.confidence))


@pytest.mark.parametrize(
    ("options", "stated"), [({"ratio": 4}, "4, as given"), ({}, "not given: taken as 1")]
)
def test_the_ratio_is_stated(options, stated):
    cal = api.fit(campaign_for("deming")[0], "deming", **options)
    assert f"Ratio of error variances, reading to reference {stated}" in read(render(cal))[0]


@pytest.mark.parametrize("method", ["york", "hemelrijk"])
def test_a_test_that_is_asked_for_is_reported_with_its_region(method):
    rows, options = campaign_for(method)
    text, plots = read(render(api.fit(rows, method, test_line=(2, 1.1), **options), rows))
    assert "Test of reading = 2 + 1.1*reference not rejected" in text
    assert plots == 5


def test_between_unlike_units_y_equals_x_is_tested_only_on_request(workdir):
    path = save("c.csv", campaign_for("least-squares", reading_unit=1000)[0])
    assert "test of" not in trueup("calibrate", path, "--dry-run").stdout
    shown = trueup("calibrate", path, "--test-line", "0,1").stdout
    assert "test of reading = reference: rejected at the 5% level (p < 0.0001)" in shown
    assert "joint 95% region: slopes" in shown


def test_a_published_calibration_answers_a_new_test(workdir):
    path = save("c.csv", campaign_for("least-squares")[0])
    trueup("calibrate", path)
    again = trueup_json("calibrate", path, "--test-line", "2,1.1")
    (shown,) = again["calibrations"]
    assert shown["status"] == "unchanged"
    assert not shown["details"]["line_test"]["rejected"]
    assert "the report keeps" in again["notices"][0]
