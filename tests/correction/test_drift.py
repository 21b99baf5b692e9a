"""Drift, interpolation, and what readings share."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import trueup
from tests.campaigns import campaign_for, feed_for
from trueup.correction.covariance import combine, covariance_matrix
from trueup.correction.drift import as_found, recommended_interval, with_drift
from trueup.correction.timeline import Timeline, interpolations

START, DAY = pd.Timestamp("2026-01-01", tz="UTC"), pd.Timedelta(days=1)
CHANNEL = ("default", "value")


def history(offsets, days, method="least-squares", **more):
    """Calibrations of one instrument whose offset moves, each published in turn."""
    made = []
    for offset, day in zip(offsets, days, strict=True):
        rows, options = campaign_for(method)
        rows[[name for name in rows if name.startswith("reading")]] += offset
        cal = trueup.fit(rows.assign(timestamp=START + day * DAY), method, **options, **more)
        made.append(with_drift(cal.members[0], made))
    return made


def feed(days, reading=50.0, method="least-squares"):
    times = START + pd.to_timedelta(days, unit="D")
    return feed_for(method, reading + np.zeros(len(days))).assign(timestamp=times)


@pytest.mark.parametrize("method", ["least-squares", "series", "multivariate"])
def test_the_rate_is_the_mean_excess_change_for_each_unit_of_time(method):
    made = history([0, 6, -4], [0, 10, 40], method)
    assert [c.drift is None for c in made] == [True, True, False]
    rows = feed([40, 47], method=method)
    x = np.array([c.correct(rows)["corrected"][0] for c in made])
    parts = [c.parts(c.readings(rows, True)) for c in made]
    v = np.array([next(p.variance[0] for p in ps if p.name == "calibration") for ps in parts])
    rate = np.mean((np.diff(x) ** 2 - v[1:] - v[:-1]) / [10, 30])
    out = trueup.Calibration.from_json(made[-1].to_json()).correct(rows)
    assert np.diff(out["variance_systematic"]) == pytest.approx(7 * rate)
    assert out["variance_random"][0] == out["variance_random"][1]
    assert out["dof"][1] == pytest.approx(2, rel=0.5)
    np.testing.assert_allclose(sum(p.variance for p in parts[-1]), out["variance"])


def test_a_steady_instrument_gains_no_variance_and_a_redone_calibration_is_no_drift():
    steady = history([0, 0, 0], [0, 30, 60])[-1]
    assert np.ptp(steady.correct(feed([60, 400]))["variance"]) == 0
    assert recommended_interval(steady, 1.0) is None
    redone = history([0, 0, 9, 0], [0, 30, 60, 60.1])[-1]
    assert np.ptp(redone.correct(feed([61, 400]))["variance"]) == 0


def test_a_stated_rate_holds_from_the_first_calibration_and_gives_an_interval():
    (cal,) = history([0], [0], drift="0.5 per 30d")
    assert np.diff(cal.correct(feed([0, 120]))["variance"]) == pytest.approx(1.0)
    days = recommended_interval(cal, 2.0) / DAY
    out = cal.correct(feed([days], 2 + 1.1 * 100).assign(n_readings=10**9)).iloc[0]
    assert out["upper"] - out["corrected"] == pytest.approx(2.0, rel=0.01)
    assert (
        np.ptp(
            history([0, 6, -4], [0, 10, 40], drift="off")[-1].correct(feed([40, 99]))["variance"]
        )
        == 0
    )
    with pytest.raises(trueup.InputError, match="valid-from"):
        trueup.fit(campaign_for("least-squares")[0], drift="1/30d")


def test_as_found_is_the_old_calibrations_error():
    old, new = history([0, 2.2], [0, 30])
    assert as_found(old, new)["error"] == pytest.approx(2.2 / new.params["b1"])


def test_an_interpolation_moves_between_its_two_and_lapses_with_them():
    a, b, c = history([0, 4, 1], [0, 20, 40])
    ab, bc = interpolations(Timeline([a, b, c]), CHANNEL)
    rows = feed([0, 5, 19.999999])
    out = trueup.Calibration.from_json(ab.to_json()).correct(rows)
    ends = [each.correct(rows).iloc[0] for each in (a, b)]
    x, v = (np.array([end[n] for end in ends]) for n in ("corrected", "variance_systematic"))
    np.testing.assert_allclose(out["corrected"], [x[0], x @ [0.75, 0.25], x[1]], rtol=1e-7)
    bridge = (np.diff(x)[0] ** 2 - v.sum()) * 0.25 * 0.75
    assert out["variance_systematic"][1] == pytest.approx(v @ [0.75**2, 0.25**2] + bridge)
    when = (*CHANNEL, START + 5 * DAY)
    assert Timeline([a, b, c, ab, bc]).in_force(*when) == ab
    assert not interpolations(Timeline([a, b, c, ab, bc]), CHANNEL)
    assert Timeline([a, c, ab, bc]).in_force(*when) == a


def test_two_readings_share_the_parameters_covariance():
    (cal,) = history([0], [0])
    out, matrix = cal.correct([20.0, 90.0]), cal.covariance_of([20.0, 90.0]).to_numpy()
    g = np.column_stack([np.ones(2), out["corrected"]]) / cal.params["b1"]
    want = g @ cal.covariance.to_numpy() @ g.T + np.diag(out["variance_random"])
    np.testing.assert_allclose(matrix, want)


def test_means_equal_the_sums_of_the_full_matrix():

    rng = np.random.default_rng(0)
    made = history([0, 4, 1, 5], [0, 20, 40, 60], u_common="0.1 + 1%")
    made = [replace(c, correlation_time=2e5) for c in made]
    between = interpolations(Timeline(made), CHANNEL)
    rows = feed(np.sort(rng.uniform(20, 90, 300)), rng.uniform(20, 100, 300))
    days = ((rows["timestamp"] - START) / DAY).to_numpy()
    # The last calibration is also applied backwards, over days 55 to 60.
    spans = [(between[1], days < 40), (made[2], (days >= 40) & (days < 55)), (made[3], days >= 55)]
    uses = [c.errors(np.flatnonzero(at), c.readings(rows[at], True)) for c, at in spans]
    matrix = covariance_matrix(uses, 300)
    variances = np.concatenate([c.correct(rows[at])["variance"] for c, at in spans])
    np.testing.assert_allclose(np.diag(matrix), variances)
    assert np.linalg.eigvalsh(matrix).min() > 0
    group = ((days - 20) // 15).astype(int)
    found = combine(uses, group, 1 / np.bincount(group)[group])
    want = [matrix[np.ix_(group == k, group == k)].mean() for k in range(5)]
    np.testing.assert_allclose(sum(part.variance for part in found), want, rtol=1e-8)
