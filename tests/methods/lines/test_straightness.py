import numpy as np
import pytest
from scipy import stats

from trueup.methods.lines.line import straightness

ERRORS = {
    "normal": lambda rng, x: rng.normal(size=len(x)),
    "cauchy": lambda rng, x: rng.standard_cauchy(len(x)),
    "growing": lambda rng, x: rng.normal(0, 0.1 + x),
}


@pytest.mark.parametrize("law", ERRORS)
@pytest.mark.parametrize("x", [np.linspace(0, 30, 31), np.repeat([0.0, 5, 10, 30], 9)])
def test_a_straight_line_is_rejected_no_more_often_than_the_level_says(law, x):
    rng = np.random.default_rng(1)
    p = [straightness(x, 3 - 2 * x + ERRORS[law](rng, x))["p_value"] for _ in range(600)]
    # Three standard errors of 600 trials are 0.027.
    assert 0.02 < np.mean(np.array(p) <= 0.05) < 0.077


@pytest.mark.parametrize("m", [8, 40, 200])
def test_the_p_value_is_scipys_signed_rank_test_on_the_heights(m):
    y = np.random.default_rng(m).normal(size=(3, m))
    method = "exact" if m <= 50 else "asymptotic"
    expected = stats.wilcoxon(y[1] - (y[0] + y[2]) / 2, method=method, correction=True).pvalue
    assert straightness(np.arange(3.0 * m), y.ravel())["p_value"] == pytest.approx(expected)


def test_a_bend_is_found():
    x = np.linspace(0, 10, 45)
    y = np.random.default_rng(2).normal(x + 0.05 * x**2, 0.2)
    assert straightness(x, y)["p_value"] < 0.001


def test_rounding_error_on_an_exact_line_is_no_bend():
    x = np.linspace(1e6, 1e6 + 1, 300)
    assert straightness(x, 0.1 * x - 1e5)["p_value"] == 1


@pytest.mark.parametrize("x", [np.arange(2.0), np.arange(17.0), np.repeat([0.0, 1], 30)])
def test_too_few_points_or_levels_give_no_p_value(x):
    assert straightness(x, x**2) == {"p_value": None}
