"""Every method goes through the commands and the store, and gives what Python gives."""

import json

import numpy as np
import pytest

import trueup as library
from tests.campaigns import campaign_for, feed_for
from tests.jobs import save, stored, trueup, trueup_json
from trueup.methods import METHODS


def flags(options):
    for name, value in options.items():
        yield "--" + name.replace("_", "-")
        if value is not True:
            yield json.dumps(value)


@pytest.mark.parametrize("method", METHODS)
def test_a_method_calibrates_and_corrects_through_the_store(workdir, method):
    campaign, options = campaign_for(method)
    feed = feed_for(method, [30.0, 60.0, 90.0])
    trueup("calibrate", save("c.csv", campaign), "--method", method, *flags(options))
    assert trueup_json("correct", save("f.csv", feed))["corrected"] == 3
    columns = ["corrected", "variance_random", "variance_systematic", "lower", "upper"]
    want = library.fit(campaign, method, **options).correct(feed)
    np.testing.assert_allclose(stored().sort_values("corrected")[columns], want[columns], 1e-12)


def test_a_malformed_option_is_a_usage_error(workdir):
    result = trueup("calibrate", "c.csv", "--test-line", "zero,one", status=2)
    assert "A,B" in result.stderr
