import numpy as np
import pandas as pd
import pytest

import trueup
from trueup.methods import hemelrijk
from trueup.methods.points import Points
from trueup.models.polynomial import Polynomial

FAR = np.r_[0, np.linspace(35, 65, 11), 100]


def details(x, y, **options):
    points = Points(x, y, np.arange(len(x))).sorted()
    return hemelrijk.fit(points, Polynomial.over(1, x), **options).details


def holds(region, slope):
    return any(low <= slope <= high for low, high in region)


def test_thirteen_points_give_the_levels_of_the_papers_example():
    found = details(FAR, np.random.default_rng(0).normal(FAR))
    assert 1 - found["slope_level"] == pytest.approx(6 / 156)  # m = 1
    # k = 1. The paper prints 0.061, which its own equation 38 does not give.
    assert round(1 - found["joint_level"], 3) == 0.042


def test_the_line_passes_through_the_anchors_named():
    y = np.random.default_rng(1).normal(FAR, 0.3)
    campaign = pd.DataFrame({"reference": FAR, "reading": y})
    calibration = trueup.fit(campaign, method="hemelrijk", anchors=(62, 38))
    assert calibration.correct(y[[2, 10]])["corrected"].to_numpy() == pytest.approx([38, 62])
    assert "unbounded" in " ".join(calibration.fit.warnings)
    assert trueup.Calibration.from_json(calibration.to_json()).id == calibration.id


def test_the_region_is_the_slopes_whose_strip_holds_few_enough_points():
    rng, pieces = np.random.default_rng(2), []
    for _ in range(60):
        x, y = rng.normal(size=(2, 13))
        region = details(x, y, anchors=x[:2], level=0.8)["slope_region"]  # m = 4
        for slope in rng.standard_cauchy(40):
            z = y - slope * x
            inside = np.sum((z[:2].min() < z) & (z < z[:2].max()))
            assert holds(region, slope) == (inside <= 13 - 4 - 3)
        pieces.append(len(region))
    assert max(pieces) > 2


@pytest.mark.parametrize("tied", [False, True])
def test_the_regions_hold_their_levels_under_cauchy_errors(tied):
    rng, misses, runs = np.random.default_rng(3), [], 1000
    truth = np.repeat([0.0, 30, 60, 100], [2, 4, 4, 3]) if tied else FAR
    for _ in range(runs):
        x = truth + (0 if tied else rng.standard_cauchy(13))
        y = 2 - 1.1 * truth + rng.standard_cauchy(13)
        found = details(x, y, anchors=x[[0, -1]], test_line=(2, -1.1))
        slope, intercept = found["slope_region"], [found["intercept_interval"]]
        rejected = found["line_test"]["rejected"]
        misses.append([not holds(slope, -1.1), rejected])
        assert rejected or holds(intercept, 2)
    expected = [1 - found["slope_level"], 1 - found["joint_level"]]
    assert np.mean(misses, axis=0) == pytest.approx(expected, abs=3 * np.sqrt(0.05 * 0.95 / runs))


def test_the_intercepts_interval_spans_the_order_statistics_over_the_region():
    y = np.random.default_rng(4).normal(FAR)
    found = details(FAR, y)
    heights = np.sort(y - np.linspace(*found["slope_interval"], 200)[:, None] * FAR)
    assert found["intercept_interval"] == pytest.approx([heights[:, 1].min(), heights[:, -2].max()])


@pytest.mark.parametrize("line", [(0, 1.2), (8, 1)])
def test_a_wrong_slope_or_a_wrong_intercept_is_rejected(line):
    y = np.random.default_rng(5).normal(FAR)
    assert details(FAR, y, test_line=line)["line_test"]["rejected"]


def test_seven_points_are_the_fewest_for_95_percent():
    x = np.arange(7.0)
    y = np.random.default_rng(6).normal(x, 0.05)
    assert details(x, y)["slope_level"] == pytest.approx(1 - 2 / 42)
    with pytest.raises(trueup.FitError, match=r"at most 0\.9333"):
        details(x[:6], y[:6])


@pytest.mark.parametrize(
    ("anchors", "message"),
    [((0, 99), "nearest is 100"), ((0, 0), "different"), ("0,100", "two reference"), (3, "two")],
)
def test_anchors_that_name_no_two_points_are_refused(anchors, message):
    with pytest.raises(trueup.InputError, match=message):
        details(FAR, FAR, anchors=anchors)


def test_too_many_points_at_the_anchors_are_refused():
    x = np.repeat([0.0, 1.0], 1500)
    with pytest.raises(trueup.FitError, match="Too many points"):
        details(x, x)
