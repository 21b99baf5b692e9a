"""The contract that every kind of transform meets, checked through the calibration around it."""

import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import trueup
from trueup.correction.budget import total
from trueup.correction.feed import correct_feed, spread
from trueup.correction.readings import NUMBERS
from trueup.correction.timeline import Timeline
from trueup.correction.transform import Transform
from trueup.schemas.feed import check_feed

START, DAY = pd.Timestamp("2026-01-01", tz="UTC"), pd.Timedelta(days=1)
TRUTH = np.linspace(20, 90, 12)


def instrument(truth, noise=0.0, seed=0):
    """A reading that follows the truth and `t`, and two more that mix it with a second quantity."""
    rng = np.random.default_rng(seed)
    reach = 1.0 if noise else 0.5  # the feed stays within the campaign's ranges
    t, other = rng.uniform(-reach, reach, (2, len(truth))) * [[5], [20]] + [[20], [50]]
    exact = {"reading": 2 + 1.1 * truth, "reading_a": truth + other / 5, "reading_c": other - truth}
    rows = {name: rng.normal(values, noise) for name, values in exact.items()}
    return pd.DataFrame(rows).assign(t=t, reference=truth, reference_a=truth, reference_b=other)


def single(day=0, **options):
    rows = instrument(np.linspace(10, 100, 40), 0.3, day + 1)[["reference", "reading", "t"]]
    return trueup.fit(rows.assign(timestamp=START + day * DAY), unit="mV", **options)


def group():
    rows = instrument(np.linspace(10, 100, 40), 0.3, 1).filter(like="_").assign(timestamp=START)
    errors = {"cov_reference": 1e-4 * np.eye(2), "cov_reading": 0.09 * np.eye(2)}
    return trueup.fit(rows, "multivariate", unit="mV", **errors)


KINDS = {
    "line": single,
    "curve": lambda: single(model="poly:2", u_common=0.1, drift="0.2 per 30d"),
    "inverse": lambda: single(model="a + b*x + c*t", direction="inverse"),
    "multivariate": lambda: group()["a"],
    "interpolation": lambda: single(u_common=0.1).between(single(30, model="a + b*x + c*t")),
}


@pytest.fixture(scope="module", params=KINDS)
def cal(request):
    return KINDS[request.param]()


@pytest.fixture
def feed(cal):
    columns = [*cal.covariates] if cal.transform.inputs else ["reading", *cal.covariates]
    times = START + DAY * np.arange(1, len(TRUTH) + 1)
    return instrument(TRUTH)[columns].assign(timestamp=times, unit="mV")


def test_every_kind_is_listed_here():
    def descendants(kind):
        return {kind}.union(*map(descendants, kind.__subclasses__()))

    made = [make() for make in (*KINDS.values(), group)]
    assert {type(each.transform) for each in made} == descendants(Transform) - {Transform}
    assert {type(each) for each in made} == {trueup.Calibration}


def test_it_recovers_the_truth(cal, feed):
    out = cal.correct(feed)
    assert ((out["lower"] < TRUTH) & (out["upper"] > TRUTH)).all()
    assert (out["upper"] - out["lower"] < 2).all()
    assert (out["flag"] == 1).all()


def test_its_budget_and_its_covariance_add_up_to_its_variance(cal, feed):
    out, parts = cal.correct(feed), cal.parts(cal.readings(feed, True))
    np.testing.assert_allclose(total(parts, random=True), out["variance_random"])
    np.testing.assert_allclose(total(parts, random=False), out["variance_systematic"])
    matrix = cal.covariance_of(feed).to_numpy()
    np.testing.assert_allclose(np.diag(matrix), out["variance"])
    assert np.linalg.eigvalsh(matrix).min() > 0


def test_its_estimate_is_its_value_with_the_variance_of_the_parameters(cal, feed):
    readings = cal.readings(feed, True)
    value, variance = cal.transform.estimate(readings)
    fitted = sum(p.variance for p in cal.parts(readings) if p.name.startswith("calibration"))
    np.testing.assert_allclose(value, cal.correct(feed)["corrected"])
    np.testing.assert_allclose(variance, fitted)


def test_a_row_does_not_depend_on_the_others(cal, feed):
    out = cal.correct(feed)
    for rows in (feed[3:4], feed[::-1], feed[:0]):
        pd.testing.assert_frame_equal(cal.correct(rows), out.loc[rows.index], rtol=1e-12)


def test_a_row_with_no_reading_or_another_unit_has_no_value(cal, feed):
    feed.loc[0, feed.filter(like="reading").columns[0]], feed.loc[1, "unit"] = np.nan, "Pa"
    out = cal.correct(feed)
    assert out["reasons"][:3].tolist() == ["missing", "unit_mismatch", ""]
    assert out[list(NUMBERS)][:2].isna().all(axis=None)


def test_a_stored_feed_gets_what_a_table_gets(cal, feed):
    checked = check_feed(pa.table(feed), source="feed", received=START)
    timeline = Timeline([*cal.parents, cal])
    out = correct_feed(spread(checked.rows, checked.inputs, timeline), timeline).to_pandas()
    want = cal.correct(feed)
    np.testing.assert_allclose(out[list(NUMBERS)], want[list(NUMBERS)], rtol=1e-10)
    for name in cal.transform.outputs:
        found = [dict(row)[name] for row in out["covariance"]]
        np.testing.assert_allclose(found, want[f"covariance_{name}"])


def test_json_and_pickle_keep_every_bit(cal, feed):
    for again in (trueup.Calibration.from_json(cal.to_json()), pickle.loads(pickle.dumps(cal))):
        assert (again, again.summary()) == (cal, cal.summary())
        assert again.repeats(cal)
        pd.testing.assert_frame_equal(again.correct(feed), cal.correct(feed), check_exact=True)


def test_its_declarations_hold(cal, feed):
    transform, readings = cal.transform, cal.readings(feed, True)
    assert {*transform.inputs} <= {*transform.covariates} == transform.ranges.keys() - {"x"}
    assert (cal.quantity in transform.outputs) == bool(transform.inputs)
    assert (cal.members, cal[cal.quantity]) == ((cal,), cal)
    weights = transform.weights(readings)
    assert len(weights) == len(cal.parents)
    np.testing.assert_allclose(sum(weights), 1 if cal.parents else 0)
    across = replace(transform.across(5), time=readings.time[:5])
    results = transform.correct(across, 0.95)
    assert np.isfinite(results["corrected"]).all()
    if transform.straight:
        np.testing.assert_allclose(np.diff(results["corrected"], 2), 0, atol=1e-9)


def test_a_group_is_its_members_side_by_side():
    whole, rows = pickle.loads(pickle.dumps(group())), instrument(TRUTH).filter(like="reading_")
    out = whole.correct(rows)
    assert whole.members == (whole["a"], whole["b"])
    for name in "ab":
        pd.testing.assert_frame_equal(out[out["quantity"] == name], whole[name].correct(rows))
        assert whole.params[f"{name}.b1"] == whole[name].params["b1"]
    with pytest.raises(KeyError):
        whole["c"]
