"""A stored channel as a campaign's reference: its errors are inherited, and the chain is shown."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from tests.commands import campaign, save, trueup, trueup_json
from trueup import Store

pytestmark = pytest.mark.usefixtures("workdir")

TIMES = pd.date_range("2026-02-01", periods=144, freq="10min", tz="UTC")
TRUTH = 3.5 + 3 * np.sin(np.arange(144) / 9)


def record(instrument, gain):
    noise = np.random.default_rng(ord(instrument)).normal(0, 0.01, len(TIMES))
    rows = {"instrument_id": instrument, "timestamp": TIMES, "reading": 1 + gain * TRUTH + noise}
    return save(f"{instrument}.csv", pd.DataFrame(rows))


def against(instrument, above, *more, status=0):
    arguments = ["--reference-channel", above, "--every", "1h", "--valid-from", "2026-01-15"]
    return trueup("calibrate", record(instrument, 3.0), *arguments, *more, status=status)


@pytest.fixture
def top():
    (made,) = trueup_json("calibrate", save("c.csv", campaign()), "--u-common", "0.05")[
        "calibrations"
    ]
    trueup("correct", record("a", 2.0))
    return made["id"]


@pytest.mark.parametrize("how", [(), ("--direction", "inverse"), ("--method", "theil")])
def test_the_error_at_the_top_reaches_the_third_level_and_is_shared_with_it(top, how):
    for instrument, above in (("b", "a"), ("c", "b/value")):
        against(instrument, above, *how)
        trueup("correct", f"{instrument}.csv")
    story = trueup_json("explain", "c", TIMES[0].isoformat())
    lines = {line["name"]: line for line in story["budget"]}
    assert lines["u_common of a/value"]["uncertainty"] == pytest.approx(0.05)
    assert {"calibration", "calibration of b/value", "calibration of a/value"} < set(lines)
    assert sum(line["variance"] for line in lines.values()) == pytest.approx(
        story["row"]["variance"]
    )
    assert [(each["depth"], each["name"]) for each in story["chain"]] == [
        (1, "b/value"),
        (2, "a/value"),
        (3, ""),
    ]
    with Store() as store:
        rows = store.read(start=TIMES[0], end=TIMES[1]).set_index("instrument_id", drop=False)
        shared = store.covariance(rows).loc["a", "c"]
    assert shared == pytest.approx(rows["variance_systematic"]["a"], rel=1e-3)
    assert trueup_json("verify", "--replay")["ok"]


def test_the_report_follows_the_chain(top):
    against("b", "a")
    trueup("report", "b", "--out", "b.html")
    text = Path("b.html").read_text()
    assert f"channel a/value, by calibration {top} (published)" in text
    assert "Expanded uncertainty U" in text


def test_the_drift_of_the_reference_is_inherited_and_cancels_in_a_difference():
    trueup("calibrate", save("c.csv", campaign()), "--drift", "0.5 per 30d")
    trueup("correct", record("a", 2.0))
    against("b", "a")
    trueup("correct", "b.csv")
    with Store() as store:
        rows = store.read(start=TIMES[72], end=TIMES[73])
        matrix = store.covariance(rows).to_numpy() - np.diag(rows["variance_random"])
    # The middles of the two campaigns are 31.35 days apart.
    assert np.diag(matrix) == pytest.approx(0.5**2 * 31.35 / 30, rel=0.01)
    assert np.array([1, -1]) @ matrix @ [1, -1] < 0.01 * matrix[0, 0]


def test_the_same_chain_again_is_no_new_calibration(top):
    against("b", "a")
    assert "(unchanged)" in against("b", "a").output


def test_a_reference_that_cannot_be_used_is_refused(top):
    assert "no calibration of it" in against("b", "z", status=2).output
    assert "its own reference" in against("a", "a", status=2).output
    trueup("revoke", top, "--reason", "wrong bath")
    assert "revoked" in against("b", "a", status=2).output
    trueup("reprocess")
    assert "none has a good corrected value" in against("b", "a", status=2).output
