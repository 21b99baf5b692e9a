"""Least squares against certified and published results."""

import numpy as np
import pandas as pd
import pytest

import trueup
from tests.known import digits, load
from trueup.methods import least_squares
from trueup.methods.points import Points
from trueup.models.polynomial import Polynomial

NIST = [
    ("norris", "line", 10),
    ("pontius", "poly:2", 10),
    ("noint1", "proportional", 10),
    ("noint2", "proportional", 10),
    ("filip", "poly:10", 7),
    *((f"wampler{k}", "poly:5", 7) for k in (1, 2, 3, 4)),
]


@pytest.mark.parametrize(("name", "model", "wanted"), NIST)
def test_nist_linear_sets(shared, name, model, wanted):
    campaign, known = load(shared, f"nist/{name}")
    cal = trueup.fit(campaign, model=model)
    assert digits(cal.params, known["params"]) >= wanted
    assert digits(cal.std_errors, known["std_errors"]) >= wanted


def test_wampler5_is_solved_but_refused_since_its_noise_hides_the_curve(shared):
    campaign, known = load(shared, "nist/wampler5")
    x, y = campaign[["reference", "reading"]].to_numpy(float).T
    fit = least_squares.fit(Points(x, y, np.arange(len(x))), Polynomial.over(5, x))
    assert digits(fit.reported()[0], known["params"]) >= 7
    with pytest.raises(trueup.FitError, match="flat"):
        trueup.fit(campaign, model="poly:5")


LINES = [
    "din32645",
    "eurachem_a5_cadmium",
    "iso28037_equal_weights",
    "iso28037_unequal_weights",
    "iso28037_unknown_scale",
    "massart97_ex1",
    "massart97_ex3",
]
FEEDS = {
    "din32645": {"reading": [3500]},
    "eurachem_a5_cadmium": {"reading": [0.0714], "n_readings": [2]},
    "iso28037_equal_weights": {"reading": [10.5], "u_reading": [0.5]},
    "iso28037_unequal_weights": {"reading": [10.5], "u_reading": [1.0]},
    "iso28037_unknown_scale": {"reading": [10.5]},
    "massart97_ex1": {"reading": [15, 90, 90], "n_readings": [1, 1, 5]},
    "massart97_ex3": {"reading": [15, 90], "weight": [1.67, 0.145]},
}


@pytest.mark.parametrize("name", LINES)
def test_metrology_lines_and_their_inversions(shared, name):
    campaign, known = load(shared, f"metrology/{name}")
    if means := known.get("level_means"):
        campaign = {"reference": means["x"], "reading": means["y"], "weight": means["weight"]}
    want = known["checked"]["recomputed"]  # ten digits
    cal = trueup.fit(campaign)
    assert digits(cal.params, [want["intercept"], want["slope"]]) > 9
    assert digits(cal.std_errors, [want["u_intercept"], want["u_slope"]]) > 9
    assert digits(cal.covariance.loc["b0", "b1"], want["cov"]) > 9
    assert cal.dof == want["dof"]
    if "chi_squared" in want:
        assert digits(cal.details["chi_squared"], want["chi_squared"]) > 9
    out = cal.correct(pd.DataFrame(FEEDS[name]), level=0.99 if name == "din32645" else 0.95)
    for row, inverse in zip(out.itertuples(), want["inverse"], strict=True):
        assert digits([row.corrected, row.variance**0.5], [inverse["x"], inverse["u_x"]]) > 9
        if "half_width" in inverse:
            assert digits(row.upper - row.corrected, inverse["half_width"]) > 9


def test_gum_h3_thermometer_as_a_correction_function(shared):
    table, known = load(shared, "metrology/gum_h3_thermometer")
    shown, correction = table["reference"], table["reading"]
    campaign = {"reading": shown, "reference": shown + correction}
    cal = trueup.fit(campaign, model="b0 + b1*(x - 20)", direction="inverse", deviations=True)
    want = known["checked"]["recomputed"]
    assert digits(cal.params, [want["intercept"], want["slope"]]) > 9
    assert digits(cal.std_errors, [want["u_intercept"], want["u_slope"]]) > 9
    out = cal.correct(30.0).iloc[0]
    assert digits(out["corrected"] - 30, want["forward"][0]["y"]) > 9
    assert digits(np.sqrt(out["variance_systematic"]), want["forward"][0]["u_y"]) > 9


def test_iso28037_forward_evaluation(shared):
    campaign, known = load(shared, "metrology/iso28037_equal_weights")
    out = trueup.fit(campaign).predict(pd.DataFrame({"reference": [3.5], "u_reference": [0.2]}))
    want = known["software_values"]["forward"][0]
    assert digits(out["predicted"], want["y"]) > 12
    # The standard evaluates the line alone, without a new reading's 0.5.
    assert digits(np.sqrt(out["variance"] - 0.5**2), want["u_y"]) > 12
