from fractions import Fraction
from itertools import combinations
from statistics import median

import numpy as np
import pytest

import trueup
from tests.known import load


def bablok(x, y, **options):
    return trueup.fit({"reference": x, "reading": y}, "passing-bablok", **options)


def cloud(n=40, slope=1.2):
    rng = np.random.default_rng(n)
    true = rng.uniform(1, 30, n)
    return rng.normal(true, 1), rng.normal(1 + slope * true, 1)


def test_creatinine_gives_the_published_lines(shared):
    table, known = load(shared, "method/creatinine")
    serum, plasma = table.dropna().to_numpy().T
    cal = bablok(serum, plasma)
    details = cal.fit.details
    found = [*cal.params, *details["intercept_interval"], *details["slope_interval"]]
    # The published figures depend on conventions for ties from the fourth decimal on.
    for source, tolerance in (("expected", 2e-4), ("checked", 1e-8)):
        figures = known[source]["passing_bablok"]
        expected = figures["coef"] + figures["intercept_ci"] + figures["slope_ci"]
        assert found == pytest.approx(expected, abs=tolerance)
    assert details["pairs"] == known["checked"]["passing_bablok"]["slopes_used"]
    expected = known["expected"]["equivariant_passing_bablok_serum_on_plasma"]["coef"]
    assert list(bablok(plasma, serum, equivariant=True).params) == pytest.approx(expected, 1e-12)


@pytest.mark.parametrize("n", [30, 330])
def test_decimal_data_give_the_shifted_median_of_exact_arithmetic(n):
    x, y = (np.round(3 * values).astype(int) for values in cloud(n))
    pairs = combinations(zip(x.tolist(), y.tolist(), strict=True), 2)
    steps = [(c - a, d - b) for (a, b), (c, d) in pairs if c - a != b - d]
    slopes = sorted(float(Fraction(dy, dx)) if dx else dy * np.inf for dx, dy in steps)
    shift = sum(slope < -1 for slope in slopes)
    cal = bablok(x / 10, y / 10)
    assert cal.fit.details["pairs"] == len(slopes)
    assert cal.params["b1"] == pytest.approx(median(slopes[2 * shift :]), rel=1e-12)


@pytest.mark.parametrize("equivariant", [False, True])
def test_a_falling_line_is_the_mirror_image_of_a_rising_one(equivariant):
    x, y = cloud()
    up, down = (bablok(x, sign * y, equivariant=equivariant) for sign in (1, -1))
    assert list(down.params) == pytest.approx(list(-up.params))
    for name in ("slope_interval", "intercept_interval"):
        assert down.fit.details[name] == pytest.approx([-v for v in up.fit.details[name][::-1]])


def test_the_equivariant_slope_follows_a_change_of_units_or_axes():
    x, y = cloud()
    slope = bablok(x, y, equivariant=True).params["b1"]
    assert bablok(x, 1000 * y, equivariant=True).params["b1"] == pytest.approx(1000 * slope)
    assert bablok(y, x, equivariant=True).params["b1"] == pytest.approx(1 / slope)


@pytest.mark.parametrize("equivariant", [False, True])
def test_the_line_test_keeps_the_true_line_and_rejects_y_equals_x(equivariant):
    for line, rejected in (((1, 1.2), False), (None, True)):
        cal = bablok(*cloud(), equivariant=equivariant, test_line=line)
        assert cal.fit.details["line_test"]["rejected"] is rejected


def test_the_intercept_interval_does_not_vanish_on_centred_data():
    x, y = cloud()
    low, high = bablok(x - x.mean(), y).fit.details["intercept_interval"]
    assert high - low > 2 * 1.96 * np.hypot(1, 1.2) / np.sqrt(len(x))


def test_repeated_standards_are_warned_of_and_two_levels_refused():
    x = np.repeat([0.0, 10, 20, 30], 6)
    y = np.random.default_rng(0).normal(x, 0.2)
    assert any("too steep" in note for note in bablok(x, y).fit.warnings)
    for equivariant in (False, True):
        with pytest.raises(trueup.FitError, match="no upper limit"):
            bablok(x[:12], y[:12], equivariant=equivariant)


def test_a_ratio_that_biases_the_slope_is_warned_of():
    x, y = cloud(2000, slope=1)
    for ratio, warned in ((1, False), (100, True)):
        notes = bablok(x, y, ratio=ratio).fit.warnings
        assert any("equally precise" in note for note in notes) is warned


def test_too_few_points_for_the_level_are_refused():
    with pytest.raises(trueup.FitError, match="Too few points for a 95% interval"):
        bablok(*cloud(4))


def test_noise_is_refused_although_its_absolute_slopes_have_a_median():
    noise = np.random.default_rng(0).normal(size=(2, 40))
    with pytest.raises(trueup.FitError, match="does not follow the reference"):
        bablok(*noise, equivariant=True)
