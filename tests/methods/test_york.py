import GTC
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import least_squares

import trueup
from tests.known import load
from trueup.methods.points import Points
from trueup.methods.york import minimise
from trueup.models.formula import Formula


def campaign(curve=lambda x: 2 + 1.3 * x, n=12):
    rng, x = np.random.default_rng(1), np.linspace(2, 20, n)
    u_x, u_y = rng.uniform(0.1, 0.4, (2, n))
    values = {"reference": rng.normal(x, u_x), "reading": rng.normal(curve(x), u_y)}
    return pd.DataFrame(values).assign(u_reference=u_x, u_reading=u_y)


def york(rows, **options):
    return trueup.fit(rows, method="york", **options)


def test_a_line_agrees_with_gtc():
    rows = campaign()
    theirs = GTC.type_a.line_fit_wtls(*(rows[name].tolist() for name in rows))
    ours = york(rows)
    assert_allclose(ours.params, [p.x for p in theirs.a_b], rtol=1e-6)  # GTC's own tolerance
    assert ours.details["chi_squared"] == pytest.approx(theirs.ssr, rel=1e-9)
    # GTC propagates through the estimator, which differs from (J'J)⁻¹ by about 1%.
    assert_allclose(ours.std_errors, [p.u for p in theirs.a_b], rtol=0.02)


@pytest.mark.parametrize(
    ("model", "f"),
    [
        ("poly:2", lambda b, x: b[0] + b[1] * x + b[2] * x**2),
        ("b0 + b1*sqrt(x) + b2*x", lambda b, x: b[0] + b[1] * np.sqrt(x) + b[2] * x),
    ],
)
def test_a_curve_agrees_with_minimising_over_every_unknown_at_once(model, f):
    rows = campaign(lambda x: f([1, 2, 0.1], x))
    x, y, u_x, u_y = rows.to_numpy().T
    full = least_squares(
        lambda v: np.r_[(y - f(v, v[3:])) / u_y, (x - v[3:]) / u_x],
        np.r_[1, 2, 0.1, x],
        jac="cs",
        **dict.fromkeys(("xtol", "ftol", "gtol"), 1e-15),
    )
    ours = york(rows, model=model)
    assert_allclose(ours.params, full.x[:3], rtol=1e-6)
    assert_allclose(ours.covariance, np.linalg.inv(full.jac.T @ full.jac)[:3, :3], rtol=1e-6)


def test_both_directions_of_a_line_correct_alike():
    feed = pd.DataFrame({"reading": [6.0, 20.0], "u_reading": 0.2})
    one, other = (york(campaign(), direction=d).correct(feed) for d in ("classical", "inverse"))
    names = ["corrected", "variance_random", "variance_systematic"]
    assert_allclose(one[names], other[names], rtol=1e-8)


def test_an_exact_reference_gives_weighted_least_squares_and_says_so():
    rows = campaign().assign(u_reference=0.0)
    ours, plain = york(rows, model="poly:2"), trueup.fit(rows, model="poly:2")
    assert_allclose(ours.params, plain.params, rtol=1e-9)
    assert_allclose(ours.covariance, plain.covariance, rtol=1e-9)
    assert any("taken as exact" in w for w in ours.warnings)


@pytest.mark.parametrize("direction", ["classical", "inverse"])
def test_some_exact_references_are_the_limit_of_very_good_ones(direction):
    rows = campaign(lambda x: 2 * x + 0.05 * x**2)
    exact, good = (
        york(
            rows.assign(u_reference=rows.u_reference.where(rows.index % 2 == 0, u)),
            model="poly:2",
            direction=direction,
        )
        for u in (0.0, 1e-7)
    )
    assert_allclose(exact.params, good.params, rtol=1e-7)


def test_an_exact_blank_may_lie_where_the_curve_is_vertical():
    rows = campaign(lambda x: 1 + 5 * np.sqrt(x))
    rows.loc[0] = [0.0, 1.0, 0.0, 0.01]
    assert york(rows, model="b0 + b1*sqrt(x)").params["b0"] == pytest.approx(1, abs=0.01)
    rows.loc[0, "u_reference"] = 0.1
    with pytest.raises(trueup.FitError, match=r"Row 1 .* no nearest place"):
        york(rows, model="b0 + b1*sqrt(x)")


def test_a_line_has_the_least_chi_squared_of_any_slope():
    rng, slopes = np.random.default_rng(2), np.tan(np.linspace(-1.57, 1.57, 4001))[:, None]
    for _ in range(30):  # no trend and very unequal uncertainties make several minima
        x, y, u_x, u_y = *rng.normal(size=(2, 8)), *10 ** rng.uniform(-3, -1.5, (2, 8))
        w, gaps = 1 / (u_y**2 + (slopes * u_x) ** 2), y - slopes * x
        gaps -= np.average(gaps, axis=1, weights=w, keepdims=True)
        ours = york({"reference": x, "reading": y, "u_reference": u_x, "u_reading": u_y})
        assert ours.details["chi_squared"] <= np.sum(w * gaps**2, axis=1).min() * (1 + 1e-9)


def test_uncertainties_are_absolute_and_too_small_ones_are_reported():
    rows = campaign()
    bold = york(rows.assign(u_reference=rows.u_reference / 10, u_reading=rows.u_reading / 10))
    assert_allclose(bold.std_errors, york(rows).std_errors / 10, rtol=1e-8)
    assert any("too narrow" in w for w in bold.warnings)


def test_missing_uncertainties_are_refused_and_unused_weights_reported():
    with pytest.raises(trueup.InputError, match="u_reading"):
        york(campaign().drop(columns="u_reading"))
    assert any("weight column" in w for w in york(campaign().assign(weight=2.0)).warnings)


def test_pearson_york(shared):
    rows, known = load(shared, "metrology/pearson_york")
    ours, want = york(rows), known["software_values"]
    found = [*ours.params, *ours.std_errors, ours.details["chi_squared"] / ours.dof]
    names = ["intercept", "slope", "u_intercept", "u_slope", "reduced_chi_squared"]
    assert_allclose(found, [want[name] for name in names], atol=1e-9, rtol=0)


def test_iso_28037_to_its_printed_digits(shared):
    rows, known = load(shared, "metrology/iso28037_both_uncertain")
    ours, want = york(rows), known["expected"]
    found = np.round([*ours.params, *ours.std_errors, ours.covariance.iloc[0, 1]], 4)
    assert list(found) == [want[n] for n in ("intercept", "slope", "u_intercept", "u_slope", "cov")]
    assert round(ours.details["chi_squared"], 3) == want["chi_squared"]


def test_arsenate_in_both_directions(shared):
    rows, known = load(shared, "method/arsenate")
    rows.columns = ["reference", "u_reference", "reading", "u_reading"]
    for direction, name in (("classical", "aes_on_aas"), ("inverse", "aas_on_aes")):
        ours = york(rows, direction=direction)
        assert_allclose(ours.params, known["expected"][name]["coef"], atol=5e-5, rtol=0)
        assert_allclose(ours.params, known["checked"][name]["coef"], rtol=1e-7)
        assert round(ours.details["chi_squared"] / 30, 2) == 1.27


@pytest.mark.parametrize(
    ("example", "name", "model"),
    [
        (1, "linear", "line"),
        (2, "linear", "line"),
        (2, "quadratic", "poly:2"),
        (3, "linear", "line"),
    ],
)
def test_iso_6143_analysis_functions(shared, example, name, model):
    rows, known = load(shared, f"metrology/iso6143_example{example}")
    ours, want = york(rows, model=model, direction="inverse"), known["software_values"][name]
    out = ours.correct(pd.DataFrame(known["unknowns"]).set_axis(["reading", "u_reading"], axis=1))
    found = {"params": ours.params, "std_errors": ours.std_errors, **ours.details}
    found |= {"x": out["corrected"], "u_x": out["variance"] ** 0.5}
    for key, values in want.items():  # some of METAS's values are printed to six digits only
        assert_allclose(found[key], values, rtol=1e-6, err_msg=key)


@pytest.mark.parametrize(
    ("name", "formula", "start"),
    [
        ("power", "b0 + b1*x**(1 + b2)", [0, 1e-3, 0]),
        ("exponential", "b0 + b1*exp(b2*x)", [-30, 30, 3e-5]),
    ],
)
def test_iso_6143_functions_that_are_not_linear_in_their_parameters(shared, name, formula, start):
    rows, known = load(shared, "metrology/iso6143_example3")
    y, u_y, x, u_x = rows.to_numpy().T
    points = Points(x, y, np.arange(1, len(x) + 1))
    nearest, root = minimise(points, Formula(formula), u_x, u_y, np.array(start, float))
    want = known["software_values"][name]
    assert_allclose(nearest.beta, want["params"], rtol=1e-7, atol=5e-9)  # printed to 8 decimals
    assert_allclose(np.linalg.norm(root, axis=1), want["std_errors"], rtol=1e-6)
    assert nearest.chi_squared == pytest.approx(want["chi_squared"], rel=1e-8)
