import numpy as np
import pytest

from trueup.models.formula import Formula
from trueup.models.inversion import Inverse


def test_schmidts_distances():
    model = Formula("b0 + b1*sqrt(x) + b2*x")
    inverse = Inverse(model, np.array([-0.00264, 0.000575, 0.999988]), 20, 600)
    x, _ = inverse.solve(np.array([219.9369, 259.9454, 329.8369]), {})
    np.testing.assert_allclose(x, [219.933651862, 259.941888742, 329.833055245], rtol=0, atol=1e-9)


@pytest.mark.parametrize("covariate", [False, True])
@pytest.mark.parametrize("seed", range(12))
def test_roots_in_range_are_those_of_the_companion_matrix(seed, covariate):
    rng = np.random.default_rng(seed)
    beta, y = rng.normal(size=4), rng.normal(size=200) * 2
    t = rng.uniform(0.5, 2, 200) if covariate else np.ones(200)
    model = Formula(f"a + b*x + c*x**2{'*t' * covariate} + d*x**3", ["t"])
    x, count = Inverse(model, beta, -1, 1).solve(y, {"t": t} if covariate else {})
    for i in range(200):
        roots = np.roots([beta[3], beta[2] * t[i], beta[1], beta[0] - y[i]])
        real = roots[roots.imag == 0].real
        inside = real[np.abs(real) <= 1]
        if len(inside):
            assert count[i] == min(len(inside), 2)
        if count[i] == 1:
            assert np.abs((inside if len(inside) else real) - x[i]).min() < 1e-9
        else:
            assert np.isnan(x[i])


@pytest.mark.parametrize("covariate", [False, True])
@pytest.mark.parametrize(
    ("formula", "y", "want"),
    [
        ("a*sqrt(x)", [0.01, 1, 2, 1e3, -1], [1e-4, 1, 4, 1e6, np.nan]),  # the domain ends
        ("a*x*(10 - x)", [24.99, 25.01, -11], [4.9, np.nan, -1]),  # turns at 5
        ("a*x/(1 + x)", [0.99, 1.5, -9], [99, np.nan, -0.9]),  # 1.5 lies past the pole
    ],
)
def test_the_curve_is_followed_only_as_far_as_it_keeps_its_course(formula, y, want, covariate):
    model = Formula(formula + "*t" * covariate, ["t"])
    z = {"t": np.ones(len(y))} if covariate else {}
    x, _ = Inverse(model, np.ones(1), 1, 4).solve(np.array(y, float), z)
    np.testing.assert_allclose(x, want, rtol=1e-9)
