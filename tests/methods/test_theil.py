from math import comb

import numpy as np
import pytest
from scipy import stats

import trueup
from trueup.methods.lines.median_line import kendall_rank, kendall_sd


def theil(x, y, **options):
    return trueup.fit({"reference": x, "reading": y}, "theil", **options)


@pytest.mark.parametrize("level", [0.9, 0.95])
@pytest.mark.parametrize(("n", "slope", "digits"), [(9, 2, 9), (40, -3, 0), (400, 0.5, 1)])
def test_the_line_and_slope_limits_are_scipys(n, slope, digits, level):
    rng = np.random.default_rng(n)
    x = rng.uniform(0, 20, n).round(digits)
    y = 4 + slope * x + rng.standard_t(2, n)
    cal, expected = theil(x, y, level=level), stats.theilslopes(y, x, level, method="joint")
    assert list(cal.params) == pytest.approx([expected.intercept, expected.slope], rel=1e-12)
    assert cal.fit.details["slope_interval"] == pytest.approx(expected[2:], rel=1e-12)


@pytest.mark.parametrize("level", [0.95, 0.99])
def test_the_slope_limits_reach_their_level_under_kendalls_exact_law(level):
    chance = np.ones(1)
    for n in range(2, 40):
        chance = np.convolve(chance, np.full(n, 1 / n))
        r = kendall_rank(comb(n, 2), kendall_sd(np.arange(n)), level)
        assert 2 * chance[: max(r, 0)].sum() <= 1 - level


def test_the_incomplete_method_pairs_the_halves_and_uses_the_sign_test():
    x = np.arange(21.0)
    y = np.random.default_rng(0).normal(2 * x, 0.3)
    slopes, cal = np.sort(y[11:] - y[:10]) / 11, theil(x, y, incomplete=True)
    assert cal.params["b1"] == pytest.approx(np.median(slopes))
    assert cal.fit.details["slope_interval"] == pytest.approx(slopes[[1, 8]])
    p1, p2 = 11 / 2**9, sum(comb(21, j) for j in range(6)) / 2**20
    assert cal.fit.details["joint_level"] == pytest.approx((1 - p1) * (1 - p2))


@pytest.mark.parametrize("incomplete", [False, True])
def test_intervals_and_line_test_hold_on_repeated_standards(incomplete):
    rng, x, held, kept = np.random.default_rng(1), np.repeat([-50.0, 0, 50, 100], 5), [], []
    for _ in range(30):
        y = 3 - 2 * x + rng.standard_t(2, len(x))
        found = theil(x, y, incomplete=incomplete, test_line=(3, -2)).fit.details
        (a1, a2), (b1, b2) = found["intercept_interval"], found["slope_interval"]
        held.append(a1 <= 3 <= a2 and b1 <= -2 <= b2)
        kept.append(not found["line_test"]["rejected"])
    # 0.95 less three standard errors of 30 trials.
    assert min(np.mean(held), np.mean(kept)) > 0.83


@pytest.mark.parametrize("line", [(1.0, 1.0), (-2.5, 1.05)])
def test_a_shifted_or_tilted_line_is_told_from_y_equals_x(line):
    x = np.linspace(0, 100, 30)
    y = np.random.default_rng(2).normal(line[0] + line[1] * x, 0.3)
    assert theil(x, y).fit.details["line_test"]["p_value"] < 0.001


def test_large_campaigns_get_the_standard_error_of_normal_theory():
    x = np.linspace(0, 100, 2000)
    cal = theil(x, np.random.default_rng(3).normal(x, 2))
    # Theil's efficiency is 3/π; an estimate from 2,000 points is good to about 3%.
    expected = 2 / np.sqrt(len(x) * x.var() * 3 / np.pi)
    assert cal.std_errors["b1"] == pytest.approx(expected, rel=0.1)


def test_a_slope_stuck_on_a_round_value_still_has_an_honest_standard_error():
    rng, x = np.random.default_rng(4), np.tile(np.arange(50.0), 6)
    fits = [theil(x, rng.normal(0.2 + 1.006 * x, 0.4).round()) for _ in range(20)]
    stuck = [cal for cal in fits if cal.fit.details["slope_interval"] == [1, 1]]
    assert len(stuck) > 15
    # At 95%, more than three misses in twenty have a chance of 1.6%.
    assert sum(1.96 * cal.std_errors["b1"] < 0.006 for cal in stuck) <= 3
    assert all("rounded to steps" in " ".join(cal.fit.warnings) for cal in stuck)


def test_scatter_that_grows_with_the_level_is_pointed_out():
    x = np.linspace(1, 100, 80)
    cal = theil(x, np.random.default_rng(5).normal(x, 0.02 * x))
    assert any("scatter changes" in note for note in cal.fit.warnings)


@pytest.mark.parametrize(
    ("n", "options"), [(4, {}), (5, {"level": 0.999}), (11, {"incomplete": True})]
)
def test_too_few_points_for_the_level_are_refused(n, options):
    x = np.arange(float(n))
    with pytest.raises(trueup.FitError, match=r"Too few points for a .*% interval"):
        theil(x, x + 0.01 * np.sin(x), **options)


def test_five_points_bound_the_slope_but_not_the_intercept():
    cal = theil(np.arange(5.0), np.arange(5) + 0.01 * np.sin(np.arange(5)))
    assert cal.fit.details["intercept_interval"] is None
    assert any("interval on the intercept" in note for note in cal.fit.warnings)
