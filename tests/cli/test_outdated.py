"""A table says which ledger it reflects, and warns of values that await reprocessing."""

import pandas as pd
import pytest

from tests.commands import campaign, feed, save, trueup, trueup_json
from trueup import Store
from trueup.store.ledger.chain import GENESIS

COMMANDS = [("export", "--out", "t.csv"), ("aggregate", "--every", "1d", "--out", "t.csv")]


def notices(*options):
    exported, means = (trueup_json(*command, *options)["notices"] for command in COMMANDS)
    assert exported == means
    return exported


def later(instrument, day):
    rows = campaign(instrument, 2.1).assign(timestamp=pd.Timestamp(day, tz="UTC"))
    return trueup_json("calibrate", save("d.csv", rows))["calibrations"][0]["id"]


@pytest.fixture
def first(workdir):
    """The id of a's calibration. Events: 1 calibrates a and b; 2 corrects a, b and z."""
    fitted = trueup_json("calibrate", save("c.csv", campaign(), campaign("b")))
    rows = [feed(), feed(2, "b"), feed(3, "b", "2026-03-01"), feed(1, "z")]
    trueup("correct", save("f.csv", *rows))
    return fitted["calibrations"][0]["id"]


def test_outdated_readings_are_counted_by_cause_within_the_selection(first):
    trueup("revoke", first, "--reason", "wrong standard")
    later("b", "2026-02-15")
    later("z", "2026-01-15")
    revoked, superseded, uncorrected = notices()
    assert "5 readings of a/value" in revoked
    assert "revoked" in revoked
    assert "3 readings of b/value" in superseded
    assert "superseded" in superseded
    assert "1 reading of z/value was left without a value" in uncorrected
    assert notices("--instrument", "b", "--end", "2026-03-01") == []
    for command in COMMANDS:
        assert f"Warning: {revoked}" in trueup(*command).stderr
    trueup("reprocess")
    assert notices() == notices("--as-of", 2) == []
    (then,) = notices("--as-of", 3)
    assert then.startswith("As of event 3, 5 readings of a/value")


def test_an_interpolation_from_a_revoked_calibration_counts_as_revoked(first):
    second = later("a", "2026-02-15")
    trueup("reprocess", "--interpolate")
    trueup("revoke", second, "--reason", "wrong standard")
    (notice,) = notices()
    assert "revoked" in notice


def test_a_table_names_its_event_and_an_up_to_date_store_is_not_read_again(first):
    with Store() as store:
        hashes = [GENESIS, *(event.hash for event in store.events())]
        assert store.view().outdated().notices(map(pytest.fail, ["a batch was read"])) == []
    for command in COMMANDS:
        assert f"event 2, head {hashes[2]}" in trueup(*command).stderr
        for event in (0, 1):
            summary = trueup_json(*command, "--as-of", event)
            assert (summary["event"], summary["head"]) == (event, hashes[event])
            assert pd.read_csv("t.csv").empty
