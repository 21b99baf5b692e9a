"""Every method goes through the commands and the store, and gives what Python gives."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import trueup as library
from tests.campaigns import campaign_for, feed_for
from tests.commands import save, stored, trueup, trueup_json
from trueup.cli import app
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


@pytest.mark.parametrize("method", METHODS)
def test_a_method_goes_through_a_calibrations_whole_life(workdir, method):
    campaign, options = campaign_for(method)
    ids = []
    for month, gain in enumerate((1.0, 1.02, 0.99, 1.01), 1):
        rows = campaign.assign(timestamp=f"2026-0{month}-01T00:00Z")
        rows[[name for name in rows if name.startswith("reading")]] *= gain
        summary = trueup_json("calibrate", save("c.csv", rows), "--method", method, *flags(options))
        ids.append(summary["calibrations"][0]["id"])
    times = [f"2026-0{month}-15T00:00Z" for month in (1, 2, 3, 4)]
    feed = feed_for(method, [30.0, 50.0, 70.0, 90.0]).assign(timestamp=times)
    trueup("correct", save("f.csv", feed[:3]))
    line = feed[3:].to_json(orient="records", lines=True)
    answer = json.loads(CliRunner().invoke(app, ["stream"], input=line).stdout)
    assert answer["calibration_id"] == ids[3]

    trueup("revoke", ids[1], "--reason", "faulty reference")
    trueup("reprocess")
    assert stored()["calibration_id"].tolist() == [ids[0], ids[0], ids[2], ids[3]]
    trueup("reprocess", "--interpolate")
    story = trueup_json("explain", "default", times[1])
    assert len(story["earlier"]) == (1 if method == "multivariate" else 2)
    trueup("aggregate", "--every", "1mo", "--out", "means.parquet")
    np.testing.assert_allclose(pd.read_parquet("means.parquet")["variance"], stored()["variance"])
    trueup("report", ids[3], "--out", "report.html")
    assert ids[3] in Path("report.html").read_text("utf-8")
    trueup("verify", "--replay")
