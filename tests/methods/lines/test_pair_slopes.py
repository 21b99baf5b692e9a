import numpy as np
import pytest

from trueup.methods.lines.pair_slopes import PairSlopes, inversions


def clouds(n=301):
    rng = np.random.default_rng(3)
    x, e = rng.uniform(-5, 10, n), rng.normal(size=n)
    return {
        "continuous": (x, 2 * x + e),
        "falling, Cauchy": (x, rng.standard_cauchy(n) - x),
        "whole numbers": (x.round(), (x + e).round()),
        "decimals": ((x / 10).round(1), ((x + e) / 10).round(1)),
        "mostly level": (x, (e / 4).round()),
        "exact line": (x, 0.1 * x + 3),
        "far from zero": (1e9 + x, 1e12 + x + e),
        "two levels": (np.sign(x), e),
    }


@pytest.mark.parametrize("absolute", [False, True])
@pytest.mark.parametrize("name", clouds())
def test_selection_gives_the_order_statistics_of_all_pairs(name, absolute):
    x, y = clouds()[name]
    i, j = np.nonzero(x[:, None] < x)
    every = (y[j] - y[i]) / (x[j] - x[i])
    every = np.sort(np.abs(every) if absolute else every)
    ranks = [0, len(every) // 5, len(every) // 2, len(every) // 2 + 1, len(every) - 1]
    slopes = PairSlopes(x, y, absolute, listed=2000)
    assert slopes.count == len(every)
    # Slopes a few roundings apart are not told apart.
    np.testing.assert_allclose(slopes.at(ranks), every[ranks], rtol=2e-14, atol=0)


@pytest.mark.parametrize("n", [1, 2, 3, 64, 65, 100])
def test_inversions_are_counted_at_any_length(n):
    order = np.random.default_rng(n).permutation(n)
    assert inversions(order) == np.triu(order[:, None] > order).sum()


def test_a_rank_past_the_last_slope_is_an_error():
    with pytest.raises(IndexError, match="3 slopes"):
        PairSlopes(np.arange(3.0), np.arange(3.0)).at([3])
