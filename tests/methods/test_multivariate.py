import json

import numpy as np
import pandas as pd
import pytest
from scipy import linalg

import trueup
from benchmarks.scenarios.multivariate import COV_READING, COV_REFERENCE, SLOPES, given, sensors
from tests.known import load
from trueup.correction.standard import Standard
from trueup.methods.multivariate import Side, estimate


def drawn(p=2, q=2, n=30, **design):
    return sensors(p, q, **design)(np.random.default_rng(1), n)[:2]


def covariances(out, p):
    return out.filter(like="covariance_").to_numpy().reshape(-1, p, p)


@pytest.mark.parametrize(("p", "q"), [(2, 2), (2, 3), (1, 2), (3, 2)])
def test_values_and_variances_are_those_of_lees_formulas(p, q):
    campaign, feed = drawn(p, q)
    su, sv, n, inv = COV_REFERENCE[:p, :p], COV_READING[:q, :q], len(campaign), np.linalg.inv
    half = linalg.sqrtm(linalg.block_diag(su, sv))
    roots, g = np.linalg.eigh(inv(half) @ campaign.cov().to_numpy() @ inv(half))
    top = (half @ g)[:, -q:]
    b = top[:p] @ inv(top[p:])
    delta = top[p:] @ np.diag(roots[-q:] - 1) @ top[p:].T
    inner = inv(delta) @ (delta + inv(b.T @ inv(su) @ b + inv(sv))) @ inv(delta)
    v = np.kron((su + b @ sv @ b.T) / n, inner)
    d = feed.to_numpy()[0] - campaign.mean().to_numpy()[p:]
    blocks = v.reshape(p, q, p, q).transpose(0, 2, 1, 3)
    mse = np.trace(blocks @ sv, axis1=2, axis2=3) + blocks @ d @ d + su / n
    mse += (1 + 1 / n) * b @ sv @ b.T

    calibration = trueup.fit(campaign, **given(p, q))
    out = calibration.correct(feed[:1])
    slopes = [name for name in calibration.params.index if not name.endswith("b0")]
    assert calibration.params[slopes].tolist() == pytest.approx(b.ravel(), rel=1e-9)
    assert calibration.covariance.loc[slopes, slopes].to_numpy() == pytest.approx(v, rel=1e-8)
    assert out["corrected"].tolist() == pytest.approx(campaign.mean().to_numpy()[:p] + b @ d)
    assert covariances(out, p)[0] == pytest.approx(mse, rel=1e-8)
    assert out["variance"].tolist() == pytest.approx(np.diag(mse), rel=1e-8)


@pytest.mark.parametrize(("p", "q", "n"), [(2, 2, 30), (2, 3, 30), (1, 2, 15), (3, 2, 30)])
def test_the_stated_mean_squared_error_is_within_5_percent_of_the_simulated(p, q, n):
    rng, su, sv = np.random.default_rng(2), COV_REFERENCE[:p, :p], COV_READING[:q, :q]
    u, v, b = np.linalg.cholesky(su), np.linalg.cholesky(sv), SLOPES[:p, :q]
    eta, simulated, stated = rng.uniform(10, 30, (n + 100, q)), 0, 0
    for _ in range(400):  # the ratio's standard error is then about 1%
        x = eta[:n] @ b.T + rng.normal(size=(n, p)) @ u.T
        y = eta + rng.normal(size=eta.shape) @ v.T
        sides = (
            Side("reference", tuple("abc"[:p]), x, None, su),
            Side("reading", tuple("abc"[:q]), y[:n], None, sv),
        )
        joint = estimate(*sides, None)[0]
        errors = joint.x_mean + (y[n:] - joint.y_mean) @ joint.B.T - eta[n:] @ b.T
        simulated += np.mean(errors**2, axis=0)
        rows = [joint.random(i, y[n:], None) + joint.systematic(i, y[n:]) for i in range(p)]
        stated += np.diag(np.mean(rows, axis=1))
    assert simulated / stated == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize("direction", ["classical", "inverse"])
def test_one_reference_from_one_reading_is_demings_line(direction):
    named, feed = drawn(1, 1)
    campaign, readings = named.set_axis(["reference", "reading"], axis=1), feed["reading_a"]
    deming = trueup.fit(campaign, "deming", direction=direction, ratio=0.16 / 0.09)
    plain = trueup.fit(campaign, direction=direction, **given(1, 1))
    assert plain.params.tolist() == pytest.approx(deming.params.tolist(), rel=1e-9)
    group, single = trueup.fit(named, **given(1, 1)).correct(feed), plain.correct(readings)
    for out in (group, single):
        assert out["corrected"].tolist() == pytest.approx(deming.correct(readings)["corrected"])
    assert single["variance_systematic"].tolist() == pytest.approx(group["variance_systematic"])


def test_wheat_has_rank_two_and_exact_references_give_the_classical_predictions(shared):
    wheat, about = load(shared, "field/brown_wheat")
    names = {f"r{k}": f"reading_r{k}" for k in range(1, 5)}
    wheat = wheat.rename(columns=names | {n: f"reference_{n}" for n in ("water", "protein")})
    calibration = trueup.fit(
        wheat[:16],
        "multivariate",
        cov_reference=np.zeros((2, 2)),
        cov_reading=about["checked"]["residual_covariance_divisor_13"],
    )
    assert calibration.details["rank"] == 2
    found = calibration.correct(wheat[16:])["corrected"].to_numpy().reshape(5, 2)
    assert found == pytest.approx(np.array(about["expected"]["classical_predictions"]), rel=1e-7)


def test_redundant_readings_that_disagree_are_flagged():
    calibration = trueup.fit(drawn(2, 3, redundant=True)[0], **given(2, 3))
    assert calibration.details["rank"] == 2
    assert "redundant" in calibration.warnings[0]
    assert calibration.correct([[20, 20, 24], [20, 20, 29]])["flag"].tolist() == [1, 1, 3, 3]


def test_replicates_give_the_pooled_covariances_within_samples():
    campaign = drawn(repeats=3)[0][:-1]
    calibration = trueup.fit(campaign, "multivariate")
    within = campaign.drop(columns="series") - campaign.groupby("series").transform("mean")
    pooled = (within.T @ within).to_numpy() / (89 - 30)
    assert calibration.details["cov_reference"] == pytest.approx(pooled[:2, :2])
    assert calibration.details["cov_reading"] == pytest.approx(pooled[2:, 2:])
    assert calibration.correct([20, 20])["dof"].tolist() == [59, 59]


def test_a_group_survives_json_and_ignores_row_order():
    campaign, feed = drawn(2, 3, repeats=2, redundant=True)
    calibration = trueup.fit(campaign, "multivariate", valid_from="2026-01-01T00:00Z")
    for each in (calibration, calibration["b"]):
        again = trueup.Calibration.from_json(each.to_json())
        pd.testing.assert_frame_equal(again.correct(feed), each.correct(feed), check_exact=True)
        assert json.dumps(again.summary(), sort_keys=True) == json.dumps(
            each.summary(), sort_keys=True
        )
    assert trueup.fit(campaign[::-1], "multivariate").fingerprint == calibration.fingerprint
    with pytest.raises(trueup.InputError, match="edited"):
        trueup.Calibration.from_json(calibration.to_json().replace('"rows":60', '"rows":61'))


def test_units_and_offsets_of_the_readings_do_not_matter():
    campaign, feed = drawn(2, 3, repeats=2, redundant=True)
    plain = trueup.fit(campaign, "multivariate").correct(feed)
    for table in (campaign, feed):
        table["reading_a"], table["reading_b"] = table.reading_a * 1e-9, table.reading_b + 1e6
    moved = trueup.fit(campaign, "multivariate").correct(feed)
    for name in ("corrected", "variance", "covariance_a"):
        assert moved[name].tolist() == pytest.approx(plain[name].tolist(), rel=1e-7)


def test_repeats_and_stated_uncertainties_change_only_the_random_part():
    campaign, feed = drawn()
    calibration, sd = trueup.fit(campaign, **given(2, 2)), np.sqrt(np.diag(COV_READING))
    usual = calibration.correct(feed)
    for change in ({"n_readings": 4}, {"u_reading_a": sd[0] / 2, "u_reading_b": sd[1] / 2}):
        out = calibration.correct(feed.assign(**change))
        assert out["variance_random"].tolist() == pytest.approx(list(usual["variance_random"] / 4))
        assert out["variance_systematic"].equals(usual["variance_systematic"])


def test_errors_stated_too_small_give_a_warning():
    options = given(2, 2) | {
        "cov_reading": COV_READING[:2, :2] / 50,
        "cov_reference": np.eye(2) / 500,
    }
    assert "too narrow" in trueup.fit(drawn()[0], **options).warnings[0]


@pytest.mark.parametrize(
    ("columns", "options", "message"),
    [
        ({}, {"cov_reading": None}, "needs the errors of the readings"),
        ({}, {"cov_reading": [[1, 2], [2, 1]]}, "not a covariance"),
        ({}, {"cov_reading": [[1, 0.2], [0, 1]]}, "not symmetric"),
        ({}, {"cov_reading": [1, 1]}, "2 × 2"),
        ({}, {"cov_reading": [[1e4, 0], [0, 1e4]]}, "flat"),
        ({}, {"model": "poly:2"}, "Leave out"),
        ({"u_reading_a": 0.4}, {}, "'u_reading_b' is missing"),
        ({"u_reading_a": 0.4, "u_reading_b": 0.4}, {}, "Keep one"),
        ({"u_reading_z": 0.4}, {}, "no 'reading_z'"),
        ({"weight": 1}, {}, "'weight'"),
        ({"reference_b": 1}, {}, "never changes"),
        ({"reference_b": np.tile([0, 900], 15)}, {}, "do not follow"),
    ],
)
def test_what_cannot_be_fitted_is_refused_with_its_cause(columns, options, message):
    with pytest.raises(trueup.TrueupError, match=message):
        trueup.fit(drawn()[0].assign(**columns), **given(2, 2) | options)


def test_the_quantities_of_one_fit_share_a_standard_but_not_a_common_error():
    campaign, feed = drawn()
    stated = {"u_common": 0.2, "standard": Standard("gas", 0.3)}
    plain, full = (trueup.fit(campaign, **given(2, 2), **more) for more in ({}, stated))
    full = trueup.Calibration.from_json(full.to_json())
    added = covariances(full.correct(feed[:1]), 2) - covariances(plain.correct(feed[:1]), 2)
    assert added[0] == pytest.approx(0.3**2 + 0.2**2 * np.eye(2))


@pytest.mark.parametrize(("p", "q", "redundant"), [(2, 2, False), (3, 2, False), (2, 3, True)])
def test_predicted_readings_cover_new_ones(p, q, redundant):
    rng, held = np.random.default_rng(5), []
    for _ in range(60):
        campaign, feed, truth = sensors(p, q, redundant=redundant)(rng, 30)
        cal = trueup.fit(campaign, **given(p, q))
        out, readings = cal.predict(np.reshape(truth, (len(feed), p))), feed.to_numpy().ravel()
        assert out["of"].tolist() == list(feed) * len(feed)
        held.append(np.mean((out["lower"] <= readings) & (readings <= out["upper"])))
    assert 0.935 <= np.mean(held) <= 0.965


def test_readings_that_the_references_do_not_determine_are_not_predicted():
    with pytest.raises(trueup.InputError, match="vary in more ways"):
        trueup.fit(drawn(1, 2)[0], **given(1, 2)).predict([[1.0]])
