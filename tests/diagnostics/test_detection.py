"""Detection limits, against simulated blanks and samples and against published data."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import trueup
from tests.commands import campaign, save, trueup_json
from trueup.fitting.channel import fit_checked

ROWS = campaign()


def limits(rows, **options):
    rows = pd.DataFrame(rows).assign(input_row=lambda table: table.index + 1)
    return fit_checked(rows, **options).diagnostics["detection_limit"]


@pytest.mark.parametrize(
    "options", [{"scatter": "proportional"}, {"scatter": "both"}, {"u_reading": "10%"}], ids=str
)
def test_under_growing_scatter_blanks_are_seldom_detected_and_the_limit_seldom_missed(options):
    """The scatter has a floor, as Rocke and Lorenzato found it for toluene."""

    def sd(x):
        return np.hypot(5.7, 0.1 * 1.5 * x)

    rng, x, chances = np.random.default_rng(0), np.repeat([10.0, 23, 116, 580, 3000], 4), []
    for _ in range(60):
        found = limits({"reference": x, "reading": rng.normal(12 + 1.5 * x, sd(x))}, **options)
        critical, least = found["critical_reading"], found["detection_limit"]
        missed = stats.norm.cdf(critical, 12 + 1.5 * least, sd(least))
        chances.append([stats.norm.sf(critical, 12, sd(0)), missed])
    error = 3 * np.std(chances, axis=0) / np.sqrt(len(chances))
    assert (np.mean(chances, axis=0) < 0.05 + error).all()


@pytest.mark.parametrize(
    ("name", "scatter"), [("toluene", "proportional"), ("toluene", "both"), ("cadmium", "both")]
)
def test_the_limit_is_no_less_than_the_lowest_standards_repeats_allow(shared, name, scatter):
    rows = pd.read_csv(shared / f"reference/laboratory/rl95_{name}.csv")
    cal = trueup.fit(rows, scatter=scatter)
    least = 2 * stats.norm.ppf(0.95) * rows["reading"][:4].std() / cal.params["b1"]
    assert least >= 12.9 or name == "cadmium"
    # Student's t and the curve's own error add less than a half.
    assert least < cal.diagnostics["detection_limit"]["detection_limit"] < 1.5 * least


def test_proportional_scatter_from_few_points_gives_no_limit():
    assert "blank" in limits(ROWS[1:6], scatter="proportional")["skipped"]


@pytest.mark.parametrize(
    ("options", "u"),
    [
        ({"u_common": 0.2}, 0.2),
        ({"component": "matrix=0.2,random"}, 0.2),
        ({"resolution": 1}, 0.5 / 12**0.5),
    ],
)
def test_every_part_of_the_budget_counts(options, u):
    found = limits(ROWS, u_reading=1e-6, **options)["detection_limit"]
    if "resolution" in options:  # the points are rounded too: the line's height at 0 has 5/12 of it
        u *= np.sqrt(1 + 5 / 12)
    assert found == pytest.approx(2 * stats.norm.ppf(0.95) * u, rel=1e-4)  # interpolated on a grid


def test_alpha_and_beta_are_options_that_leave_the_id_alone(workdir):
    arguments = "calibrate", save("c.csv", ROWS), "--alpha", 0.01
    (made,) = trueup_json(*arguments, "--beta", 0.5)["calibrations"]
    found, usual = made["diagnostics"]["detection_limit"], trueup.fit(ROWS)
    assert made["id"] == usual.id
    assert found["detection_limit"] == pytest.approx(found["decision_limit"])
    ratio = found["decision_limit"] / usual.diagnostics["detection_limit"]["decision_limit"]
    assert ratio == pytest.approx(stats.t.ppf(0.99, 6) / stats.t.ppf(0.95, 6))
    assert "keeps the detection limit" in trueup_json(*arguments)["notices"][0]


@pytest.mark.parametrize("wrong", [0, 0.95, "1%", np.nan])
def test_a_chance_that_cannot_be_meant_is_refused(wrong):
    with pytest.raises(trueup.InputError, match=r"beta is .*up to 0.5"):
        trueup.fit(ROWS, beta=wrong)
