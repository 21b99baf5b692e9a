"""Someone who has one number and a copy of the store."""

import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow.compute as pc
import pyarrow.parquet as pq
import pytest
from scipy import optimize, stats

from tests.commands import campaign, feed, save, trueup, trueup_json
from trueup import Store
from trueup.times import parse_period

WHEN = "2026-02-01T00:00:00Z"
WITHOUT_LOG = shutil.ignore_patterns("*-wal", "*-shm")


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    """Events: 1 publish, 2 correct, 3 revoke, 4 publish, 5 reprocess, 6 amend, 7 correct."""
    folder = tmp_path_factory.mktemp("auditor")

    def run(command, name, *frames, options=()):
        return trueup_json(command, save(folder / name, *frames), *options, *at)

    at = ("--store", folder / "store")
    fitted = run("calibrate", "c.csv", campaign(), campaign("b"), campaign("lab"))
    run("correct", "f.csv", feed(), feed(1, "b", "2026-02-01T09:30:17.25"))
    trueup("revoke", fitted["calibrations"][0]["id"], "--reason", "bad gas", *at)
    run("calibrate", "again.csv", campaign(gain=4))
    trueup("reprocess", *at)
    run("correct", "typo.csv", feed(1).assign(reading=9.0), options=("--amend", "--reason", "typo"))
    samples = {"sample": ["S1", "S2"], "vial": [101, 102], "reading": [3.0, 4.0]}
    run("correct", "list.csv", pd.DataFrame({"instrument_id": "lab", **samples}))
    return folder / "store"


@pytest.fixture
def root(original, workdir):
    return Path(shutil.copytree(original, workdir / "trueup-store"))


def contents(root):
    return {path: path.is_file() and path.read_bytes() for path in Path(root).rglob("*")}


@pytest.mark.parametrize("damage", ["altered", "missing"])
def test_explain_shows_nothing_from_a_file_that_is_not_the_one_recorded(root, damage):
    story = trueup_json("explain", "a", WHEN)
    for name in (story["file"]["path"], story["earlier"][-1]["file"]["path"]):
        assert name in story["checked"]
        kept, rows = (root / name).read_bytes(), pq.read_table(root / name)
        (root / name).unlink()
        if damage == "altered":
            i = rows.column_names.index("corrected")
            pq.write_table(rows.set_column(i, "corrected", pc.add(rows[i], 1)), root / name)
        result = trueup("explain", "a", WHEN, status=1)
        assert (result.stdout, name in result.stderr, damage in result.stderr) == ("", True, True)
        assert trueup_json("explain", "a", WHEN, status=1)["file"] == name
        (root / name).write_bytes(kept)


def test_explain_shows_nothing_from_an_edited_event(root):
    with closing(sqlite3.connect(root / "ledger.db")) as db, db:
        db.execute("UPDATE events SET body = replace(body, 'bad gas', 'routine')")
    assert "Event 3 has been altered" in trueup("explain", "a", WHEN, status=1).stderr


def test_a_copy_without_the_log_is_refused_with_the_cause_and_left_as_it_is(root):
    more = save("more.csv", feed(start="2026-03-01"))
    with Store():
        trueup("correct", more)
        shutil.copytree(root, "copy", ignore=WITHOUT_LOG)
    Path("copy/staging", max(root.glob("corrected/*")).name.replace("08-", "10-", 1)).touch()
    before = contents("copy")
    for command in (["explain", "a", WHEN], ["log"], ["correct", more], ["verify", "--no-record"]):
        assert "without ledger.db-wal" in trueup(*command, "--store", "copy", status=1).output
    faults = trueup_json("verify", "--no-record", "--store", "copy", status=1)["faults"]
    assert [each["kind"] for each in faults] == ["ledger_behind", "file_extra", "file_extra"]
    assert contents("copy") == before


def test_a_new_stores_copy_without_the_log_is_not_taken_for_an_empty_one(workdir):
    with Store():
        trueup("calibrate", save("c.csv", campaign()))
        shutil.copytree("trueup-store", "copy", ignore=WITHOUT_LOG)
    for command in ("verify", "status"):
        assert "without ledger.db-wal" in trueup(command, "--store", "copy", status=1).output


def test_a_revocation_which_leaves_no_file_reaches_a_copy_without_the_log(root):
    with Store() as store:
        trueup("revoke", store.calibrations()[0].id, "--reason", "leak")
        shutil.copytree(root, "copy", ignore=WITHOUT_LOG)
    assert trueup_json("log", "--store", "copy")["events"][-1]["why"] == "leak"


def test_verify_does_not_vouch_for_an_empty_store(workdir):
    trueup("init")
    assert trueup("verify").stdout.startswith("Nothing to verify")
    assert trueup_json("verify")["empty"]
    assert not Path("trueup-store/verified.json").exists()


def test_a_file_managers_litter_is_no_fault_unless_it_holds_rows(root):
    for name in ("corrected/.DS_Store", "history/Thumbs.db", "staging/._x.parquet"):
        (root / name).write_bytes(b"\0\0\0\1Bud1")
    before = contents(root)
    result = trueup_json("verify", "--no-record")
    assert [each.split()[0] for each in result["notices"]] == ["Ignored"] * 3
    assert (contents(root), result["empty"]) == (before, False)
    shutil.copy(max(root.glob("corrected/*.parquet")), root / "corrected/Thumbs.db")
    assert "corrected/Thumbs.db: extra" in trueup("verify", status=1).stdout


@pytest.mark.parametrize("part", ["ledger.db", "history", "history/x.parquet", ".."])
def test_a_part_of_a_store_or_the_folder_around_it_gets_the_right_path(root, part):
    for command in ("verify", "log"):
        advice = trueup(command, "--store", (root / part).resolve(), status=2).stderr
        assert advice.endswith(f"--store {root.resolve()}\n")


def test_as_of_takes_what_the_log_shows(root):
    with Store() as store:
        for event in store.log():
            assert store.event_at(event["time"][:19] + "Z") >= event["event"]
            for moment in (event["time"], event["hash"], event["hash"][:12].upper()):
                assert store.event_at(moment) == event["event"]
    for moment, cause in (("ab" * 8, "no event has this hash"), ("noon", "event's number")):
        assert cause in trueup("explain", "a", WHEN, "--as-of", moment, status=2).stderr


def test_explain_as_of_gives_the_old_value_and_what_became_of_it(root):
    story = trueup_json("explain", "a", WHEN, "--as-of", 2)
    values = [each["row"]["corrected"] for each in (story, *story["later"])]
    assert values == pytest.approx([(3 - 1) / 2, (3 - 1) / 4, (9 - 1) / 4])
    assert (story["status"], story["ended"]["event"], story["earlier"]) == ("superseded", 5, [])
    assert [each["why"] for each in story["revoked"]] == ["bad gas"]
    assert "REVOKED" in trueup("explain", "a", WHEN, "--as-of", 2).stdout
    now = trueup("explain", "a", WHEN).stdout
    assert ("REVOKED" in now, now.count("(since revoked)")) == (False, 1)
    assert "as of event 1" in trueup("explain", "a", WHEN, "--as-of", 1, status=2).stderr


def test_a_time_stands_for_as_much_as_was_typed(root):
    with Store() as store:
        for typed in ("2026-02-01", "2026-02-01T09:30Z", "2026-02-01T09:30:17Z"):
            assert store.explain("b", typed)["timestamp"] == "2026-02-01T09:30:17.250000+00:00"
    assert "corrected 1)" in trueup("explain", "b", "2026-02-01T09:30:00Z", status=2).stderr
    assert "4 later readings" in trueup("explain", "a", "2026-02-01T00:00Z").stderr
    several = trueup_json("explain", "a", "2026-02-01", "--timezone", "Europe/Rome", status=2)
    assert [each["reading"] for each in several["candidates"]] == [9, 5, 7, 9, 11]
    start, end = parse_period("2026-03-29", "day", "Europe/Rome")  # the clocks go forward
    assert end - start == pd.Timedelta(hours=23)


def test_the_zone_of_the_settings_is_named_when_it_is_used(root):
    (root / "trueup.toml").write_text('timezone = "Europe/Rome"\n')
    assert "read in Europe/Rome" in trueup("explain", "b", "2026-02-01T10:30").stderr
    assert "read in Europe/Rome" in trueup("log", "--start", "2026-02-01").stderr
    assert trueup("explain", "b", "2026-02-01T09:30Z").stderr == ""


def test_a_laboratorys_sample_needs_no_time(root):
    for how in (("--reading-id", 2), ("--label", "sample=S2"), ("--label", "vial=102")):
        assert trueup_json("explain", "lab", *how)["row"]["corrected"] == pytest.approx(1.5)
    for how, advice in [
        ((), "Say which reading"),
        (("--label", "sample=S9"), "sample S2"),
        (("--label", "tube=1"), "takes: sample, vial"),
        (("--label", "S2"), "COLUMN=VALUE"),
    ]:
        assert advice in trueup("explain", "lab", *how, status=2).stderr


def test_an_event_lists_only_the_channels_that_it_changed(root):
    trueup("retract", "typo.csv", "--reason", "no typo after all")
    events = trueup_json("log", "--kind", "reprocess", "--kind", "amend", "--kind", "retract")
    assert [[c["instrument_id"] for c in e["channels"]] for e in events["events"]] == [["a"]] * 3
    assert [e["event"] for e in trueup_json("log", "--instrument", "b")["events"]] == [1, 2]


@pytest.mark.parametrize("direction", ["classical", "inverse"])
def test_a_value_and_its_interval_can_be_worked_out_from_the_json_alone(workdir, direction):
    x = np.linspace(10, 50, 12)
    y = 3 + 2 * x + 0.01 * x**2 + np.random.default_rng(0).normal(0, 0.2, 12)
    points = save("c.csv", pd.DataFrame({"instrument_id": "a", "reference": x, "reading": y}))
    trueup("calibrate", points, "--model", "poly:2", "--direction", direction)
    trueup("correct", save("f.csv", feed(1).assign(reading=80.0)), "--level", 0.9)
    story = trueup_json("explain", "a", WHEN)
    fitted, row, told = story["calibration"], story["row"], story["by_hand"]

    f = np.polynomial.Polynomial(list(fitted["params"].values()))
    if direction == "classical":
        value = optimize.brentq(lambda v: f(v) - row["reading"], 10, 50, xtol=1e-13)
        d, c = f.deriv()(value), -(value ** np.arange(3)) / f.deriv()(value)
    else:
        value, d, c = f(row["reading"]), 1, row["reading"] ** np.arange(3)
    variance = (fitted["sigma"] / d) ** 2 + c @ np.array(fitted["covariance"]) @ c
    t = stats.t.ppf(0.95, 12 - 3)
    expected = [value, variance, value + t * np.sqrt(variance), t, fitted["sigma"], *c]
    (fit,) = told["fits"]
    found = [row["corrected"], row["variance"], row["upper"], told["t"], fit["scatter_sd"]]
    assert [*found, *fit["sensitivities"].values()] == pytest.approx(expected, rel=1e-9)
