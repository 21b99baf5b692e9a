from pathlib import Path

import pandas as pd
import pytest

from tests.commands import campaign, feed, save, trueup, trueup_json

pytestmark = pytest.mark.usefixtures("workdir")


def test_status_shows_each_channels_calibration_and_flags():
    fitted = trueup_json("calibrate", save("c.csv", campaign()), "--valid-for", "1d")
    trueup("correct", save("f.csv", feed(), feed(2, instrument="z")))
    a, z = trueup_json("status")["channels"]
    assert a["calibration_id"] == fitted["calibrations"][0]["id"]
    assert pd.Timestamp(a["due"]) == pd.Timestamp("2026-01-02T07:00Z")
    assert (a["readings"], a["flags"]["suspect"]) == (5, 5)
    assert (z["calibration_id"], z["flags"]["not_evaluated"]) == (None, 2)
    assert "overdue" in trueup("status").stdout


def test_export_selects_an_instrument_and_a_half_open_period():
    trueup("calibrate", save("c.csv", campaign()))
    trueup("correct", save("f.csv", feed().assign(T=3.5), feed(instrument="z")))
    assert trueup_json("export", "--out", "all.parquet")["rows"] == 10
    period = ["--start", "2026-02-01T00:00:01Z", "--end", "2026-02-01T00:00:03Z"]
    trueup("export", "--out", "some.csv", "--instrument", "a", *period)
    some = pd.read_csv("some.csv")
    assert some["corrected"].tolist() == pytest.approx([2, 3])
    assert some["T"].tolist() == [3.5, 3.5]


def test_an_export_of_nothing_still_has_its_header():
    trueup("calibrate", save("c.csv", campaign()))
    assert "no stored reading" in trueup("export", "--out", "out.csv").stderr
    assert "variance" in pd.read_csv("out.csv").columns


@pytest.mark.parametrize("command", [["status"], ["export", "--out", "out.csv"]])
def test_looking_at_a_mistyped_store_does_not_create_it(command):
    assert "typo" in trueup(*command, "--store", "typo", status=2).stderr
    assert not Path("typo").exists()


def test_users_text_is_neither_markup_nor_a_formula():
    name = "=[/bold][red]x"
    assert name in trueup("calibrate", save("c.csv", campaign(name))).stdout
    assert name in trueup("status").stdout
    trueup("correct", save("f.csv", feed(instrument=name).assign(note="@home")), "--out", "o.csv")
    assert pd.read_csv("o.csv").loc[0, ["instrument_id", "note"]].tolist() == [f"'{name}", "'@home"]
    trueup("export", "--out", "o.parquet")
    assert pd.read_parquet("o.parquet")["instrument_id"][0] == name
