"""The test of a given line, and the joint region of intercept and slope."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import trueup
from tests.campaigns import campaign_for
from trueup import InputError
from trueup.reports.line import outlines

GIVEN = 2.3, 1.094


@pytest.mark.parametrize("kind", ["plain", "weight", "u_reading", "inverse"])
def test_least_squares_agrees_with_statsmodels(kind):
    import statsmodels.api as sm

    rows, sd = campaign_for("least-squares")[0], np.linspace(0.3, 0.6, 30)
    x, y, given, direction = rows["reference"], rows["reading"], GIVEN, "classical"
    if kind == "inverse":
        x, y, given, direction = y, x, (-2.0, 0.912), kind
    columns = {"weight": {"weight": sd**-2}, "u_reading": {"u_reading": sd}}.get(kind, {})
    model = sm.WLS(y.to_numpy(), sm.add_constant(x.to_numpy()), sd**-2 if columns else 1.0)
    theirs = model.fit(cov_type="fixed scale" if kind == "u_reading" else "nonrobust")
    ours = trueup.fit(rows.assign(**columns), direction=direction, test_line=given, level=0.9)
    test = theirs.wald_test((np.eye(2), given), use_f=kind != "u_reading", scalar=True)
    assert_allclose(ours.details["line_test"]["p_value"], test.pvalue, rtol=1e-7)
    intervals = [ours.details[f"{name}_interval"] for name in ("intercept", "slope")]
    assert_allclose(intervals, theirs.conf_int(0.1), rtol=1e-8)


def test_yorks_test_is_chi_squared_on_its_covariance():
    cal = trueup.fit(campaign_for("york")[0], "york", test_line=GIVEN)
    gap = cal.params.to_numpy() - GIVEN
    p = stats.chi2.sf(gap @ np.linalg.solve(cal.covariance, gap), 2)
    assert_allclose(cal.details["line_test"]["p_value"], p, rtol=1e-7)


@pytest.mark.parametrize("method", ["least-squares", "york", "deming"])
def test_the_ellipse_passes_through_the_lines_that_are_just_rejected(method):
    rows, options = campaign_for(method)
    details = trueup.fit(rows, method, level=0.9, **options).details
    (part,) = outlines(details)
    for slope, intercept in [part[0, :2], part[20, :2], part[70, ::2]]:
        edge = trueup.fit(rows, method, test_line=(intercept, slope), **options)
        assert_allclose(edge.details["line_test"]["p_value"], 0.1, rtol=1e-7)
    reach = [part[:, 1].min(), part[:, 2].max()]  # of a polygon with a corner every 2°
    assert_allclose(details["joint_region"]["intercepts"], reach, rtol=1e-4)


def test_the_form_of_the_line_and_its_distance_from_zero_change_no_test():
    rows = campaign_for("least-squares")[0]
    far = rows.assign(reference=rows["reference"] + 1e7)
    fits = [
        trueup.fit(rows, model="a + b*x", test_line=GIVEN),
        trueup.fit(rows, deviations=True, test_line=GIVEN),
        trueup.fit(far, test_line=(GIVEN[0] - 1e7 * GIVEN[1], GIVEN[1])),
    ]
    expected = trueup.fit(rows, test_line=GIVEN).details["line_test"]["p_value"]
    assert_allclose([cal.details["line_test"]["p_value"] for cal in fits], expected, rtol=1e-5)


def test_an_exact_line_passes_its_own_test_and_no_other():
    rows = {"reference": [0.1, 0.2, 0.7, 1.3], "reading": [0.1, 0.2, 0.7, 1.3]}
    assert not trueup.fit(rows).details["line_test"]["rejected"]
    assert trueup.fit(rows, test_line=(1e-9, 1)).details["line_test"]["rejected"]


@pytest.mark.parametrize("method", ["least-squares", "york"])
def test_a_test_changes_no_id(method):
    rows = campaign_for(method)[0]
    assert trueup.fit(rows, method, test_line=GIVEN, level=0.9).id == trueup.fit(rows, method).id


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"model": "poly:2"}, "poly:2"),
        ({"fixed": {"b0": 2}}, "b0 is held"),
        ({"bounds": {"b1": (0, 1.09)}}, "b1 is held or bounded"),
    ],
)
def test_only_a_free_line_is_tested(options, cause):
    rows = campaign_for("least-squares")[0]
    assert "line_test" not in trueup.fit(rows, **options).details
    with pytest.raises(InputError, match=cause):
        trueup.fit(rows, test_line=GIVEN, **options)


def test_auto_takes_demings_line_for_a_test_alone():
    assert trueup.fit(campaign_for("deming")[0], "auto", test_line=GIVEN).method == "deming"


@pytest.mark.parametrize("seed", range(4))
def test_hemelrijks_region_is_the_papers_construction(seed):
    """Figure 1 has n = 13, m = 1 and k = 1. Each line is judged by counting points, as in §8."""
    rng = np.random.default_rng(seed)
    x = np.r_[-10, np.sort(rng.uniform(-4, 4, 11)), 10]
    y = rng.normal(x)
    rows = pd.DataFrame({"reference": x, "reading": y})
    details = trueup.fit(rows, "hemelrijk", level=0.955).details
    region = details["joint_region"]
    assert_allclose(region["level"], (1 - 6 / 156) * (1 - 14 / 4096))  # equations 35, 37 and 38
    lines, verdicts = rng.uniform([-2, 0.7], [2, 1.3], (1000, 2)), []
    for a, b in lines:
        z = y - a - b * x
        in_strip = np.sum((z > z[[0, -1]].min()) & (z < z[[0, -1]].max()))
        verdicts.append(in_strip <= 13 - 1 - 3 and 1 < np.sum(z > 0) < 12)
        assert verdicts[-1] == any(
            np.interp(b, *part.T[:2], np.inf, np.inf) <= a <= np.interp(b, *part.T[::2])
            for part in outlines(details)
        )
    assert 50 < sum(verdicts) < 950
