"""What every method owes its users. A new entry in METHODS is tested here with no change."""

from functools import cache

import numpy as np
import pandas as pd
import pytest

import trueup
from tests.campaigns import campaign_for, feed_for
from trueup.correction.readings import NUMBERS
from trueup.methods import METHODS

READINGS = np.linspace(15, 110, 40)

pytestmark = pytest.mark.parametrize("method", METHODS)


@cache  # a calibration is immutable
def fitted(method, **change):
    campaign, options = campaign_for(method, **change)
    return trueup.fit(campaign, method, **options)


def test_it_recovers_the_truth_with_both_variance_parts(method):
    truth = np.array([25.0, 50, 80])
    out = fitted(method).correct(feed_for(method, 2 + 1.1 * truth))
    assert ((out["lower"] < truth) & (truth < out["upper"])).all()
    assert (out["upper"] - out["lower"] < 6).all()
    assert (out[["variance_random", "variance_systematic"]] > 0).all(axis=None)
    np.testing.assert_allclose(out["variance"], out["variance_random"] + out["variance_systematic"])


def test_the_order_of_rows_does_not_matter(method):
    campaign, options = campaign_for(method)
    shuffled = campaign.sample(frac=1, random_state=1)
    assert trueup.fit(shuffled, method, **options).id == fitted(method).id


def test_json_keeps_every_bit(method):
    cal, feed = fitted(method), feed_for(method, READINGS)
    again = trueup.Calibration.from_json(cal.to_json())
    assert (again.id, again.summary()) == (cal.id, cal.summary())
    pd.testing.assert_frame_equal(again.correct(feed), cal.correct(feed), check_exact=True)


def test_one_row_alone_equals_the_row_among_many(method):
    cal, feed = fitted(method), feed_for(method, READINGS)
    batch = cal.correct(feed)[list(NUMBERS)]
    for row in (0, 17, 39):
        alone = cal.correct(feed[row : row + 1])[list(NUMBERS)]
        np.testing.assert_allclose(alone, batch[row : row + 1], rtol=1e-12)


@pytest.mark.parametrize(("reference_unit", "reading_unit"), [(1e3, 1e3), (1e-6, 1e-6), (1, 1e4)])
def test_a_change_of_units_changes_only_the_units(method, reference_unit, reading_unit):
    base = fitted(method).correct(feed_for(method, READINGS))
    scaled = fitted(method, reference_unit=reference_unit, reading_unit=reading_unit)
    out = scaled.correct(feed_for(method, READINGS * reading_unit))
    np.testing.assert_allclose(out["corrected"] / reference_unit, base["corrected"], rtol=1e-7)
    np.testing.assert_allclose(out["variance"] / reference_unit**2, base["variance"], rtol=1e-5)


def test_a_falling_line_is_corrected(method):
    out = fitted(method, reading_unit=-1).correct(feed_for(method, [-57.0]))
    assert out["lower"].iloc[0] < 50 < out["upper"].iloc[0]


def test_flags(method):
    out = fitted(method).correct(feed_for(method, [57, 500, np.nan, np.inf]))
    assert out["flag"].tolist() == [1, 3, 9, 9]
    assert out["reasons"].tolist() == ["", "extrapolated", "missing", "missing"]
    assert out["corrected"].notna().tolist() == [True, True, False, False]


def test_a_flat_line_is_refused(method):
    with pytest.raises(trueup.FitError):
        fitted(method, slope=0)


def test_one_point_is_refused(method):
    campaign, options = campaign_for(method)
    with pytest.raises(trueup.FitError):
        trueup.fit(campaign[:1], method, **options)
