"""Compacting, backing up and repairing a store, from the command line."""

import sqlite3
from contextlib import closing
from pathlib import Path

import pandas as pd
import pytest

from tests.commands import campaign, feed, save, stored, trueup, trueup_json
from trueup.store import verification


@pytest.fixture(autouse=True)
def files(workdir):
    """The three files of a store with five readings on each of three days."""
    trueup("calibrate", save("campaign.csv", campaign()))
    for day in (1, 2, 3):
        trueup("correct", save(f"day{day}.csv", feed(start=f"2026-02-0{day}")))
    return sorted(Path("trueup-store/corrected").iterdir())


def test_compact_joins_the_files_and_an_earlier_anchor_and_export_still_hold():
    head, before = trueup_json("verify")["head"], trueup("export", "--out", "-", "--as-of", 3)
    assert "Joined 3 files into 1." in trueup("compact").stderr
    assert "no files to join" in trueup("compact").stderr
    assert trueup("export", "--out", "-", "--as-of", 3).stdout == before.stdout
    assert trueup_json("verify", "--replay", "--anchor", head)["replayed"] == 15


def test_retention_drops_old_versions_and_refuses_to_export_them():
    trueup("retract", "day1.csv", "--reason", "wrong zone")
    Path("trueup-store/trueup.toml").write_text('[store]\nretention = "0.001s"\n')
    assert "Dropped 1 file" in trueup("compact").stderr
    assert "`retention` has" in trueup("export", "--out", "-", "--as-of", 2, status=2).stderr
    assert len(stored()) == 10


def test_a_backup_is_a_store_that_gets_only_what_is_new_and_must_not_be_written_to():
    assert "set backup_to" in trueup("backup", status=2).stderr
    assert "Copied 4 events and 4 files" in trueup("backup", "copy").stderr
    trueup("correct", save("later.csv", feed(start="2026-03-01")))
    Path("trueup-store/trueup.toml").write_text('[service]\nbackup_to = "../copy"\n')
    done = trueup_json("backup")
    assert (done["new_events"], done["files"]) == (1, 1)
    assert trueup_json("verify", "--store", "copy")["head"] == done["head"]
    pd.testing.assert_frame_equal(stored("copy"), stored())
    trueup("compact", "--store", "copy")
    assert "has been written to" in trueup("backup", status=2).stderr


def test_damage_shows_in_the_status_until_a_backup_repairs_it(files):
    trueup("backup", "copy")
    files[0].write_bytes(b"junk")
    sent = save("more.csv", feed(start="2026-02-01T00:00:00.5", rows=2), feed(start="2026-03-01"))
    assert trueup_json("correct", sent)["quarantined"] == 2
    assert "Damaged: 1 file" in trueup("status").stdout
    assert [each["file"] for each in trueup_json("status")["damaged"]] == [files[0].name]
    assert "except damaged files: 1" in trueup("backup", "other", status=1).stderr
    assert "Files still damaged: 1" in trueup("repair", "--from", "other", status=1).stderr

    done = trueup_json("repair", "--from", "copy")
    assert (done["restored"], done["readmitted"]) == ([files[0].name], 2)
    assert trueup_json("status")["damaged"] == []
    assert len(stored()) == 22


def test_a_loss_needs_a_reason_is_told_of_and_the_readings_can_be_sent_again(files):
    files[0].unlink()
    lost = "repair", "--lost", f"corrected/{files[0].name}"
    assert "--reason" in trueup(*lost, status=2).stderr
    assert "is lost, as event 5" in trueup(*lost, "--reason", "disk failure").stderr
    assert trueup_json("verify")["lost"] == [files[0].name]
    exported = trueup_json("export", "--out", "all.csv")
    assert exported["rows"] == 10
    assert "disk failure" in exported["notices"][0]
    assert trueup_json("correct", "day1.csv")["corrected"] == 5


def test_repair_rebuilds_a_table_without_a_backup():
    with closing(sqlite3.connect("trueup-store/ledger.db")) as db, db:
        db.execute("UPDATE channels SET flag_1 = 99")
    trueup("verify", status=1)
    assert "Rebuilt the table channels" in trueup("repair").stdout
    assert trueup_json("status")["channels"][0]["readings"] == 15


def test_reprocess_does_the_sound_files_and_names_the_damaged_one(files):
    files[0].write_bytes(b"junk")
    better = save("better.csv", campaign(gain=4.0))
    trueup("calibrate", better, "--valid-from", "2026-01-15")
    told = trueup("reprocess", status=1).stderr
    assert files[0].name in told
    assert "reprocessed: 10." in told
    assert len(trueup_json("status")["damaged"]) == 1


def test_incremental_runs_come_round_to_an_old_file(files, monkeypatch):
    monkeypatch.setattr(verification, "_FEWEST", 1)  # else so small a store is checked whole
    assert trueup_json("verify", "--incremental")["complete"]
    files[0].write_bytes(b"junk")
    assert "a share of the old" in trueup("verify", "--incremental").stdout
    (fault,) = trueup_json("verify", "--incremental", status=1)["faults"]
    assert fault["subject"] == f"corrected/{files[0].name}"
    assert trueup_json("verify", "--incremental", status=1)["complete"]
