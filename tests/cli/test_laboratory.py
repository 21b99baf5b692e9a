"""Standards and lists of samples, with no times."""

from pathlib import Path

import pandas as pd
import pytest

from tests.commands import campaign, feed, save, stored, trueup, trueup_json
from trueup import Store

pytestmark = pytest.mark.usefixtures("workdir")


def standards(name="standards.csv", gain=2.0):
    return save(name, campaign(gain=gain).drop(columns=["timestamp", "instrument_id"]))


def samples(*readings, name="samples.csv", **columns):
    return save(name, pd.DataFrame({"reading": readings, **columns}))


def workbook(**sheets):
    with pd.ExcelWriter("book.xlsx") as book:
        for name, readings in sheets.items():
            rows = {"sample": [f"s{n}" for n in range(len(readings))], "reading": readings}
            pd.DataFrame(rows).to_excel(book, sheet_name=name, index=False)
    return "book.xlsx"


def published(*arguments):
    summary = trueup_json("calibrate", *arguments)
    return summary["calibrations"][0]["id"], " ".join(summary["notices"])


def test_a_short_list_is_shown_with_what_a_technician_must_know():
    trueup("calibrate", standards())
    shown = trueup("correct", samples(5.0, 1.001, 21.0, "<LOD?", Dilution=[1, 1, 10, 1]))
    first, second, third = shown.stdout.splitlines()[2:5]
    assert first.split()[:3] == ["1", "5", "2.0000"]
    assert "below the detection limit" in second
    assert "below" not in first + third
    assert "extrapolated" in third
    assert "Reasons: 1 extrapolated" in shown.stdout
    assert "'Dilution' is kept" in shown.stderr
    assert "'<LOD?'" in shown.stderr


def test_sheets_are_lists_of_their_own_and_outlive_a_save():
    trueup("calibrate", standards())
    book = workbook(monday=[3.0, 5.0], tuesday=[7.0, 9.0])
    for sheet in ("monday", "tuesday"):
        assert trueup_json("correct", book, "--sheet", sheet)["corrected"] == 2
    trueup("calibrate", standards("later.csv", gain=4.0))
    book = workbook(monday=[3.0, 5.0], tuesday=[7.0, 9.0], wednesday=[5.0])
    assert trueup_json("correct", book, "--sheet", "monday")["duplicates"] == 2
    trueup("correct", book, "--sheet", "wednesday")
    assert list(stored()["corrected"]) == pytest.approx([1, 2, 3, 4, 1])


def test_an_amended_list_keeps_its_time_and_so_its_calibration():
    trueup("calibrate", standards())
    trueup("correct", samples(3.0, 50.0))
    trueup("calibrate", standards("later.csv", gain=4.0))
    fixed = samples(3.0, 5.0)
    assert "that list put right" in trueup("correct", fixed).stderr
    trueup("retract", fixed, "--reason", "loaded beside the first")
    assert trueup_json("correct", fixed, "--amend", "--reason", "a typing error")["amended"] == 1
    assert sorted(stored()["corrected"]) == pytest.approx([1, 2])
    assert trueup_json("correct", fixed)["duplicates"] == 2
    trueup("verify", "--replay")


def test_an_amendment_never_guesses_which_list_is_meant():
    trueup("calibrate", standards())
    amend = ("--amend", "--reason", "a typing error")
    assert "no list so named" in trueup("correct", samples(3.0), *amend, status=2).stderr
    trueup("correct", samples(3.0), "--measured-at", "2026-03-01")
    trueup("correct", samples(5.0), "--measured-at", "2026-03-02")
    refusal = trueup("correct", samples(7.0), *amend, status=2).stderr
    assert "2026-03-02T00:00:00Z, 2026-03-01T00:00:00Z" in refusal
    trueup("correct", samples(7.0), *amend, "--measured-at", "2026-03-01")
    assert list(stored()["corrected"]) == pytest.approx([3, 2])


def test_a_list_is_not_stored_under_two_times():
    trueup("correct", samples(3.0))
    moved = ("correct", "samples.csv", "--measured-at", "2026-03-01")
    assert "already stored" in trueup(*moved, status=2).stderr
    trueup("retract", "samples.csv", "--reason", "measured earlier")
    trueup(*moved)
    assert list(stored()["timestamp"]) == [pd.Timestamp("2026-03-01T00:00Z")]
    dated = trueup("correct", save("f.csv", feed()), "--measured-at", "2026-03-01", status=2)
    assert "no time column" in dated.stderr


def test_a_better_fit_takes_the_place_of_the_first():
    old, _ = published(standards())
    trueup("correct", samples(5.0))
    better = (standards("better.csv", gain=4.0), "--replaces", old[:8])
    trueup("calibrate", *better, "--dry-run")
    with Store() as store:
        assert store.standing(old).state == "published"
    new, notices = published(*better)
    assert f"{old} is revoked" in notices
    assert published(*better)[0] == new
    assert "has since been revoked" in trueup("correct", "samples.csv").stderr
    trueup("reprocess")
    assert list(stored()["corrected"]) == pytest.approx([1])
    with Store() as store:
        assert [(c.id, c.valid_from) for c in store.calibrations()] == [(new, None)]
    trueup("verify", "--replay")


def test_a_replacement_that_is_held_leaves_the_old_one_in_force():
    old, _ = published(standards())
    Path("trueup-store/trueup.toml").write_text("[[channel]]\n[channel.gates]\nmin_points = 20\n")
    held = trueup("calibrate", standards("b.csv", gain=4.0), "--replaces", old, status=1)
    assert "is not replaced" in held.stderr
    other = trueup("calibrate", "b.csv", "--instrument", "x", "--replaces", old, status=2)
    assert "belongs to default/value" in other.stderr
    with Store() as store:
        assert [c.id for c in store.calibrations()] == [old]


def test_a_new_calibration_says_what_it_does_not_carry_over():
    old, _ = published(standards(), "--model", "poly:2", "--valid-for", "30d", "--unit", "mV")
    new, notices = published(standards("b.csv", gain=2.1), "--unit", "V")
    assert f"{old}, had --model 'poly:2' and --valid-for" in notices
    assert "was in mV; this one is in V" in notices
    assert f"--replaces {new}" in published("b.csv", "--unit", "V", "--model", "poly:2")[1]


def test_revoking_says_what_applies_instead():
    first, _ = published(standards())
    second, _ = published(standards("b.csv", gain=4.0))
    assert f"applies {first}" in trueup("revoke", second, "--reason", "stale stock").stderr
    assert "No other" in trueup("revoke", first, "--reason", "stale stock").stderr


def test_a_misnamed_channel_is_shown_the_calibrated_ones():
    trueup("calibrate", standards(), "--quantity", "nitrate")
    assert "These have one: default/nitrate" in trueup("correct", samples(3.0)).stderr


def test_drift_that_is_turned_off_is_not_called_unknown(workdir):
    for stated, known in ([], False), (["--drift", "off"], True):
        store = ("--store", f"known-{known}")
        trueup("calibrate", standards(), *stated, *store)
        assert trueup_json("status", *store)["channels"][0]["drift_known"] is known
        trueup("report", "default", "--out", "r.html", *store)
        assert ("Drift is stated to be nil" in (workdir / "r.html").read_text("utf-8")) is known
