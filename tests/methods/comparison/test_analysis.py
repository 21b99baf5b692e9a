import numpy as np
import pytest

from tests.comparisons import PELLET_MEANS, PELLET_MOMENTS, pellets, wide
from tests.known import load
from trueup import FitError, compare
from trueup.methods.comparison import bias
from trueup.methods.comparison.analysis import Analysis
from trueup.methods.comparison.estimate import Moments


def printed(values, decimals):
    return pytest.approx(values, abs=0.5 * 10.0**-decimals)


def test_the_fuel_pellets_give_the_figures_recomputed_from_the_paper():
    result = compare(pellets(), "A", ratio=1)
    lines, tests = result.estimates, result.joint_tests["statistic"]
    assert list(lines.loc["corrected-score", "alpha"]) == printed([-0.219626, -0.797690], 6)
    assert list(lines.loc["corrected-score", "beta"]) == printed([1.043808, 1.190287], 6)
    assert list(lines.loc["ml", "beta"]) == printed([0.92156, 1.21190], 5)
    assert list(lines.loc["moments", "beta"]) == printed([0.88558, 1.00986], 5)
    assert list(result.errors["variance"]) == printed([0.0108675] * 3, 7)
    assert [tests["wald"], tests["score"]] == printed([10.455, 10.663], 3)
    assert [tests["wald_with_means"], tests["score_with_means"]] == printed([9.897, 10.483], 3)
    assert result.biased
    moments = Moments(43, PELLET_MEANS, PELLET_MOMENTS)
    assert bias.null_variance(moments, np.ones(3)) == printed(0.0111825, 7)


@pytest.mark.parametrize("name", ["barnett_vital_capacity", "pm25_five_samplers"])
def test_free_variances_match_an_independent_factor_analysis(shared, name):
    table, known = load(shared, f"comparative/{name}")
    result = compare(table, table.columns.drop("patient", errors="ignore")[0], ratio="free")
    ml, summary = known["expected"]["ml"], result.summary()
    for column in ("alpha", "beta"):
        assert list(result.estimates.loc["ml", column]) == pytest.approx(ml[column][1:], rel=1e-5)
    assert list(result.errors["variance"]) == pytest.approx(ml["error_variance"], rel=1e-5)
    assert summary["true_variance"] == pytest.approx(ml["true_variance"], rel=1e-5)
    assert summary["model_test"]["statistic"] == pytest.approx(known["checked"]["lr_chisq"])
    assert "do not fit the model" in result.warnings[0]


@pytest.mark.parametrize("size", [1, 1e-4])
def test_free_variances_recover_the_model_and_the_most_precise_instrument(size):
    sds = size * np.array([1, 2, 0.5, 3])
    result = compare(wide(sds=sds), ratio="free")
    assert list(result.errors["variance"]) == pytest.approx(sds**2, rel=1e-3)
    assert list(result.estimates["beta"]) == pytest.approx([1.19, 1, 1] * 2)
    assert result.summary()["most_precise"] == "C"


@pytest.mark.parametrize("ratio", [0.25, 1, 9])
def test_one_instrument_gives_demings_line(ratio):
    table = pellets()[["A", "C"]]
    (sxx, sxy), (_, syy) = np.cov(table.T)
    zeta = (syy - ratio * sxx) / (2 * sxy)
    lines = compare(table, "A", ratio=ratio).estimates
    assert list(lines["beta"]) == pytest.approx([zeta + np.sqrt(zeta**2 + ratio)] * 3, rel=1e-12)


@pytest.mark.parametrize(("free", "runs"), [(False, 600), (True, 150)])
def test_standard_errors_and_tests_hold_in_simulation(free, runs):
    rng, sds = np.random.default_rng(1), np.array([1, 1.5, 0.7, 1.2])
    z, statistics = [], []
    for _ in range(runs):
        values = rng.normal(rng.normal(10, 3, (200, 1)), sds)
        analysis = Analysis(values, "ABCD", None if free else sds**2)
        fits = analysis.estimates.values()
        z.append([np.r_[(f.beta - 1) / f.beta_se, f.alpha / f.alpha_se] for f in fits])
        tests = [*analysis.tests().items(), *analysis.tests(1).items()]
        statistics.append([t.statistic / t.dof for name, t in tests if name != "f"])
    # Four standard errors of a standard deviation, and of the mean of χ²/2 on two degrees.
    assert np.std(z, axis=0) == pytest.approx(1, abs=4 / np.sqrt(2 * runs))
    assert np.mean(statistics, axis=0) == pytest.approx(1, abs=4 / np.sqrt(runs))


@pytest.mark.parametrize("gain", [1 + 2**0.5, 3, 1000, -1])
def test_a_gross_bias_is_rejected_where_the_papers_formulas_break_down(gain):
    table = wide(offsets=[50 - 50 * gain], gains=[gain], sds=[1, 1])
    assert (compare(table, ratio=1).joint_tests["p_value"] < 1e-6).all()


def test_verdicts_tell_gain_from_offset_from_no_bias():
    verdicts = compare(wide(), ratio=1).verdicts
    assert not compare(wide(), reading="C", ratio=1).biased
    assert verdicts["B"].startswith("B reads 19% high")
    assert verdicts["C"].startswith("C shows no clear bias")
    assert verdicts["D"].startswith("D reads 3 high")


def test_columns_with_nothing_to_estimate_are_refused_by_name():
    with pytest.raises(FitError, match=r"exactly.*: B, D"):
        compare(wide().assign(D=lambda t: 2 * t["B"]))
    with pytest.raises(FitError, match="D has the same value"):
        compare(wide().assign(D=1.0))
    with pytest.raises(FitError, match="Too few points"):
        compare(wide()[:4])
