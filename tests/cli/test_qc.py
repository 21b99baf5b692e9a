"""`trueup qc`, and the commands that run the quality tests by themselves."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from tests.commands import campaign, feed, save, trueup, trueup_json
from trueup.service.schedule import JOBS
from trueup.settings.file import load_settings
from trueup.store import findings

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
