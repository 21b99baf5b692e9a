"""Wald's, Bartlett's and Housner and Brennan's lines, and what Hemelrijk's shares with them."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import trueup
from trueup.methods import estimator
from trueup.methods.points import Points
from trueup.models.polynomial import Polynomial

CONTRASTS = ["wald", "bartlett", "housner-brennan"]
EVERY = [*CONTRASTS, "hemelrijk"]


def cloud(n, seed=0, sd_x=0.5, slope=1.1):
    rng, x = np.random.default_rng(seed), np.linspace(0, 100, n)
    return np.sort(rng.normal(x, sd_x)), rng.normal(2 + slope * x, 0.7)


def fit(method, x, y, **options):
    return trueup.fit(pd.DataFrame({"reference": x, "reading": y}), method=method, **options)


def quick_details(method, x, y, **options):
    points = Points(x, y, np.arange(len(x))).sorted()
    return estimator(method, options)(points, Polynomial.over(1, x), **options).details


@pytest.mark.parametrize("n", [12, 13])
def test_walds_line_joins_the_centroids_of_the_halves(n):
    x, y = cloud(n)
    expected = np.polyfit([x[:6].mean(), x[-6:].mean()], [y[:6].mean(), y[-6:].mean()], 1)
    assert fit("wald", x, y).params.to_numpy() == pytest.approx(expected[::-1], rel=1e-10)


def test_walds_error_variances_find_the_truth_in_a_large_campaign():
    rng, truth = np.random.default_rng(1), np.repeat([0.0, 10.0], 20_000)
    x, y = rng.normal(truth, 0.5), rng.normal(1 + 2 * truth, 0.8)
    found = quick_details("wald", x, y)["error_variances"]
    # Each has a standard error of about 1%.
    assert found == pytest.approx({"reference": 0.25, "reading": 0.64}, rel=0.04)


def test_bartletts_line_has_the_outer_thirds_slope_and_meets_the_centroid():
    x, y = cloud(14)
    slope = (y[-5:].sum() - y[:5].sum()) / (x[-5:].sum() - x[:5].sum())
    expected = [y.mean() - slope * x.mean(), slope]
    assert fit("bartlett", x, y).params.to_numpy() == pytest.approx(expected, rel=1e-10)


def test_housner_and_brennans_slope_is_the_ratio_of_all_pairs_differences():
    x, y = cloud(11)
    x = np.round(x, -1) // 20  # with ties, whose pairs drop out
    order = np.sign(x[:, None] - x)
    slope = np.sum(order * (y[:, None] - y)) / np.sum(order * (x[:, None] - x))
    assert fit("housner-brennan", x, y).params["b1"] == pytest.approx(slope, rel=1e-12)


def test_walds_interval_ends_where_the_two_sample_t_test_reaches_the_level():
    x, y = cloud(12)
    for end in quick_details("wald", x, y, level=0.9)["slope_interval"]:
        assert stats.ttest_ind(*np.split(y - end * x, 2)).pvalue == pytest.approx(0.1, rel=1e-8)


@pytest.mark.parametrize("method", CONTRASTS)
@pytest.mark.parametrize("tied", [False, True])
def test_intervals_and_the_line_test_hold_their_level(method, tied):
    rng, hits, runs = np.random.default_rng(2), [], 300
    truth = np.repeat([0.0, 20, 50, 100], [2, 6, 4, 3]) if tied else np.linspace(0, 100, 15)
    for _ in range(runs):
        x, y = rng.normal(truth, 0 if tied else 1), rng.normal(2 - 1.1 * truth, 1)
        found = quick_details(method, x, y, level=0.8, test_line=(2, -1.1))
        (a, b), (c, d) = found["slope_interval"], found["intercept_interval"]
        hits.append([a <= -1.1 <= b, c <= 2 <= d, found["line_test"]["p_value"] > 0.2])
    assert np.mean(hits, axis=0) == pytest.approx([0.8] * 3, abs=3 * np.sqrt(0.16 / runs))


@pytest.mark.parametrize("method", CONTRASTS)
def test_a_biased_instrument_fails_the_test_of_y_equals_x(method):
    assert quick_details(method, *cloud(15))["line_test"]["p_value"] < 1e-6


@pytest.mark.parametrize("method", EVERY)
def test_ties_are_broken_neither_by_the_reading_nor_by_the_row_order(method):
    rng, x = np.random.default_rng(3), np.repeat([0.0, 1, 2, 3], [3, 6, 4, 3])
    noise, shuffle = rng.normal(0, 0.05, len(x)), rng.permutation(len(x))
    one, mirrored = fit(method, x, x + noise), fit(method, x, x - noise)
    # Were ties sorted by the reading, both slopes would err upwards.
    assert one.params["b1"] - 1 == pytest.approx(1 - mirrored.params["b1"], abs=1e-12)
    assert fit(method, x[shuffle], (x + noise)[shuffle]).to_json() == one.to_json()


@pytest.mark.parametrize("method", EVERY)
def test_a_falling_line_corrects_like_its_mirror_image(method):
    x, y = cloud(16)
    rising = fit(method, x, y, ratio=2).correct([30.0, 90.0])
    falling = fit(method, x, -y, ratio=2).correct([-30.0, -90.0])
    for column in ("corrected", "variance_random", "variance_systematic"):
        assert falling[column].to_numpy() == pytest.approx(rising[column].to_numpy(), rel=1e-9)


@pytest.mark.parametrize("method", EVERY)
@pytest.mark.parametrize("direction", ["classical", "inverse"])
def test_only_the_readings_share_of_the_scatter_is_random_variance(method, direction):
    x, y = cloud(16, slope=2)
    whole, shared = (fit(method, x, y, direction=direction, **o) for o in ({}, {"ratio": 3}))
    first, second = (c.correct([50.0])["variance_random"].iloc[0] for c in (whole, shared))
    assert second / first == pytest.approx(3 / (3 + 2**2), rel=0.03)  # the slope is 2 within 1%
    assert "charged to the reading" in " ".join(whole.fit.warnings)
    assert not shared.fit.warnings


@pytest.mark.parametrize("method", EVERY)
def test_a_line_far_from_zero_keeps_its_variance(method):
    x, y = cloud(16)
    near, far = fit(method, x, y).correct([50.0]), fit(method, x + 1e9, y).correct([50.0])
    assert far["variance"].iloc[0] == pytest.approx(near["variance"].iloc[0], rel=1e-5)


@pytest.mark.parametrize("method", EVERY)
def test_errors_that_reorder_the_points_bring_a_warning(method):
    rng, truth = np.random.default_rng(4), np.linspace(0, 100, 400)
    found = fit(method, rng.normal(truth, 8), rng.normal(truth, 8), ratio=1)
    assert "change the order" in " ".join(found.fit.warnings)


@pytest.mark.parametrize("method", EVERY)
def test_an_exact_line_is_found_and_not_rejected(method):
    x = np.linspace(0.1, 7.3, 12)
    found = fit(method, x, 0.3 + 1.7 * x, test_line=(0.3, 1.7)).fit
    assert found.details["slope_interval"] == pytest.approx([1.7, 1.7])
    test = found.details["line_test"]
    assert test.get("p_value") == 1 or test.get("rejected") is False
    assert "exactly on the line" in " ".join(found.warnings)


@pytest.mark.parametrize("method", EVERY)
@pytest.mark.parametrize("n", [2, 4])
def test_too_few_points_are_refused(method, n):
    with pytest.raises(trueup.FitError, match="Too few points"):
        fit(method, *cloud(n))


@pytest.mark.parametrize("method", EVERY)
def test_a_reading_that_does_not_follow_the_reference_is_refused(method):
    with pytest.raises(trueup.FitError, match="flat"):
        fit(method, np.arange(12.0), np.tile([1.0, 2, 2, 1], 3))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"model": "poly:2"}, "straight line"),
        ({"model": "offset"}, "straight line"),
        ({"ratio": 0}, "ratio"),
        ({"ratio": "2"}, "ratio"),
        ({"level": 95}, "level"),
        ({"test_line": 1}, "test_line"),
        ({"test_line": (0, np.nan)}, "test_line"),
    ],
)
def test_options_that_cannot_be_met_are_refused(options, message):
    with pytest.raises(trueup.InputError, match=message):
        fit("wald", *cloud(12), **options)


def test_unused_uncertainties_and_a_bend_are_pointed_out():
    x, y = cloud(45)
    notes = " ".join(fit("bartlett", x, y + 0.003 * x**2, u_reading=0.7).fit.warnings)
    assert "does not use u_reading" in notes
    assert "bend away" in notes


@pytest.mark.parametrize("options", [{"deviations": True}, {"model": "a*x + c"}])
def test_another_way_to_write_the_line_corrects_alike(options):
    plain, other = (fit("wald", *cloud(12), **o).correct([40.0]) for o in ({}, options))
    for column in ("corrected", "variance"):
        assert other[column].iloc[0] == pytest.approx(plain[column].iloc[0], rel=1e-9)
