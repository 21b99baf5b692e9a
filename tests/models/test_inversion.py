import numpy as np
import pandas as pd
import pytest

import trueup
from trueup.correction.rules import under_rules
from trueup.models.formula import Formula
from trueup.models.inversion import Inverse
from trueup.models.polynomial import Polynomial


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


#: Each model with a curve that it can follow, in t from 0 to 1 and a covariate h. T stands for t.
CURVES = {
    "poly:3": lambda t, h: t + 0.3 * t**3,
    "poly:5": lambda t, h: 2 - t - 0.2 * t**5,
    "table": lambda t, h: t + np.abs(t - 0.5) / 10,
    "a + b*sqrt(T)": lambda t, h: 1 + np.sqrt(t),
    "a + b*exp(c*T)": lambda t, h: np.exp(-2 * t),
    "a + b*T + c*h*T**3": lambda t, h: t + 0.3 * h * t**3,
}


def corrected_truth(model, curve, low, span):
    """Known values, and what a calibration from a campaign without noise makes of them."""

    def rows(t):
        x, h = low + span * t, np.resize([0.8, 1.2, 1.0], len(t))
        return pd.DataFrame({"reference": x, "reading": curve((x - low) / span, h), "h": h})

    model = model.replace("T", f"((x - {low!r})/{span!r})")
    calibration = trueup.fit(rows(np.linspace(0, 1, 9)), model=model, u_reading=1e-4)
    feed = rows(np.random.default_rng(0).uniform(0.01, 0.99, 300))
    return feed.pop("reference"), calibration.correct(feed)


@pytest.mark.parametrize("model", CURVES)
@pytest.mark.parametrize(
    ("low", "span"), [(1e7, 10.0), (3e8, 20.0), (-1e11, 1.0), (1e-9, 1e-17), (1e30, 1e21)]
)
def test_a_narrow_range_far_from_zero_is_corrected_as_the_same_curve_at_zero(model, low, span):
    truth, far = corrected_truth(model, CURVES[model], low, span)
    near = corrected_truth(model, CURVES[model], 0.0, 1.0)[1]
    assert (far["reasons"] == "").all()
    # The search ends within a few floating-point steps, each a share of `span` as coarse as 2e-5.
    step = np.spacing(abs(low))
    np.testing.assert_allclose(far["corrected"], truth, rtol=0, atol=16 * step + 1e-8 * span)
    np.testing.assert_allclose(far["variance"] / span**2, near["variance"], rtol=1e-2)
    assert ((far["lower"] < truth) & (truth < far["upper"])).all()


def test_a_formula_whose_terms_cancel_is_solved_as_far_as_its_digits_go():
    truth, out = corrected_truth("a + b*x + c*x**2", lambda t, h: t + 0.3 * t**2, 1e5, 1.0)
    # CommitOptions of 6e9 are rounded to 1e-6.
    np.testing.assert_allclose(out["corrected"], truth, rtol=0, atol=1e-5)


@pytest.mark.parametrize("low", [0.0, 3e8])
@pytest.mark.parametrize("covariate", [False, True])
@pytest.mark.parametrize("formula", ["a*(T + sign(T))", "a/T"])
def test_a_reading_that_the_curve_jumps_over_has_no_root(formula, covariate, low):
    model = Formula(formula.replace("T", f"(x - {low} - 0.513)") + "*t" * covariate, ["t"])
    y = np.array([-0.6, -0.1, 0.3, 0.9]) if "sign" in formula else np.zeros(1)
    x, _ = Inverse(model, np.ones(1), low, low + 1).solve(y, {"t": y * 0 + 1} if covariate else {})
    assert np.isnan(x).all()


def test_strict_roots_are_some_of_the_roots_to_the_last_bit():
    inverse = Inverse(Polynomial(3, 1e7 + 5, 5.0), np.array([0, 1, 0, 0.3]), 1e7, 1e7 + 10)
    y = np.linspace(-1.2, 1.2, 2000)
    every = inverse.solve(y, {})[0]
    with under_rules(1):
        strict = inverse.solve(y, {})[0]
    kept = np.isfinite(strict)
    assert 0 < kept.sum() < np.isfinite(every).sum() == len(y)
    np.testing.assert_array_equal(strict[kept], every[kept])
