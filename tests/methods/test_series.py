"""The series method against Rudnyi's sets, statsmodels, and the likelihood written out in full."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

import trueup


def campaign(seed=0, k=6, curve=lambda x: 2 + 1.1 * x, sd=lambda x, series: 1.0):
    rng = np.random.default_rng(seed)
    series = np.repeat(np.arange(k), rng.integers(6, 12, k))
    x = pd.Series(rng.uniform(0, 100, len(series)))
    centred = x - x.groupby(series).transform("mean")
    error = rng.normal(0, 3, k)[series] + rng.normal(0, 0.06, k)[series] * centred
    reading = rng.normal(curve(x) + error, sd(x, series))
    return pd.DataFrame({"reference": x, "reading": reading, "series": series})


def balanced(k=5, n=8):
    rng = np.random.default_rng(1)
    x, series = np.tile(np.linspace(0, 100, n), k), np.repeat(np.arange(k), n)
    reading = rng.normal(2 + 1.1 * x + rng.normal(0, 3, k)[series])
    return pd.DataFrame({"reference": x, "reading": reading, "series": series})


def deviance(rows, residuals, sd, shift, tilt, design=None):
    """−2 log likelihood from the N × N covariance; restricted where the design is given."""
    x, same = rows["reference"], np.equal.outer(*[rows["series"].to_numpy()] * 2)
    centred = (x - same @ x / same.sum(axis=1)).to_numpy()
    v = np.diag(sd**2) + same * (shift**2 + np.outer(tilt * centred, tilt * centred))
    value = np.linalg.slogdet(v)[1] + residuals @ np.linalg.solve(v, residuals)
    if design is not None:
        value += np.linalg.slogdet(design.T @ np.linalg.solve(v, design))[1]
    return value


def assert_minimum(function, found):
    """A general optimiser, started 5% off, comes back to `found` (to its own precision)."""
    best = optimize.minimize(lambda t: function(t * found), np.full(len(found), 1.05))
    assert function(np.array(found)) <= best.fun + 1e-8
    assert_allclose(best.x, 1, rtol=2e-3)


def reference_set(shared, name):
    path = shared / "reference" / "multiseries" / name
    rows = pd.read_csv(path.with_suffix(".csv")).rename(columns={"x": "reference", "y": "reading"})
    return rows, json.loads(path.with_suffix(".json").read_text())["checked"]


@pytest.mark.parametrize("name", "abcd")
@pytest.mark.parametrize(
    ("key", "options"),
    [
        ("ml", {"estimator": "ml"}),
        ("reml_unpublished", {}),
        ("ols", {"estimator": "ml", "shift": False, "tilt": False}),
    ],
)
def test_rudnyis_sets(shared, name, key, options):
    rows, checked = reference_set(shared, f"rudnyi_line_{name}")
    cal, expected = trueup.fit(rows, "series", **options), checked[key]
    # The checked values come from a simplex search, and the γ are printed to six decimals.
    assert_allclose(cal.params, expected["beta"], rtol=1e-6)
    assert_allclose(cal.std_errors, expected["se"], rtol=1e-6)
    assert_allclose(cal.sigma, expected["sigma_r"], rtol=1e-6)
    for gamma in ("sqrt_gamma_a", "sqrt_gamma_b"):
        assert_allclose(cal.details[gamma], expected[gamma], atol=2e-6)


@pytest.mark.parametrize("estimator", ["ml", "reml"])
def test_the_sleep_study(shared, estimator):
    rows, checked = reference_set(shared, "sleepstudy")
    cal, e = (
        trueup.fit(rows, "series", estimator=estimator),
        checked["centred_x_unpublished"][estimator],
    )
    assert_allclose(
        [*cal.params, *cal.std_errors, cal.sigma, cal.details["shift_sd"], cal.details["tilt_sd"]],
        [*e["beta"], *e["se"], e["sigma"], e["sd_intercept"], e["sd_slope"]],
        rtol=1e-6,
    )


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(("seed", "estimator"), [(0, "reml"), (1, "ml"), (2, "reml")])
def test_it_agrees_with_statsmodels(seed, estimator):
    from statsmodels.regression.mixed_linear_model import MixedLM, MixedLMParams

    rows = campaign(seed, k=8)
    x, ones = rows["reference"].to_numpy(), np.ones(len(rows))
    centred = x - rows.groupby("series")["reference"].transform("mean").to_numpy()
    model = MixedLM(
        rows["reading"].to_numpy(), np.c_[ones, x], rows["series"], np.c_[ones, centred / 50]
    )
    free = MixedLMParams.from_components(np.ones(2), np.eye(2))
    theirs = model.fit(reml=estimator == "reml", free=free, method="bfgs", gtol=1e-8)
    cal = trueup.fit(rows, "series", estimator=estimator)
    assert_allclose(cal.params, theirs.fe_params, rtol=1e-5)
    assert_allclose(cal.sigma**2, theirs.scale, rtol=1e-5)
    sds = [cal.details["shift_sd"], 50 * cal.details["tilt_sd"]]
    assert_allclose(sds, np.sqrt(np.diag(theirs.cov_re)), rtol=1e-5)
    effects = [[s["shift"], 50 * s["tilt"]] for s in cal.details["series"]]
    assert_allclose(effects, [np.asarray(theirs.random_effects[i]) for i in range(8)], atol=1e-4)


def test_balanced_series_give_the_analysis_of_variance_and_its_degrees_of_freedom():
    k, n = 5, 8
    rows = balanced(k, n)
    cal = trueup.fit(rows, "series", tilt=False)
    residuals = rows["reading"] - np.polyval(
        np.polyfit(rows["reference"], rows["reading"], 1), rows["reference"]
    )
    means, dof = residuals.groupby(rows["series"]).transform("mean"), k * (n - 1) - 1
    between, within = np.sum(means**2) / (k - 1), np.sum((residuals - means) ** 2) / dof
    a, b = between * (1 + 1 / k) / n, within * (1 - 1 / n)
    out = cal.predict([50.0]).iloc[0]
    assert_allclose(out["variance_random"], within, rtol=1e-6)
    assert_allclose(out["variance"], a + b, rtol=1e-6)
    assert_allclose(out["dof"], (a + b) ** 2 / (a**2 / (k - 1) + b**2 / dof), rtol=1e-6)


def test_with_no_components_it_is_least_squares():
    rows = campaign().assign(weight=lambda r: 1 + r["reference"])
    feed = pd.DataFrame({"reading": [20.0, 90], "u_reading": [np.nan, 2.0]})
    ours = trueup.fit(rows, "series", shift=False, tilt=False).correct(feed)
    pd.testing.assert_frame_equal(
        ours.drop(columns="calibration_id"),
        trueup.fit(rows).correct(feed).drop(columns="calibration_id"),
        rtol=1e-7,
    )


def test_known_components_serve_a_single_series_and_never_average_out():
    rows = balanced(k=1)
    feed = pd.DataFrame({"reading": [90.0, 90], "n_readings": [1, 1000]})
    cal, plain = trueup.fit(rows, "series", shift=3.0, tilt=0.02), trueup.fit(rows).correct(feed)
    out = cal.correct(feed)
    added = 2 * (3**2 + (0.02 * (out["corrected"] - 50)) ** 2) / cal.params["b1"] ** 2
    assert_allclose(out["variance_systematic"], plain["variance_systematic"] + added, rtol=1e-7)


@pytest.mark.parametrize("column", ["u_reading", "weight"])
def test_stated_uncertainties_and_weights_enter_the_likelihood(column):
    rows = campaign(sd=lambda x, _: 0.3 + 0.02 * x)
    u, x, y = (0.3 + 0.02 * rows["reference"]).to_numpy(), rows["reference"], rows["reading"]
    stated = column == "u_reading"
    cal = trueup.fit(rows.assign(**{column: u if stated else 7 / u**2}), "series")

    def function(t):
        sd = u if stated else t[4] * u / np.sqrt(7)
        return deviance(rows, y - t[0] - t[1] * x, sd, t[2], t[3], np.c_[np.ones(len(x)), x])

    found = [*cal.params, cal.details["shift_sd"], cal.details["tilt_sd"]]
    assert_minimum(function, found if stated else [*found, cal.sigma])


def test_a_known_tilt_with_weights_gives_the_full_matrixs_estimates_and_predictions():
    rows = campaign(sd=lambda x, _: 0.3 + 0.02 * x)
    x, y = rows["reference"].to_numpy(), rows["reading"].to_numpy()
    u, design = 0.3 + 0.02 * x, np.c_[np.ones(len(x)), x]
    cal = trueup.fit(rows.assign(weight=u**-2), "series", tilt=0.05)
    shift = cal.details["shift_sd"]
    assert_minimum(
        lambda t: deviance(rows, y - t[0] - t[1] * x, t[2] * u, t[3], 0.05, design),
        [*cal.params, cal.sigma, shift],
    )
    first = rows["series"].to_numpy() == 0
    z = np.c_[np.ones(first.sum()), x[first] - x[first].mean()]
    gz = np.diag([shift**2, 0.05**2]) @ z.T
    v = np.diag((cal.sigma * u[first]) ** 2) + z @ gz
    expected = gz @ np.linalg.solve(v, (y - design @ cal.params.to_numpy())[first])
    assert_allclose([cal.details["series"][0][n] for n in ("shift", "tilt")], expected, rtol=1e-8)


def test_each_series_may_have_its_own_scatter():
    rows = campaign(k=4, sd=lambda _, series: 0.5 + 0.5 * series)
    cal = trueup.fit(rows, "series", estimator="ml", per_series=True)

    def function(t):
        sd, residuals = t[4:][rows["series"]], rows["reading"] - t[0] - t[1] * rows["reference"]
        return deviance(rows, residuals, sd, t[2] * sd, t[3] * sd)

    gammas = cal.details["sqrt_gamma_a"], cal.details["sqrt_gamma_b"]
    assert_minimum(function, [*cal.params, *gammas, *(s["sigma"] for s in cal.details["series"])])


def test_a_nonlinear_model_maximises_the_likelihood():
    rows = campaign(curve=lambda x: 300 * (1 - np.exp(-x / 80)))
    cal = trueup.fit(rows, "series", "a*(1 - exp(-x/b))", estimator="ml", start={"a": 250, "b": 60})

    def function(t):
        residuals = rows["reading"] - t[0] * (1 - np.exp(-rows["reference"] / t[1]))
        return deviance(rows, residuals, np.full(len(rows), t[2]), t[3], t[4])

    sds = cal.sigma, cal.details["shift_sd"], cal.details["tilt_sd"]
    assert_minimum(function, [cal.params["a"], cal.params["b"], *sds])


def test_a_shift_a_million_times_the_scatter_is_estimated():
    rows = balanced()
    shifts = 1e6 * np.array([-2, -1, 0, 1, 2])
    cal = trueup.fit(
        rows.assign(reading=rows["reading"] + shifts[rows["series"]]), "series", tilt=False
    )
    assert_allclose(cal.sigma, trueup.fit(rows, "series", tilt=False).sigma, rtol=1e-6)
    assert_allclose(cal.details["shift_sd"], shifts.std(ddof=1), rtol=1e-5)


@pytest.mark.parametrize(
    ("change", "options", "error", "message"),
    [
        (lambda r: r.drop(columns="series"), {}, trueup.InputError, "--series day"),
        (
            lambda r: r.assign(series=r["series"].where(r.index != 2)),
            {},
            trueup.InputError,
            "Row 3",
        ),
        (lambda r: r, {"estimator": "mle"}, trueup.InputError, "'reml' or 'ml'"),
        (lambda r: r, {"shift": -1}, trueup.InputError, "shift is true"),
        (lambda r: r, {"tilt": "no"}, trueup.InputError, "tilt is true"),
        (lambda r: r.assign(u_reading=1.0, weight=2.0), {}, trueup.InputError, "Drop one"),
        (lambda r: r.assign(u_reading=1.0), {"per_series": True}, trueup.InputError, "Drop one"),
        (lambda r: r.assign(u_reading=1.0), {"direction": "inverse"}, trueup.InputError, "inverse"),
        (lambda r: r.assign(series=1), {}, trueup.FitError, "One series"),
        (lambda r: r.assign(series=r["reference"]), {}, trueup.FitError, "tilt=False"),
        (lambda r: r.assign(series=r.index), {"tilt": False}, trueup.FitError, "cannot tell"),
        (lambda r: r[r["reference"].isin([0, 100])], {}, trueup.FitError, "cannot tell"),
        (lambda r: r[5:], {"per_series": True}, trueup.FitError, "Series '0'"),
        (
            lambda r: r.assign(reading=r["reference"] + r["series"]),
            {},
            trueup.FitError,
            "no scatter",
        ),
    ],
)
def test_what_cannot_be_fitted_is_refused_with_its_cause(change, options, error, message):
    with pytest.raises(error, match=message):
        trueup.fit(change(balanced()), "series", **options)


@pytest.mark.parametrize(
    ("rows", "options", "message"),
    [
        (balanced(k=3), {"tilt": False}, "3 series say little"),
        (balanced(), {"estimator": "ml"}, "understates"),
        (balanced(), {"u_reading": 0.3}, "stated uncertainties"),
        (balanced().assign(u_reference=2.0), {}, "u_reference"),
    ],
)
def test_a_doubtful_fit_draws_its_warning(rows, options, message):
    assert any(message in note for note in trueup.fit(rows, "series", **options).warnings)


@pytest.mark.parametrize(
    ("model", "name", "value"), [("line", "b0", 30.0), ("a*(1 - exp(-x/b))", "b", 95.0)]
)
def test_a_parameter_may_be_fixed_or_bounded(model, name, value):
    rows = campaign(curve=lambda x: 300 * (1 - np.exp(-x / 80)))
    value = trueup.fit(rows, "series", model).params[name] + value / 10
    fixed = trueup.fit(rows, "series", model, fixed={name: value})
    assert (fixed.params[name], fixed.std_errors[name]) == (value, 0)
    bounded = trueup.fit(rows, "series", model, bounds={name: (value, 1000)})
    assert_allclose(bounded.params[name], value, rtol=1e-9)


@pytest.mark.parametrize(
    ("estimator", "weighted"), [("ml", False), ("reml", False), ("reml", True)]
)
def test_each_series_own_variances_maximise_the_full_likelihood(estimator, weighted):
    rows = campaign(2, k=5)
    shape = 1 + weighted * rows["reference"].to_numpy() / 50
    rows["weight"] = shape**-2
    cal = trueup.fit(rows, "series", shift="each", tilt="each", estimator=estimator)
    own, design = pd.DataFrame(cal.details["series"]), np.vander(rows["reference"], 2, True)
    member = np.equal.outer(rows["series"].to_numpy(), np.arange(5))
    centred = rows["reference"] - rows.groupby("series")["reference"].transform("mean")
    effects = np.c_[member, member * centred.to_numpy()[:, None] / 50]

    def at(variances):
        v = np.diag(variances[0] * shape**2) + effects * variances[1:] @ effects.T
        normal = design.T @ np.linalg.solve(v, design)
        beta = np.linalg.solve(normal, design.T @ np.linalg.solve(v, rows["reading"]))
        e = rows["reading"].to_numpy() - design @ beta
        restricted = np.linalg.slogdet(normal)[1] * (estimator == "reml")
        return np.linalg.slogdet(v)[1] + e @ np.linalg.solve(v, e) + restricted, beta

    found = np.r_[own["sigma"][0], own["shift_sd"], 50 * own["tilt_sd"]] ** 2
    assert_allclose(cal.params, at(found)[1], rtol=1e-7)
    limits = [(0.1, None)] + [(0, None)] * 10
    best = optimize.minimize(lambda v: at(v)[0], 1.05 * found + 1e-3, bounds=limits)
    assert at(found)[0] <= best.fun + 1e-7


def test_a_series_that_is_far_off_gets_a_large_variance_and_little_say():
    rows = balanced(k=6)
    rows.loc[rows["series"] == 2, "reading"] += 60
    common, own = (trueup.fit(rows, "series", shift=s, tilt=False) for s in (True, "each"))
    assert own.details["series"][2]["shift_sd"] == pytest.approx(60, rel=0.1)
    assert abs(own.params["b0"] - 2) < 3 < 8 < abs(common.params["b0"] - 2)
    move = (own.params - common.params).to_numpy()
    assert_allclose(own.covariance, common.covariance + np.outer(move, move), atol=1e-8)
    with pytest.raises(trueup.FitError, match="three or more"):
        trueup.fit(balanced(k=2), "series", shift="each")


@pytest.mark.parametrize(("kind", "floor"), [("proportional", 0.0), ("both", 0.5)])
def test_scatter_that_grows_is_told_from_the_series_errors(kind, floor):
    rng = np.random.default_rng(0)
    x, series = np.tile(np.linspace(10, 100, 40), 12), np.repeat(np.arange(12), 40)
    shifts = rng.normal(0, 3, 12)
    level = 5 + x + shifts[series]
    reading = rng.normal(level, floor + 0.03 * level)
    rows = pd.DataFrame({"reference": x, "reading": reading, "series": series})
    cal = trueup.fit(rows, "series", scatter=kind)
    # Some 150 points bear on the scatter at each level, which makes it known to 6%.
    found = np.sqrt(cal.predict([15.0, 55, 95])["variance_random"])
    assert_allclose(found, floor + 0.03 * np.array([20, 60, 100]), rtol=0.12)
    assert cal.details["shift_sd"] == pytest.approx(shifts.std(ddof=1), rel=0.2)
    assert not cal.diagnostics["unequal_scatter"]["warned"]
    with pytest.raises(trueup.InputError, match="one or the other"):
        trueup.fit(rows.assign(u_reading=1.0), "series", scatter=kind)
