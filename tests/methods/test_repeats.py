"""A campaign's n_readings: its points are means, and a single field reading scatters more."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import trueup
from tests.campaigns import campaign_for
from trueup.methods import METHODS

X = np.linspace(10, 100, 2000)
UNEVEN = np.resize([1, 4, 25], len(X))


def means(n, sd=0.5, x=X, **columns):
    """Each point is the mean of `n` readings of 2 + 2x, which scatter by `sd`."""
    reading = np.random.default_rng(0).normal(2 + 2 * x, sd / np.sqrt(n))
    return pd.DataFrame({"reference": x, "reading": reading, "n_readings": n, **columns})


def scatter_of(cal, n=1, reading=100.0):
    """The standard deviation that it gives to a mean of `n` readings, in the reading's unit."""
    out = trueup.Calibration.from_json(cal.to_json()).correct([reading], n_readings=n)
    return 2 * np.sqrt(out["variance_random"].item())


@pytest.mark.parametrize("direction", ["classical", "inverse"])
@pytest.mark.parametrize("n", [9, UNEVEN], ids=["even", "uneven"])
@pytest.mark.parametrize(
    ("columns", "options"),
    [
        ({}, {}),
        ({}, {"method": "auto"}),
        ({}, {"scatter": "both"}),
        ({}, {"u_reading": 0.5}),
        ({}, {"u_reading": "0.5 + 0.0001%"}),
        ({}, {"u_reading": 0.5, "resolution": 0.01}),
        ({}, {"method": "york", "u_reading": 0.5}),
        ({}, {"method": "deming", "ratio": 1e6}),
        ({}, {"method": "bartlett"}),
        ({"weight": 3.0}, {}),
        ({"u_reference": 0.001}, {}),
        ({"series": np.arange(len(X)) % 4}, {"method": "series"}),
    ],
    ids=str,
)
def test_a_single_reading_has_its_own_scatter_and_a_mean_has_less(columns, options, n, direction):
    cal = trueup.fit(means(n, **columns), direction=direction, **options)
    # Three standard errors of a scatter from 2,000 points, of which a third may dominate.
    assert scatter_of(cal) == pytest.approx(0.5, rel=0.08)
    assert scatter_of(cal, 2) == pytest.approx(0.5 / np.sqrt(2), rel=0.08)
    assert not cal.diagnostics["unequal_scatter"]["warned"]


def test_points_are_weighted_as_in_statsmodels():
    rows = means(UNEVEN[:12], x=X[::170], weight=np.resize([1.0, 3.0], 12))
    weights = rows["n_readings"] * rows["weight"]
    want = sm.WLS(rows["reading"], sm.add_constant(rows["reference"]), weights).fit()
    cal = trueup.fit(rows)
    np.testing.assert_allclose([cal.params, cal.std_errors], [want.params, want.bse])
    out = cal.correct({"reading": [50.0], "weight": 1.0})
    assert out["variance_random"].item() == pytest.approx(want.scale / want.params.iloc[1] ** 2)


def test_proportional_scatter_is_that_of_one_reading():
    cal = trueup.fit(means(UNEVEN, sd=0.02 * (2 + 2 * X)), scatter="proportional")
    assert cal.details["scatter"]["relative"] == pytest.approx(0.02, rel=0.05)  # 3 standard errors


def test_in_the_inverse_direction_no_mean_is_surer_than_the_campaigns():
    cal = trueup.fit(means(9), direction="inverse")
    assert scatter_of(cal, 1000) == scatter_of(cal, 9) < scatter_of(cal, 8)


@pytest.mark.parametrize("method", METHODS)
def test_every_method_uses_it_and_without_it_keeps_its_id_and_recipe(method):
    rows, options = campaign_for(method)

    def fitted(**column):
        return trueup.fit(rows.assign(**column), method, **options).members[0]

    plain, ones, four = fitted(), fitted(n_readings=1), fitted(n_readings=4)
    assert (ones.id, ones.fit.details["recipe"]) == (plain.id, plain.fit.details["recipe"])
    told = " ".join(fitted(n_readings=np.resize([2, 4], len(rows))).warnings)
    assert ("n_readings" in told) != METHODS[method].weights
    if method == "multivariate" and "reference" not in rows:
        return
    assert not four.repeats(plain)
    reading = rows["reading"].mean()
    # A stated uncertainty is one reading's. An estimated scatter was that of the means.
    stated = "u_reading" in rows and METHODS[method].weights
    same = scatter_of(four, 1 if stated else 4, reading)
    assert same == pytest.approx(scatter_of(plain, 1, reading), rel=1e-3)  # new weights, new slope


@pytest.mark.parametrize("n", [0, 1.5, "many"])
def test_a_count_that_is_no_whole_number_is_refused(n):
    with pytest.raises(trueup.InputError, match=r"row 1.*n_readings"):
        trueup.fit(means(1, x=X[:5]).assign(n_readings=n))
