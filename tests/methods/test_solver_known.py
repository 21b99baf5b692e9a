"""Nonlinear fits against certified and published results."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import trueup
from tests.known import load
from trueup.correction.budget import coverage_factor
from trueup.correction.curve import invert_band
from trueup.fitting.specification import specify
from trueup.methods.points import Points
from trueup.methods.solver import solve

NIST = [
    *("bennett5", "boxbod", "chwirut1", "chwirut2", "danwood", "eckerle4", "enso", "gauss1"),
    *("gauss2", "gauss3", "hahn1", "kirby2", "lanczos1", "lanczos2", "lanczos3", "mgh09", "mgh10"),
    *("mgh17", "misra1a", "misra1b", "misra1c", "misra1d", "rat42", "rat43", "roszman1", "thurber"),
]
# Eight digits. ENSO, the worst, keeps 8.7 with other BLAS kernels and other orders of the rows.
CERTIFIED = 1e-8


def nist(shared, name, start, shuffle=None):
    rows, known = load(shared, f"nist/{name}")
    x, y = rows.to_numpy(float).T
    points = Points(x, y, np.arange(1, len(x) + 1)).sorted()
    if shuffle is not None:
        points = points.take(np.random.default_rng(shuffle).permutation(len(x)))
    start = dict(zip(known["param_names"], known.get(start, start or ()), strict=False))
    model = specify(known["formula"], points, {}, start=start)
    found = solve(points, model, np.ones(len(x)), {})
    order = [model.names.index(name) for name in known["param_names"]]
    errors = np.sqrt(found.chi_squared / found.dof) * np.linalg.norm(found.root, axis=1)
    return found.beta[order], errors[order], known


@pytest.mark.parametrize("start", ["start1", "start2"])
@pytest.mark.parametrize("name", NIST)
def test_nist_certified_values_from_both_starts(shared, name, start):
    params, errors, known = nist(shared, name, start)
    assert_allclose(params, known["params"], rtol=CERTIFIED)
    # Lanczos1's residuals are 1e-13 on values near 1, so doubles hold three digits of them.
    assert_allclose(errors, known["std_errors"], rtol=2e-3 if name == "lanczos1" else 1e-4)


@pytest.mark.parametrize("name", ["boxbod", "eckerle4", "mgh09", "mgh10", "rat43"])
def test_hard_nist_sets_need_no_start(shared, name):
    params, _, known = nist(shared, name, None)
    assert_allclose(params, known["params"], rtol=CERTIFIED)


def test_a_start_in_a_false_minimum_is_overruled(shared):
    params, _, known = nist(shared, "eckerle4", (1.0, 0.5, 410.0))
    assert_allclose(params, known["params"], rtol=CERTIFIED)


@pytest.mark.parametrize("shuffle", range(4))
@pytest.mark.parametrize(("name", "start"), [("mgh17", "start1"), ("eckerle4", None)])
def test_rounding_does_not_choose_between_mirror_images(shared, name, start, shuffle):
    params, _, known = nist(shared, name, start, shuffle)
    assert_allclose(params, known["params"], rtol=CERTIFIED)


def test_the_start_chooses_between_mirror_images(shared):
    params, _, known = nist(shared, "eckerle4", (-1.0, -0.5, 410.0))
    assert_allclose(params * [-1, -1, 1], known["params"], rtol=CERTIFIED)
    params, _, known = nist(shared, "mgh17", (50.0, -100.0, 150.0, 2.0, 1.0))
    assert_allclose(params[[0, 2, 1, 4, 3]], known["params"], rtol=CERTIFIED)


@pytest.mark.parametrize(
    ("name", "model"),
    [
        ("arsenic", "line"),
        ("crystal", "line"),
        ("nasturtium", "t1/(1 + exp(t2 + t3*log(x)))"),
        ("nasturtium", "logistic4"),
    ],
)
def test_published_inversions(shared, name, model):
    rows, known = load(shared, f"method/{name}")
    given, want = known["expected"], known["checked"]
    options = {"fixed": {"d": 0}} if model == "logistic4" else {}
    cal = trueup.fit(rows.set_axis(["reference", "reading"], axis=1), model=model, **options)
    readings = given.get("y0") or [given["mean_response"]]
    repeats = len(readings) if "y0" in given else 10**12  # a mean response has no scatter
    feed = pd.DataFrame({"reading": [np.mean(readings)], "n_readings": repeats})
    out = cal.correct(feed, level=given["level"]).iloc[0]
    found = [out["corrected"], out["variance"] ** 0.5, cal.sigma, cal.dof]
    assert_allclose(found, [want[key] for key in ("estimate", "se", "sigma", "df")], rtol=1e-6)
    kind = "inversion" if "weak_slope" in out["reasons"] else "wald"
    assert_allclose([out["lower"], out["upper"]], want[kind], rtol=1e-6)
    x, y = np.array([out["corrected"]]), feed["reading"].to_numpy(float)
    t = np.full(1, coverage_factor(cal.dof, given["level"]))
    band = invert_band(cal.fit, x, y, {}, np.full(1, cal.sigma**2 / repeats), t, 1.0)
    assert_allclose(np.ravel(band), want["inversion"], rtol=1e-6)


@pytest.mark.parametrize("name", ["power", "exponential"])
def test_iso_6143_curves_by_name_through_york(shared, name):
    rows, known = load(shared, "metrology/iso6143_example3")
    rows = rows.set_axis(["reference", "u_reference", "reading", "u_reading"], axis=1)
    cal, want = trueup.fit(rows, "york", name, "inverse"), known["software_values"][name]
    out = cal.correct(pd.DataFrame(known["unknowns"]).set_axis(["reading", "u_reading"], axis=1))
    shift = [0, 0, int(name == "power")]  # the standard writes the exponent as 1 + b2
    assert_allclose(cal.params - shift, want["params"], rtol=1e-6, atol=5e-9)  # 8 decimals given
    assert_allclose(cal.std_errors, want["std_errors"], rtol=1e-6)
    assert_allclose([out["corrected"], out["variance"] ** 0.5], [want["x"], want["u_x"]], rtol=1e-6)
