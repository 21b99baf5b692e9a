import numpy as np
import pandas as pd
import pytest
from GTC import type_a
from scipy import stats

import trueup
from trueup.correction.budget import coverage_factor
from trueup.correction.readings import NUMBERS

X = np.linspace(0, 10, 12)


def fitted(curve, sd=0.05, x=X, columns=None, **options):
    y = np.random.default_rng(3).normal(curve(x), sd)
    return trueup.fit(pd.DataFrame({"reference": x, "reading": y, **(columns or {})}), **options)


@pytest.mark.parametrize("seed", range(25))
def test_value_and_variance_agree_with_gtc(seed):
    rng = np.random.default_rng(seed)
    x = rng.uniform(-50, 200, rng.integers(4, 40))
    a, b = rng.normal(0, 20), rng.choice([-1, 1]) * rng.uniform(0.5, 5)
    y, repeats = rng.normal(a + b * x, 1), rng.normal(a + b * x[0], 1, rng.integers(1, 6))
    want = type_a.line_fit(x, y).x_from_y(repeats)
    cal = trueup.fit({"reference": x, "reading": y})
    out = cal.correct({"reading": [repeats.mean()], "n_readings": [len(repeats)]}).iloc[0]
    assert out["corrected"] == pytest.approx(want.x, rel=1e-9)
    assert out["variance"] == pytest.approx(want.v, rel=1e-9)
    assert out["dof"] == pytest.approx(want.df, rel=1e-9)


def test_a_stated_reading_joins_the_calibration_by_welch_satterthwaite():
    cal = fitted(lambda x: 2 * x)
    out = cal.correct({"reading": [5, 5], "u_reading": [0.03, None], "n_readings": [4, 4]})
    b = cal.params["b1"]
    np.testing.assert_allclose(out["variance_random"], np.array([0.03, cal.sigma]) ** 2 / 4 / b**2)
    dof = 10 * (out["variance"][0] / out["variance_systematic"][0]) ** 2
    np.testing.assert_allclose(out["dof"], [dof, 10])
    half = stats.t.ppf(0.975, out["dof"]) * np.sqrt(out["variance"])
    np.testing.assert_allclose(out["upper"] - out["corrected"], half, rtol=1e-9)


@pytest.mark.parametrize("level", [0.5, 0.6827, 0.95, 0.999])
def test_the_coverage_factor_is_students(level):
    dof = np.append(np.geomspace(0.5, 1e7, 500), [1, 2, np.inf])
    want = stats.t.ppf((1 + level) / 2, dof)
    np.testing.assert_allclose(coverage_factor(dof, level), want, rtol=1e-10)


def test_a_weighted_campaign_lends_its_scatter_to_the_feed():
    u = 0.01 + 0.02 * X
    cal = fitted(lambda x: x, u, columns={"u_reading": u})
    out = cal.correct([0.5, 7.3, 20])
    want = (0.01 + 0.02 * out["corrected"]) / cal.params["b1"]
    np.testing.assert_allclose(np.sqrt(out["variance_random"]), want)


def test_inverse_direction_changes_only_the_share_that_the_reading_explains():
    feed = {"reading": [5] * 3, "n_readings": [1, 100, 1], "u_reading": [None, None, 0.01]}
    plain = fitted(lambda x: x, 0.5, direction="inverse")
    pull = plain.sigma**4 / np.var(X, ddof=1)  # the share 1 − R², which is not random
    np.testing.assert_allclose(plain.correct(feed)["variance_random"], plain.sigma**2 - pull)
    columns = {"u_reading": 0.2, "u_reference": 0.1}
    stated = fitted(lambda x: x, 0.5, columns=columns, direction="inverse")
    rest, gain = plain.sigma**2 - 0.1**2, plain.params["b1"] ** 2
    want = rest - gain * 0.2**2 + gain * np.array([0.2**2, 0.2**2 / 100, 0.01**2])
    pull = rest**2 / (np.var(X, ddof=1) - 0.1**2)
    np.testing.assert_allclose(stated.correct(feed)["variance_random"], want - pull)
    np.testing.assert_allclose(stated.covariance, plain.covariance)


def test_a_poorly_known_slope_gets_fiellers_interval():
    cal = fitted(lambda x: x, sd=2)
    out = cal.correct([7.0]).iloc[0]
    (a, b), v, t2 = cal.params, cal.covariance.to_numpy(), stats.t.ppf(0.975, 10) ** 2
    quadratic = [
        b**2 - t2 * v[1, 1],
        2 * (b * (a - 7) - t2 * v[0, 1]),
        (a - 7) ** 2 - t2 * (v[0, 0] + cal.sigma**2),
    ]
    assert (out["flag"], out["reasons"]) == (3, "weak_slope")
    np.testing.assert_allclose([out["lower"], out["upper"]], sorted(np.roots(quadratic)), rtol=1e-9)
    assert cal.correct([7.0], level=1 - 1e-7)["upper"][0] == np.inf


def test_no_number_is_given_where_there_is_no_single_answer():
    cal = fitted(lambda x: 50 - (x - 7) ** 2, model="poly:2")
    out = cal.correct([20, 45, 60, -30, np.nan, np.inf, -np.inf])
    want = ["", "ambiguous", "no_solution", "ambiguous", "missing", "missing", "missing"]
    assert out["reasons"].tolist() == want
    assert out["flag"].tolist() == [1, 4, 4, 4, 9, 9, 9]
    assert out[list(NUMBERS)][1:].isna().all(axis=None)
    assert any("turns" in warning for warning in cal.warnings)


def test_values_beyond_the_range_are_flagged_and_not_clamped():
    cal = fitted(lambda x: 2 * x, columns={"t": np.cos(X)}, model="a + b*x + c*t")
    out = cal.correct({"reading": [10, 30, 10, 10, 1e308], "t": [0, 0, 5, None, 0]})
    assert out["reasons"].tolist() == ["", "extrapolated", "extrapolated", "missing", "no_solution"]
    assert out["corrected"][1] == pytest.approx(15, abs=0.1)
    with pytest.raises(trueup.InputError, match="no column 't'"):
        cal.correct([10])


def test_expiry_units_and_other_channels_are_flagged():
    columns = {"unit": "ppb", "instrument_id": "007"}
    cal = fitted(lambda x: x, columns=columns, valid_to="2026-02-01T00:00Z")
    feed = pd.DataFrame(
        {"reading": [5, 50, 5, 5], "unit": [None, "ppb", "Pa", "ppb"]}, [7, 7, 2, 1]
    )
    feed["timestamp"] = ["2026-01-31T23:59:59.999999Z", *["2026-02-01T01:00+01:00"] * 3]
    out = cal.correct(feed.assign(instrument_id=["007", "007", "007", "7"]))
    assert out["reasons"].tolist() == [
        "",
        "extrapolated,expired",
        "unit_mismatch",
        "no_calibration",
    ]
    assert out["calibration_id"].notna().tolist() == [True, True, True, False]
    assert out.index.tolist() == [7, 7, 2, 1]


@pytest.mark.parametrize("feed", [{"u_reading": [-1]}, {"n_readings": [0]}, {"reading": ["high"]}])
def test_an_impossible_cell_is_refused(feed):
    with pytest.raises(trueup.InputError, match="Row 1"):
        fitted(lambda x: x).correct({"reading": [1], **feed})


@pytest.mark.parametrize("model", ["line", "poly:3"])
def test_a_row_alone_equals_the_row_in_a_million(model):
    cal = fitted(lambda x: x + 0.01 * x**2, model=model)
    rng = np.random.default_rng(4)
    u = np.where(rng.random(10**6) < 0.5, 0.02, np.nan)
    feed = pd.DataFrame({"reading": rng.uniform(-1, 12, 10**6), "u_reading": u})
    batch = cal.correct(feed)
    for row in rng.integers(0, 10**6, 20):
        alone = cal.correct(feed[row : row + 1])
        pd.testing.assert_frame_equal(alone, batch[row : row + 1], rtol=1e-12, atol=0)


def test_a_cubic_near_a_million_survives_json():
    def curve(x):
        return 5 + (x - 1e6) + 0.002 * (x - 1e6) ** 3

    cal = fitted(curve, 0, x=1e6 + X, model="poly:3", u_reading=0.01)
    again = trueup.Calibration.from_json(cal.to_json())
    truth = 1e6 + np.array([0.5, 3.25, 9.75])
    out = again.correct(curve(truth))
    np.testing.assert_allclose(out["corrected"], truth, rtol=0, atol=1e-9)
    pd.testing.assert_frame_equal(out, cal.correct(curve(truth)), check_exact=True)


def test_an_edited_calibration_is_refused():
    text = fitted(lambda x: x).to_json()
    assert trueup.Calibration.from_json(text).to_json() == text
    with pytest.raises(trueup.InputError, match="edited"):
        trueup.Calibration.from_json(text.replace('"centre":5.0', '"centre":5.1'))
    with pytest.raises(trueup.InputError, match="not a calibration"):
        trueup.Calibration.from_json("{}")


@pytest.mark.parametrize("direction", ["classical", "inverse"])
def test_predict_undoes_correct(direction):
    cal = fitted(lambda x: x + 0.02 * x**2, model="poly:2", direction=direction)
    reading = cal.predict([2.0, 8.0])["predicted"]
    np.testing.assert_allclose(cal.correct(reading)["corrected"], [2, 8], rtol=1e-12)


def test_no_readings_give_an_empty_table():
    assert list(fitted(lambda x: x).correct([])) == [
        "reading",
        *NUMBERS,
        "flag",
        "reasons",
        "calibration_id",
        "corrected_unit",
    ]
