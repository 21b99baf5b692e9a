"""A store written by a released version opens whole, verifies, and can be added to."""

import json
import shutil
from pathlib import Path

import pandas as pd
import pytest

from tests.commands import campaign, feed, save, trueup, trueup_json
from tests.released.writing import contents, follow
from trueup import Store

RELEASED_FORMATS = [1]


@pytest.fixture(params=RELEASED_FORMATS, ids="format {}".format)
def recorded(request, workdir):
    """What the store held when it was written. A copy of it is the default store."""
    folder = Path(__file__).with_name(f"format-{request.param}")
    shutil.copytree(folder / "store", "trueup-store")
    return json.loads((folder / "contents.json").read_text())


def assert_holds(recorded):
    with Store(create=False) as store:
        found = contents(store)
    for table in ("readings", "quarantined"):  # a later version may add columns
        found[table] = [{name: row[name] for name in recorded[table][0]} for row in found[table]]
    assert found == recorded | {"sums": pytest.approx(recorded["sums"], rel=1e-12)}


def assert_verifies(recorded):
    _, head = recorded["events"][-1]
    summary = trueup_json("verify", "--replay", "--anchor", head)
    assert summary["anchor_event"] == len(recorded["events"])
    assert summary["replayed"] > len(recorded["readings"])


def test_it_opens_whole_and_verifies(recorded):
    assert_holds(recorded)
    assert_verifies(recorded)
    assert trueup_json("reprocess")["readings"] == 0


def test_it_moves_whole_to_postgresql(recorded, postgres):
    trueup("migrate", "--to", postgres.database())
    assert_holds(recorded)
    assert_verifies(recorded)


def test_its_values_are_explained_and_averaged(recorded):
    firsts = pd.DataFrame(recorded["readings"]).dropna(subset="corrected")
    for row in firsts.drop_duplicates("instrument_id").itertuples():
        assert row.calibration_id in trueup("explain", row.instrument_id, row.timestamp).stdout
    with Store() as store:
        assert len(store.explain("a", "2026-02-01T00:00:00Z")["earlier"]) == 3
        (mean,) = store.aggregate("1d", "stated", end="2026-02-02T00:00Z").itertuples()
    # Readings 3 and 11 by -1 + 2x, with a shared offset of 0.3 and 0.2 on each reading.
    assert (mean.mean, mean.variance) == pytest.approx((13, 0.3**2 + (2 * 0.2) ** 2 / 2))


def test_it_knows_what_it_already_has(recorded):
    rows = campaign().assign(unit="mV", reference_unit="ppb")
    (again,) = trueup_json("calibrate", save("c.csv", rows))["calibrations"]
    assert again["status"] == "unchanged"
    assert trueup_json("correct", save("f.csv", feed(2, "stated")))["duplicates"] == 2
    assert_holds(recorded)


def test_it_can_be_extended(recorded):
    trueup("approve", recorded["held"][0], "--reason", "a new sensor")
    trueup("calibrate", save("c.csv", campaign("uncalibrated")))
    trueup("correct", save("f.csv", feed(2, "stated", "2026-03-01")))
    follow("trueup-store", "17\n")
    trueup("reprocess")
    trueup("compact")
    with Store() as store:
        assert len(store.read()) == len(recorded["readings"]) + 3
        assert list(store.read("uncalibrated")["corrected"]) == pytest.approx([1, 5])
        assert list(store.read("stated")["corrected"]) == pytest.approx([5, 21, 5, 21, 7, 7])
        followed = store.read("a").dropna(subset="reading_id").sort_values("reading")
        assert list(followed["reading"]) == [5, 9, 17]
        assert list(followed["corrected"][:2]) == pytest.approx([0.5, 1])  # by 1 + 8x
    assert_verifies(recorded)
