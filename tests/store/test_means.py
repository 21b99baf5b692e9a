"""Means of stored readings."""

import pytest

from tests.commands import campaign, feed, save, trueup

pytestmark = pytest.mark.usefixtures("workdir")


def test_a_mean_is_not_taken_over_two_reference_units():
    for unit, start in (("degC", "2026-01-01"), ("K", "2026-02-01T00:00:03Z")):
        how = "--reference-unit", unit, "--valid-from", start
        trueup("calibrate", save("c.csv", campaign()), *how)
    trueup("correct", save("f.csv", feed(6)))
    trueup("aggregate", "--every", "3s", "--out", "means.csv")
    assert "degC and K" in trueup("aggregate", "--every", "1h", "--out", "m.csv", status=2).stderr
