from pathlib import Path

import pandas as pd
import pytest

from tests.campaigns import campaign_for
from tests.commands import campaign, feed, save, stored, trueup, trueup_json
from trueup import Store
from trueup.tasks.calibrate import calibrate

pytestmark = pytest.mark.usefixtures("workdir")


def last_event():
    with Store() as store:
        event = list(store.events())[-1]
    return event.kind, event.body["why"]


def test_reprocess_touches_only_what_changed_and_keeps_the_level():
    trueup("calibrate", save("c.csv", campaign(), campaign("b")))
    trueup("correct", save("f.csv", feed(), feed(instrument="b")), "--level", "0.8")
    before = stored()
    trueup("calibrate", save("d.csv", campaign(gain=4.0)), "--valid-from", "2026-02-01T00:00:03Z")
    told = trueup("status").stdout
    assert "Waiting for reprocess: a/value.\n" in told
    assert "at most 5 stored readings" in told
    assert "Drift unknown" in told
    assert "Nothing to" in trueup("reprocess", "--instrument", "b").stdout
    trueup("reprocess", "--instrument", "typo", status=2)

    (foreseen,) = trueup_json("reprocess", "--dry-run")["channels"]
    # Twice the gain halves the values 4 and 5.
    assert (foreseen["readings"], foreseen["max_change"]) == (2, pytest.approx(2.5))
    assert foreseen["mean_change"] == pytest.approx(-2.25)
    assert "Reprocessed 2 readings in 1 file" in trueup("reprocess").stdout
    a, b = (rows for _, rows in stored().groupby("instrument_id"))
    assert list(a["corrected"]) == pytest.approx([1, 2, 3, 2, 2.5])
    assert list(b["upper"]) == list(before.query("instrument_id == 'b'")["upper"])
    factor = (a["upper"] - a["corrected"]) / a["variance"] ** 0.5
    assert list(factor) == pytest.approx([1.440] * 5, abs=1e-3)  # tables: t(0.9, 6)
    assert last_event() == ("reprocess", "the calibration in force has changed")
    assert "Waiting" not in trueup("status").stdout


def test_the_setting_interpolates_and_a_second_run_changes_nothing():
    later = campaign(gain=4.0)
    later["timestamp"] += pd.Timedelta(days=62)
    trueup("calibrate", save("c.csv", campaign()), save("d.csv", later))
    trueup("correct", save("f.csv", feed(start="2026-02-01T03:30")))
    Path("trueup-store/trueup.toml").write_text("[[channel]]\ninterpolate = true\n")
    assert trueup_json("reprocess")["readings"] == 5
    assert stored()["corrected"][0] == pytest.approx(0.75, abs=0.005)  # half-way from 1 to 0.5
    Path("trueup-store/trueup.toml").unlink()
    assert trueup_json("reprocess")["files"] == 0


def test_a_retracted_file_can_be_loaded_in_the_right_zone():
    rows = feed()
    rows["timestamp"] = rows["timestamp"].dt.tz_localize(None)
    trueup("correct", save("f.csv", rows), "--timezone", "UTC")
    trueup("retract", "f.csv", "--reason", " ", status=2)
    trueup("retract", "other.csv", "--reason", "zone", status=2)
    first = trueup_json("retract", "f.csv", "--reason", "zone")
    assert (first["retracted"], last_event()) == (5, ("retract", "zone"))
    assert trueup_json("retract", first["sha256"][:8], "--reason", "zone")["event"] is None
    trueup("correct", "f.csv", "--timezone", "Europe/Rome")
    assert list(stored()["timestamp"].dt.hour) == [23] * 5
    save("f.csv", feed(start="2026-03-01"))
    assert "has changed" in trueup("retract", "f.csv", "--reason", "x", status=2).stderr
    trueup("correct", "f.csv")
    Path("f.csv").unlink()
    assert "several inputs" in trueup("retract", "f.csv", "--reason", "x", status=2).stderr
    trueup("verify", "--replay")


def test_amending_replaces_what_differs_unless_the_file_contradicts_itself():
    trueup("correct", save("f.csv", feed().assign(heat=20.0)))
    save("g.csv", feed().assign(heat=[20.0, 21, 22, 20, 20]), feed().assign(heat=30.0)[1:2])
    trueup("correct", "g.csv", "--amend", status=2)
    trueup("correct", "g.csv", "--reason", "probe", status=2)
    for amended in (2, 0):
        summary = trueup_json("correct", "g.csv", "--amend", "--reason", "probe")
        assert (summary["amended"], summary["quarantined"]) == (amended, 1)
    assert [dict(each)["heat"] for each in stored()["covariates"]] == [20, 21, 22, 20, 20]
    assert last_event() == ("amend", "probe")


@pytest.mark.parametrize("quantity", ["p", "value"])
@pytest.mark.parametrize("amend", [False, True])
def test_a_row_stored_whole_ends_as_one_row_of_its_quantity(quantity, amend):
    rows = feed(1, "default").drop(columns="reading")
    trueup("correct", save("f.csv", rows.assign(reading_a=50.0)))
    table, options = campaign_for("multivariate")
    table = table.rename(columns={"reference_value": f"reference_{quantity}"})
    calibrate([save("c.csv", table)], fit_options={"method": "multivariate", **options})
    if amend:
        trueup("correct", save("g.csv", rows.assign(reading_a=60.0)), "--amend", "--reason", "x")
    trueup("reprocess")
    (row,) = stored().itertuples()
    assert (row.quantity, row.flag) == (quantity, 1)
    assert dict(row.covariates)["reading_a"] == (60 if amend else 50)
    assert trueup_json("status")["files_to_reprocess"] == 0


def test_retract_takes_one_instrument_over_a_half_open_period():
    trueup("correct", save("f.csv", feed(), feed(instrument="b")))
    period = ("--start", "2026-02-01T00:00:01Z", "--end", "2026-02-01T00:00:03Z")
    retract = ("retract", "--instrument", "a", "--reason", "on the bench")
    assert "--start and --end" in trueup(*retract, status=2).stderr
    assert "Would retract 2 readings" in trueup(*retract, *period, "--dry-run").stdout
    assert len(stored()) == 10
    assert trueup_json(*retract, *period)["retracted"] == 2
    left = stored().groupby("instrument_id")["timestamp"].apply(lambda t: list(t.dt.second))
    assert left.to_dict() == {"a": [0, 3, 4], "b": [0, 1, 2, 3, 4]}
    assert "on the bench" in trueup("explain", "a", "2026-02-01T00:00:01Z").stdout
    assert "on the bench" in trueup("log").stdout
    trueup("verify", "--replay")


def test_a_conflict_names_the_column_that_differs():
    trueup("correct", save("f.csv", feed().assign(unit="mV")))
    assert "differs in 'unit'" in trueup("correct", save("g.csv", feed().assign(unit="V"))).stderr
