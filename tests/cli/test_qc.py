"""`trueup qc`, and the commands that run the quality tests by themselves."""

import re
import subprocess
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from tests.commands import COMMAND, campaign, feed, save, trueup, trueup_json
from trueup.errors import InputError
from trueup.service.schedule import JOBS
from trueup.settings.file import load_settings
from trueup.store import Store, findings

SETTINGS = Path("trueup-store/trueup.toml")
RANGE = "[[channel]]\n[channel.qc]\ngross_range = {fail = [0, 4.5]}\n"


@pytest.fixture(autouse=True)
def calibrated(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    trueup("calibrate", save("campaign.csv", campaign()))


def exported():
    summary = trueup_json("export", "--out", "all.csv")
    return pd.read_csv("all.csv")["flag"].tolist(), summary["notices"]


def test_an_export_says_when_readings_are_untested_and_the_service_has_work():
    (job,) = (each for each in JOBS if each.name == "qc")

    def has_work():
        return job.work(SETTINGS.parent, load_settings(SETTINGS.parent))

    trueup("correct", save("feed.csv", feed()))
    assert "--suggest" in trueup("qc").stderr
    assert not has_work()
    SETTINGS.write_text(RANGE)
    assert has_work()
    assert "Run `trueup qc`" in exported()[1][0]
    assert "1 (20.00%)" in trueup("qc", "--instrument", "a").stdout
    assert exported() == ([1, 1, 1, 1, 4], [])
    assert not has_work()
    assert "5 readings tested" in trueup("log").stdout
    assert "no instrument 'b'" in trueup("qc", "--instrument", "b", status=2).stderr


def test_correct_and_reprocess_keep_the_findings_current():
    SETTINGS.write_text(RANGE)
    said = trueup("correct", save("feed.csv", feed()), "--out", "out.csv").stderr
    assert "Newly flagged by the quality tests: 1 gross_range" in said
    assert pd.read_csv("out.csv")["flag"].tolist() == exported()[0] == [1, 1, 1, 1, 4]
    trueup("calibrate", save("new.csv", campaign(gain=1.6)), "--valid-from", "2026-01-15")
    trueup("reprocess")
    assert exported() == ([1, 1, 1, 4, 4], [])
    assert trueup_json("verify", "--replay")["notices"] == []


def test_replay_names_findings_that_the_readings_do_not_give(monkeypatch):
    SETTINGS.write_text(RANGE)
    with monkeypatch.context() as lenient:
        lenient.setattr(findings, "run", lambda *_: {})
        trueup("correct", save("feed.csv", feed()))
    trueup("verify")
    assert "changes 1 of the findings" in trueup("verify", "--replay", status=1).output


def test_suggestions_work_as_settings_and_never_replace_them():
    rows = feed(2000).assign(reading=np.random.default_rng(0).normal(7, 0.2, 2000))
    rows.loc[700, "reading"] = 14
    trueup("correct", save("feed.csv", rows))
    (told,) = trueup_json("qc", "--suggest", "--out", SETTINGS)["channels"]
    (found,) = trueup_json("qc")["channels"]
    assert {t["test"]: t["suspect"] + t["failed"] for t in found["tests"]} == told["by_test"]
    assert exported()[0][700] > 2
    before = SETTINGS.read_text()
    assert "would replace" in trueup("qc", "--suggest", "--out", SETTINGS, status=2).stderr
    assert SETTINGS.read_text() == before == trueup("qc", "--suggest", "--out", "-").stdout
    assert "goes with --suggest" in trueup("qc", "--out", "x.toml", status=2).stderr


@pytest.mark.slow
def test_a_stream_is_answered_with_the_live_tests_and_leaves_findings():
    SETTINGS.write_text(RANGE)
    lines = feed().to_csv(index=False)
    done = subprocess.run([*COMMAND, "stream"], input=lines, capture_output=True, text=True)
    assert ["gross_range" in line for line in done.stdout.splitlines()[-2:]] == [False, True]
    assert exported() == ([1, 1, 1, 1, 4], [])


@pytest.mark.slow
def test_the_flow_gives_the_commands_summary(prefect_client):
    from trueup.flows.qc import qc

    trueup("correct", save("feed.csv", feed()))
    SETTINGS.write_text(RANGE)
    done = qc(str(SETTINGS.parent))
    assert done["tested"] == 5
    assert done["channels"] == trueup_json("qc", "--direct")["channels"]


def test_a_sonde_with_no_calibration_is_told_how_to_get_values_to_test():
    rows = feed(300, "sonde").assign(reading=np.random.default_rng(0).normal(7, 0.2, 300))
    trueup("correct", save("feed.csv", rows), "--quantity", "ph")
    said = trueup("qc", "--suggest", "--out", "s.toml", status=2).stderr
    assert not Path("s.toml").exists()
    (advice,) = re.findall(r"`trueup (import .*?)`", said, re.S)
    assert advice in trueup("qc").stderr
    for blank, value in {"ID": "sonde", "NAME": "ph", "LOW:HIGH": "0:14", "U": "0.1"}.items():
        advice = re.sub(rf"\b{blank}\b", value, advice)
    trueup(*advice.split())
    trueup("reprocess")
    assert trueup_json("qc", "--suggest")["channels"][0]["tests"]


@pytest.mark.parametrize(
    ("unsuited", "suited", "told"),
    [
        ("flat_line = {threshold = 12}", 'flat_line = "12d"', "must hold three readings"),
        ("spike = 50", 'spike = 50\nmax_gap = "3d"', "count as gaps"),
        ("excursion = 50", 'excursion = {suspect = 50, window = "20d"}', "five readings"),
        ('agree = {instrument = ["a", "b"], absolute = 1}', None, "raise `within`"),
        ('rate_of_change = {threshold = 5}\nmax_gap = "3d"', None, "is per second"),
    ],
)
def test_a_test_that_cannot_flag_such_readings_does_not_seem_to_pass(unsuited, suited, told):
    trueup("calibrate", save("b.csv", campaign("b")))
    when = pd.date_range("2026-02-01", periods=30, freq="2D", tz="UTC")
    twin = feed(30, "b").assign(timestamp=when + pd.Timedelta("2min"))
    trueup("correct", save("feed.csv", feed(30).assign(timestamp=when), twin))
    SETTINGS.write_text(f"[[channel]]\n[channel.qc]\n{unsuited}\n")
    (notice,) = trueup_json("qc")["notices"]
    assert told in notice
    if suited:
        SETTINGS.write_text(f"[[channel]]\n[channel.qc]\n{suited}\n")
        assert trueup_json("qc")["notices"] == []


def test_findings_of_a_mistyped_name_or_event_are_not_an_empty_table():
    with Store(SETTINGS.parent) as store:
        with pytest.raises(InputError, match="no instrument 'A'"):
            store.findings("A")
        with pytest.raises(InputError, match="999"):
            store.findings(as_of=999)
