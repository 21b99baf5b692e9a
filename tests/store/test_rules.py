"""Mending a rule of correcting leaves an honest store sound, and its old rows renewable."""

import json
from pathlib import Path

import pandas as pd
import pyarrow as pa
import pytest

from tests.commands import campaign, feed, save, trueup, trueup_json
from trueup import Calibration, Store
from trueup.correction.rules import RULES, is_affected, under_rules
from trueup.jobs.intake import Defaults, correct_batch, validate
from trueup.store import Input, Provenance

pytestmark = pytest.mark.usefixtures("workdir")

SOURCE = Input("old.csv", "0" * 64)
TIME = "2026-02-01T00:00:00Z"


def store_as_version(version, rows, claimed=None):
    """Store these readings as that version of the rules corrected them."""
    with Store() as store, store.storage.change() as change, under_rules(version):
        batch = validate(pa.Table.from_pandas(rows), "old.csv", 1, Defaults(), pd.Timestamp(TIME))
        timeline = store.registry.timeline()
        rows = correct_batch(batch, SOURCE, timeline, None, 0.95).batch
        change.add_readings(rows, [0.95], claimed or version)
        change.record("correct", Provenance(), SOURCE)


@pytest.fixture
def cubic():
    """Five readings inside the range of a cubic from 3e8 to 3e8 + 20, and one that has no root."""
    references = [3e8 + 4 * n for n in range(6)]
    campaign = pd.DataFrame({"reference": references, "reading": [0, 4.1, 8.5, 13.8, 20.1, 28]})
    trueup("calibrate", save("c.csv", campaign), "--model", "poly:3", "--instrument", "a")
    return feed(6).assign(reading=[5, 10, 15, 4.1, 25, 1e300])


def test_rows_that_a_mend_explains_pass_replay_as_out_of_date_and_are_renewed(cubic):
    store_as_version(1, cubic)
    trueup("correct", save("f.csv", feed(6, start="2026-03-01").assign(reading=7)))
    trueup("compact")
    found = trueup_json("verify", "--replay")
    assert (found["ok"], found["outdated"]) == (True, 5)
    assert "`trueup reprocess` renews them" in found["notices"][0]
    assert trueup_json("explain", "a", TIME)["outdated"]

    (channel,) = trueup_json("reprocess")["channels"]
    assert (channel["readings"], channel["gained"]) == (5, 5)
    assert trueup_json("verify", "--replay")["outdated"] == 0
    assert trueup_json("reprocess")["files"] == 0
    with Store() as store:
        assert store.read()["corrected"][:5].between(3e8, 3e8 + 20).all()
        assert store.log(kind="reprocess")[0]["why"] == "the rules of correcting were mended"
        assert store.event(store.head()[0]).facts.added[0].rules == RULES


def test_the_same_rows_are_faulty_if_their_event_claims_the_present_rules(cubic):
    store_as_version(1, cubic, claimed=RULES)
    (fault,) = trueup_json("verify", "--replay", status=1)["faults"]
    assert "for 5 of its rows" in fault["message"]


@pytest.mark.parametrize("line", [0, 1], ids=["drift", "interpolation"])
def test_the_old_rules_give_what_was_released_where_another_calibrations_roots_count(line):
    """The file has what trueup 0.1.0 gave for cubics on 1e7 to 1e7 + 10, and what it refused."""
    stored = json.loads(
        Path(__file__).with_name("narrow_range.jsonl").read_text().split("\n")[line]
    )
    calibration = Calibration.from_json(json.dumps(stored["calibration"]))
    rows = pd.DataFrame({"reading": stored["reading"] + stored["refused"]})
    rows["timestamp"] = pd.Timestamp(stored["timestamp"])
    assert is_affected(calibration)
    assert calibration.correct(rows)["corrected"].notna().all()
    with under_rules(1):
        then = calibration.correct(rows).dropna(subset="corrected")
    assert then["corrected"].tolist() == pytest.approx(stored["corrected"], rel=1e-14)
    assert then["variance"].tolist() == pytest.approx(stored["variance"], rel=1e-9)


def test_rows_whose_covariate_had_an_uncertainty_are_renewed():
    rows = campaign().assign(t=[3, 1, 4, 1, 5, 9, 2, 6])
    rows = rows.assign(reading=rows["reading"] + rows["t"])
    trueup("calibrate", save("c.csv", rows), "--model", "a + b*x + c*t")
    store_as_version(2, feed(2).assign(t=2.0, u_t=[None, 1.0]))
    found = trueup_json("verify", "--replay")
    assert (found["ok"], found["outdated"]) == (True, 1)
    trueup("reprocess")
    with Store() as store:
        assert store.read()["variance"][1] == pytest.approx(0.5**2, rel=0.01)
    store_as_version(2, feed(2, start="2026-03-01").assign(t=2.0))
    trueup("reprocess")
    assert trueup_json("status")["files_to_reprocess"] == 0
