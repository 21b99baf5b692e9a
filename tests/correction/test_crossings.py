"""Where two features meet, each must keep its promise."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import trueup
from tests.campaigns import campaign_for
from trueup import Calibration
from trueup.correction.budget import total
from trueup.correction.covariance import combine
from trueup.correction.drift import as_found, with_drift
from trueup.correction.units import conversion

START, DAY = pd.Timestamp("2026-01-01", tz="UTC"), pd.Timedelta(days=1)
ROWS = campaign_for("least-squares")[0].assign(timestamp=START)
HOURLY = ROWS.assign(n_averaged=60, sd_averaged=2.0, seconds_averaged=3600.0)


def later(rows, days, offset=0.0):
    return rows.assign(timestamp=START + days * DAY, reading=rows["reading"] + offset)


def feed(days, **columns):
    times = START + pd.to_timedelta(days, unit="D")
    return pd.DataFrame({"timestamp": times, "reading": 50.0, **columns})


@pytest.mark.parametrize(
    ("stated", "wanted", "gain"),
    [
        ("rpm", "Hz", None),  # pint makes 60 rpm 6.28 Hz
        ("rps", "Hz", None),
        ("rpm", "min-1", None),
        ("lx", "cd/m2", None),
        ("%RH", "ppmv", None),
        ("%RH", "%", 1),
        ("rpm", "rad/s", 2 * np.pi / 60),
        ("kHz", "Hz", 1000),
    ],
)
def test_units_that_only_share_a_dimension_do_not_convert(stated, wanted, gain):
    assert conversion(stated, wanted) == (gain and pytest.approx((gain, 0)))


def test_as_found_allows_for_a_change_of_either_unit():
    old, rows = trueup.fit(ROWS.assign(unit="mV"), reference_unit="degC"), later(ROWS, 30, 2.2)
    want = as_found(old, trueup.fit(rows))
    rows = rows.assign(reading=rows["reading"] / 1000, reference=rows["reference"] * 1.8 + 32)
    found = as_found(old, trueup.fit(rows.assign(unit="V"), reference_unit="degF"))
    assert found["error"] == pytest.approx(1.8 * want["error"])
    assert found["in_uncertainties"] == pytest.approx(want["in_uncertainties"])
    assert not as_found(old, trueup.fit(rows.assign(unit="mA")))
    assert not as_found(old, trueup.fit(rows, reference_unit="kPa"))


def test_a_multivariate_calibration_is_not_judged_on_readings_that_it_never_had():
    rows, options = campaign_for("multivariate")
    (old,) = trueup.fit(rows, "multivariate", **options).members
    renamed = rows.rename(columns={"reading_a": "reading_b"})
    assert as_found(old, old)["error"] == 0
    assert not as_found(old, trueup.fit(ROWS))
    assert not as_found(old, trueup.fit(renamed, "multivariate", **options).members[0])


def test_a_reading_with_no_value_has_no_covariance():
    cal = trueup.fit(ROWS.assign(unit="mV", instrument_id="a"))
    rows = feed([1, 1, 1], unit=["mV", "Pa", "mV"], instrument_id=["a", "a", "b"])
    matrix = cal.covariance_of(rows).to_numpy()
    np.testing.assert_allclose(np.diag(matrix), cal.correct(rows)["variance"])
    assert np.isfinite(matrix).sum() == 1


def test_a_mean_of_noisier_readings_than_the_campaigns_has_their_noise():
    cal = trueup.fit(HOURLY)
    out = cal.correct(feed([1, 1], n_readings=60, u_reading=[2.0, 20.0]))
    gained = np.diff(out["variance_random"]) * cal.params["b1"] ** 2
    assert gained == pytest.approx((20**2 - 2**2) / 60)


def test_the_noise_of_a_finer_feed_averages_out_under_an_interpolation_too():
    first, rows = trueup.fit(HOURLY), feed(np.linspace(1, 1.04, 60))
    found = [
        combine(
            [cal.errors(np.arange(60), cal.readings(rows, True))], np.zeros(60, int), np.ones(60)
        )
        for cal in (first, Calibration.between(first, trueup.fit(later(HOURLY, 30))))
    ]
    assert total(found[1], True) == pytest.approx(total(found[0], True))


def test_an_interpolation_goes_on_drifting_beyond_its_two_campaigns():
    first = trueup.fit(ROWS, drift="0.5 per 30d", valid_from=START - 60 * DAY)
    second = trueup.fit(later(ROWS, 30, 1), drift="0.5 per 30d", valid_from=START + 90 * DAY)
    between = Calibration.between(first, second)
    for parent, rows in ((first, feed([-50, -20])), (second, feed([50, 80]))):
        np.testing.assert_allclose(
            between.correct(rows)["variance"], parent.correct(rows)["variance"]
        )
        np.testing.assert_allclose(between.covariance_of(rows), parent.covariance_of(rows))


def test_a_calibration_keeps_its_drift_in_a_store_that_lacks_its_past():
    made = []
    for day, offset in ((0, 0), (10, 6), (40, -4)):
        made.append(with_drift(trueup.fit(later(ROWS, day, offset)), made))
    assert made[-1].drift is not None
    assert with_drift(made[-1], []).id == made[-1].id
    assert with_drift(replace(made[-1], period=(START, START)), []).drift is None


def test_a_weight_does_not_remove_model_error_that_no_campaign_weight_explained():
    rows = feed([1, 1, 1], weight=[0.25, 1, 100])
    cal = trueup.fit(ROWS, direction="inverse")
    assert list(cal.correct(rows)["variance_random"] / cal.sigma**2) == pytest.approx([4, 1, 1])
    cal = trueup.fit(ROWS.assign(weight=np.geomspace(0.25, 100, 30)), direction="inverse")
    unit = cal.sigma**2 * (1 - cal.fit.pull)
    assert list(cal.correct(rows)["variance_random"] / unit) == pytest.approx([4, 1, 0.01])


def test_inverse_with_a_covariate_units_and_repeats_equals_the_formula():
    t = 20 + 10 * np.sin(np.arange(30))
    rows = ROWS.assign(t=t, reading=ROWS["reading"] * (1 + t / 100), unit="mV")
    cal = trueup.fit(rows, model="a + b*x + c*x*t", direction="inverse", u_reading=0.1)
    row = feed([1], reading=0.06, unit="V", u_reading=0.002, n_readings=4, t=25.0)
    out, g = cal.correct(row).iloc[0], np.array([1, 60, 60 * 25])
    slope = cal.params["b"] + 25 * cal.params["c"]
    assert out["corrected"] == pytest.approx(g @ cal.params)
    assert out["variance_systematic"] == pytest.approx(g @ cal.covariance.to_numpy() @ g)
    assert out["variance_random"] == pytest.approx(
        cal.fit.scatter.unexplained + (slope * 2) ** 2 / 4
    )
