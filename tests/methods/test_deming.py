import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import trueup
from tests.known import load
from trueup.methods.deming import fit
from trueup.methods.points import Points
from trueup.models.polynomial import Polynomial


def campaign(n=20, repeats=1, slope=1.2, seed=1, interference=0.0):
    """The reference's error is 1 and the reading's 2, so the ratio is 4."""
    rng, sample = np.random.default_rng(seed), np.repeat(np.arange(n), repeats)
    x = np.linspace(10, 100, n)[sample]
    y = 3 + slope * x + rng.normal(0, interference, n)[sample]
    rows = pd.DataFrame({"reference": rng.normal(x, 1), "reading": rng.normal(y, 2)})
    return rows.assign(series=sample.astype(str)) if repeats > 1 else rows


def deming(rows, **options):
    return trueup.fit(rows, method="deming", **options)


def said(calibration, text):
    return any(text in warning for warning in calibration.warnings)


@pytest.mark.parametrize("slope", [1.2, -0.7])
def test_with_no_ratio_the_line_is_the_principal_axis_and_says_so(slope):
    rows = campaign(slope=slope)
    ours, axis = deming(rows), np.linalg.svd(rows - rows.mean())[2][0]
    assert ours.params["b1"] == pytest.approx(axis[1] / axis[0], rel=1e-12)
    assert said(ours, "taken as 1")
    assert said(ours, "charged to the reading")
    assert deming(rows, ratio=1).warnings == ()


def test_a_huge_ratio_gives_least_squares():
    ours, plain = deming(campaign(), ratio=1e18), trueup.fit(campaign())
    assert_allclose(ours.params, plain.params, rtol=1e-11)
    assert_allclose(ours.covariance, plain.covariance, rtol=1e-11)


def test_a_weight_scales_both_error_variances():
    weight = np.linspace(1, 9, 20)
    stated = campaign().assign(u_reference=weight**-0.5, u_reading=2 * weight**-0.5)
    ours = deming(campaign().assign(weight=weight), ratio=4)
    assert_allclose(ours.params, trueup.fit(stated, method="york").params, rtol=1e-9)


@pytest.mark.parametrize(
    ("rows", "options"),
    [
        (campaign(), {"ratio": 4}),
        (campaign(), {}),
        (campaign().assign(weight=np.linspace(1, 9, 20)), {"ratio": 4}),
        (campaign(), {"ratio": 4, "weighted": True}),
        (campaign(repeats=2), {"replicates": True}),
        (campaign(repeats=2, interference=6), {"replicates": True}),
    ],
)
def test_both_directions_correct_alike(rows, options):
    feed = pd.DataFrame({"reading": [30.0, 90.0]})
    if "weight" in rows:
        feed["weight"] = [2.0, 5.0]
    one, other = (
        deming(rows, direction=d, **options).correct(feed) for d in ("classical", "inverse")
    )
    names = ["corrected", "variance_random"]
    assert_allclose(one[names], other[names], rtol=1e-9)


def test_only_the_readings_share_of_the_scatter_is_charged_to_it():
    out = deming(campaign(4000), ratio=4).correct([60.0])
    # A variance from 4,000 points has a relative standard error of 2.2%.
    assert out["variance_random"].item() == pytest.approx(4 / 1.2**2, rel=0.07)


def test_stated_uncertainties_give_the_ratio_unless_it_is_given():
    rows = campaign().assign(u_reference=0.5, u_reading=1.0)
    ours = deming(rows)
    assert_allclose(ours.params, deming(campaign(), ratio=4).params, rtol=1e-13)
    assert said(ours, "The ratio, 4,")
    assert said(deming(rows, ratio=2), "does not use u_reading")


def test_replicates_give_the_ratio_of_the_variances_within_samples():
    rows = campaign(repeats=3)
    samples, ours = rows.groupby("series"), deming(rows, replicates=True)
    ratio = samples.reading.var().mean() / samples.reference.var().mean()
    assert ours.details["ratio"] == pytest.approx(ratio, rel=1e-12)
    assert_allclose(ours.params, deming(samples.mean(), ratio=ratio).params, rtol=1e-11)
    assert said(deming(rows), "set replicates")


def test_scatter_that_replicates_do_not_show_is_charged_to_the_reading():
    ours = deming(campaign(2000, repeats=2, interference=5), replicates=True)
    assert said(ours, "as far from the line")
    # A variance from 2,000 samples has a relative standard error of 3.2%.
    assert ours.correct([60.0])["variance_random"].item() == pytest.approx(29 / 1.2**2, rel=0.1)


@pytest.mark.parametrize("direction", ["classical", "inverse"])
@pytest.mark.parametrize("stated", [{}, {"u_reading": 2.0}])
def test_repeats_do_not_average_away_a_samples_own_interference(direction, stated):
    ours = deming(campaign(2000, repeats=2, interference=5), replicates=True, direction=direction)
    found = ours.correct([60.0], n_readings=16, **stated)["variance_random"].item()
    assert found == pytest.approx((5**2 + 2**2 / 16) / 1.2**2, rel=0.1)


def test_the_jackknife_equals_refitting_without_each_point():
    rows = campaign(8)
    each = np.array([deming(rows.drop(i), ratio=4).params for i in rows.index])
    ours = deming(rows, ratio=4, jackknife=True)
    assert_allclose(ours.covariance, 7 * np.cov(each.T, ddof=0), rtol=1e-9)


def test_weighted_follows_a_change_of_the_readings_unit():
    rows = campaign()
    ours = deming(rows, ratio=4, weighted=True)
    milli = deming(rows.assign(reading=1e3 * rows.reading), ratio=4e6, weighted=True)
    assert_allclose(milli.params, 1e3 * ours.params, rtol=1e-9)
    low, high = ours.correct([20.0, 110.0])["variance_random"]
    assert high > 20 * low


def test_the_line_test_and_the_slopes_interval_hold_their_level():
    rng, x, rejected, missed = np.random.default_rng(3), np.linspace(10, 100, 15), 0, 0
    for _ in range(1000):
        points = Points(rng.normal(x, 3), rng.normal(x, 6), np.arange(15))
        details = fit(points, Polynomial.over(1, x), ratio=4, level=0.9).details
        rejected += details["line_test"]["rejected"]
        missed += not details["slope_interval"][0] < 1 < details["slope_interval"][1]
    assert 72 <= rejected <= 128  # 100, give or take three sd
    assert 72 <= missed <= 128
    assert deming(campaign(), ratio=4).details["line_test"]["rejected"]


@pytest.mark.parametrize("jackknife", [False, True])
def test_points_exactly_on_a_line_are_fitted_with_a_warning(jackknife):
    ours = deming({"reference": [1, 2, 3, 4], "reading": [1, 2, 3, 4]}, jackknife=jackknife)
    assert said(ours, "exactly on the line")
    assert not ours.details["line_test"]["rejected"]


@pytest.mark.parametrize(
    ("rows", "options", "error", "text"),
    [
        (campaign(), {"model": "poly:2"}, trueup.InputError, "straight line"),
        (campaign(), {"ratio": 0}, trueup.InputError, "positive"),
        (campaign(), {"replicates": True}, trueup.InputError, "'series'"),
        (campaign(repeats=2), {"replicates": True, "ratio": 1}, trueup.InputError, "only one"),
        (campaign(2, repeats=3), {"replicates": True}, trueup.FitError, "at least 3 samples"),
        (
            campaign(repeats=2).assign(reference=np.arange(40) // 2),
            {"replicates": True},
            trueup.FitError,
            "reference is the same",
        ),
        (campaign(2), {}, trueup.FitError, "Too few"),
        (campaign(slope=-1), {"weighted": True}, trueup.FitError, "above zero"),
        ({"reference": [1, 2, 3], "reading": [1, 5, 1]}, {}, trueup.FitError, "flat"),
        (
            {"reference": [1, 1, 1, 9], "reading": [1, 1.1, 0.9, 9]},
            {"jackknife": True},
            trueup.FitError,
            "jackknife",
        ),
    ],
)
def test_what_cannot_be_fitted_is_refused_with_the_cause(rows, options, error, text):
    with pytest.raises(error, match=text):
        deming(rows, **options)


def test_creatinine_plain_and_weighted(shared):
    rows, known = load(shared, "method/creatinine")
    rows, want = rows.dropna().set_axis(["reference", "reading"], axis=1), known["expected"]
    plain, weighted = deming(rows, ratio=1), deming(rows, ratio=1, weighted=True)
    found = [float(f"{value:.7g}") for value in (*plain.params, *plain.std_errors)]
    assert found == want["deming"]["coef"] + want["deming"]["se"]
    assert_allclose(weighted.params, want["weighted_deming"]["coef"], atol=5e-7, rtol=0)
