"""Sound campaigns are left alone, and each planted defect draws its own warning."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import trueup
from benchmarks.false_alarms import DEFECTS, LAYOUTS, campaign, fitted, rates
from trueup.cli.fitted import _show_calibration
from trueup.diagnostics import diagnose
from trueup.jobs.decisions import describe
from trueup.store import Published

REMEDIES = {
    "lack_of_fit": "--model",
    "outliers": "--exclude",
    "leverage": "--exclude 100",
    "unequal_scatter": "--scatter both",
    "autocorrelation": "--autocorrelated",
    "series_effects": "--method series",
    "hysteresis": "settle",
}


def planted(defect, n=100):
    return campaign(np.random.default_rng(0), n, DEFECTS[defect], defect)


def checked(points, method="least-squares", **options):
    return diagnose(points, fitted(points, method, **options), method)


def test_at_most_one_sound_campaign_in_ten_draws_a_warning():
    counts = [rates(n, layout, "", 15)["any"] for n in (6, 30, 200) for layout in LAYOUTS]
    assert sum(counts) <= 0.1 * 15 * len(counts)


@pytest.mark.parametrize("defect", DEFECTS)
def test_a_defect_draws_its_own_warning_and_seldom_another(defect):
    counts = rates(100, DEFECTS[defect], defect, 12)
    assert counts[defect] >= 10
    assert counts["other"] <= 2
    assert any(REMEDIES[defect] in warning for warning in checked(planted(defect))[1])


@pytest.mark.parametrize(
    ("defect", "options"),
    [
        ("unequal_scatter", {"scatter": "both"}),
        ("autocorrelation", {"autocorrelated": True}),
        ("series_effects", {"method": "series"}),
        ("lack_of_fit", {"model": "poly:2"}),
    ],
)
def test_following_the_advice_ends_the_warning(defect, options):
    assert checked(planted(defect))[0][defect]["warned"]
    assert not checked(planted(defect), **options)[0][defect]["warned"]


def test_outliers_that_hide_each_other_are_named_by_row():
    points = campaign(np.random.default_rng(0), 30, "plain")
    points = replace(points, y=points.y + 15 * np.isin(points.row, [4, 17, 25]))
    report, warnings = checked(points)
    assert report["outliers"]["rows"] == [4, 17, 25]
    assert "--exclude 4,17,25" in warnings[0]


def test_a_bend_that_the_method_reports_is_not_reported_twice():
    points = planted("lack_of_fit")
    fit = fitted(points, "theil", ratio=100.0)
    report, warnings = diagnose(points, fit, "theil")
    assert any("bend" in warning for warning in fit.warnings)
    assert report["lack_of_fit"]["warned"]
    assert not any("does not follow" in warning for warning in warnings)


def test_hysteresis_is_found_from_row_order_with_its_size():
    report = checked(replace(planted("hysteresis"), time=None))[0]["hysteresis"]
    assert report["warned"]
    assert report["rising_minus_falling"] == pytest.approx(-4, abs=0.6)  # three standard errors


def test_daily_shifts_are_found_without_a_series_column():
    points = planted("series_effects")
    time = points.series.astype(float) * 86_400 + points.row
    assert "--series day" in checked(replace(points, series=None, time=time))[1][0]


def test_points_exactly_on_the_curve_draw_no_finding():
    points = planted("outliers")
    report, warnings = checked(replace(points, y=0.1 + 0.3 * points.x))
    assert "exactly" in report["outliers"]["skipped"]
    assert warnings == ()


def test_shuffling_a_sound_campaign_changes_no_figure():
    points = campaign(np.random.default_rng(0), 30, "plain")
    shuffled = replace(points, row=np.random.default_rng(1).permutation(points.row))
    assert checked(shuffled) == checked(points)


def test_a_group_names_the_quantity_and_row_of_an_outlier():
    rng = np.random.default_rng(0)
    truth = rng.uniform(10, 30, (40, 2))
    values = np.hstack([truth, truth @ [[1, 0.2], [0.3, 1]]]) + rng.normal(0, 0.1, (40, 4))
    values[6, 1] += 3
    table = pd.DataFrame(values, columns=["reference_a", "reference_b", "reading_a", "reading_b"])
    errors = (0.01 * np.eye(2)).tolist()
    group = trueup.fit(table, "multivariate", cov_reference=errors, cov_reading=errors)
    checks = group.diagnostics["quantities"]
    assert [checks[name]["outliers"]["rows"] for name in "ab"] == [[], [7]]
    assert any("reference_b (rows 7;" in warning for warning in group.warnings)


def test_the_command_shows_which_checks_passed_and_which_warn(capsys):
    points = planted("outliers")
    calibration = trueup.fit({"reference": points.x, "reading": points.y})
    _show_calibration(describe(Published(calibration, new=True), dry_run=True))
    shown = capsys.readouterr().out
    assert "checks that warn: outliers\n" in shown
    assert "checks passed: lack of fit" in shown
