"""Co-locating the wide files of docs/how-to/network.md, whose truth simulate.py states."""

import re
import shutil
from pathlib import Path

import pandas as pd
import pytest

from tests.commands import save, trueup, trueup_json

EXAMPLES = Path(__file__).resolve().parents[2] / "docs/examples/network"
FILES = ("calibrate", "sensor.csv", "--reference-file", "analyser.csv", "--every", "1h")
PAIR = (*FILES, "--timezone", "+01:00", "--missing", "-999", "--dry-run")
WIDE = ("--reading=pm25=PM25", "--reading=NO2", "--reference=pm25=PM2.5", "--reference=no2=NO2")


@pytest.fixture(autouse=True)
def files(workdir):
    shutil.copytree(EXAMPLES, workdir, dirs_exist_ok=True)


def test_each_remedy_in_the_first_warning_pairs_two_wide_files():
    first, *rest = trueup(*PAIR, *WIDE, status=2).stderr.splitlines()
    assert first.startswith("Warning: default/NO2, default/pm25: the clocks look shifted")
    assert "shifted" not in "".join(rest)
    remedies = re.findall(r"use (--.*?)[.,]", first)
    assert len(remedies) == 3
    for remedy in remedies:
        no2, pm = trueup_json(*PAIR, *WIDE, *remedy.split())["calibrations"]
        for fit, truth in ((no2, {"b0": 6, "b1": 0.8}), (pm, {"b0": 2, "b1": 1.4})):
            for name, value in truth.items():
                assert fit["params"][name] == pytest.approx(value, abs=3 * fit["std_errors"][name])
    assert (no2["n_points"], no2["reference_unit"], pm["reference_unit"]) == (72, "ppb", "ug/m3")


def test_no_zone_is_offered_for_times_that_have_their_offset():
    rows = pd.read_csv("analyser.csv")
    save("analyser.csv", rows.assign(Date=rows["Date"] + "+01:00"))
    first = trueup(*PAIR, *WIDE, status=2).stderr.splitlines()[0]
    assert "--reference-timezone" not in first
    assert "the reference's clock is off, correct the times" in first


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ("--reading=PM25", "found 'Date', 'PM2.5 (ug/m3)', 'NO2 (ppb)'. Name it with --reference"),
        ("--reference=NO2", "found 'Time', 'PM25', 'NO2', 'RH'. Name it with --reading"),
        ("--reading=NO2 --reference=O3", "Check the --reference option"),
        ("--reading=NO2 --reference=NO2 --reference-time=T", "Check the --reference-time option"),
        ("--reading=NO2 --reference=NO2 --reference-timezone=X", "Give --reference-timezone a"),
        ("--reading=pm=PM25 --reference=no2=NO2", "has no quantity 'no2'"),
    ],
)
def test_errors_speak_of_the_right_file_and_option(options, words):
    message = trueup(*PAIR, *options.split(), status=2).stderr
    assert words in message
    assert "trueup:" not in message


@pytest.mark.parametrize("command", ["calibrate", "compare"])
def test_one_file_has_one_reference(command):
    options = ("--timezone=UTC", "--reading=RH", "--reference=NO2", "--reference=PM25")
    assert "one" in trueup(command, "sensor.csv", *options, status=2).stderr
