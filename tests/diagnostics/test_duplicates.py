import numpy as np
import pandas as pd
import pytest
from scipy import stats

import trueup


def duplicates(errors, u_reference=0.5):
    series = np.repeat(np.arange(len(errors) // 2), 2)
    truth = np.random.default_rng(1).uniform(0, 100, len(series))[series]
    reference = np.random.default_rng(2).normal(truth, u_reference)
    return pd.DataFrame({"reference": reference, "reading": 1.1 * truth + errors, "series": series})


NORMAL = np.random.default_rng(0).normal(size=120)


@pytest.mark.parametrize("method", ["hemelrijk", "deming"])
def test_duplicates_give_the_errors_of_both_axes(method):
    rows = duplicates(NORMAL)
    cal = trueup.fit(rows, method, **({"replicates": True} if method == "deming" else {"ratio": 4}))
    found = cal.diagnostics["normality"]
    assert (found["by"], found["groups"], found["warned"]) == ("series", 60, False)
    for name in ("reading", "reference"):
        assert found[f"{name}_sd"] == pytest.approx(
            rows.groupby("series")[name].var().mean() ** 0.5
        )
    assert not cal.diagnostics["series_effects"]["warned"]


def test_errors_that_are_not_normal_draw_a_warning_in_any_order_and_unit():
    rows = duplicates(np.tile([-1, 1], 60) * (1 + NORMAL / 10), 0).drop(columns="series")
    rows = rows.sample(frac=1, random_state=0)
    cal, other = trueup.fit(rows), trueup.fit(rows[::-1] * 1000)
    assert cal.diagnostics["normality"]["by"] == "reference"
    assert any("Repeats of the reading do not scatter as normal" in w for w in cal.warnings)
    assert cal.diagnostics["normality"]["p_value"] == other.diagnostics["normality"]["p_value"]


def test_many_repeats_of_one_level_give_about_shapiro_and_wilks_p_value():
    errors = np.random.default_rng(5).gamma(12, size=100)
    x = np.r_[0, np.full(100, 50), 100]
    found = trueup.fit({"reference": x, "reading": x + np.r_[12, errors, 12]}).diagnostics
    # Shapiro and Francia's statistic is a close relative, not the same one.
    assert 0.4 < found["normality"]["p_value"] / stats.shapiro(errors).pvalue < 2.5


@pytest.mark.parametrize("step", [0.1, 1.0])
def test_rounding_does_not_pass_for_another_law(step):
    x = np.repeat(np.arange(20.0) * 5.03, 50)
    reading = step * np.round(np.random.default_rng(3).normal(x) / step)
    assert (
        trueup.fit({"reference": x, "reading": reading}).diagnostics["normality"]["p_value"] > 0.02
    )


def test_days_are_not_taken_for_duplicates():
    rows = duplicates(NORMAL).assign(series=np.arange(120) % 6)
    assert "repeated rows" in trueup.fit(rows, "wald").diagnostics["normality"]["skipped"]
