"""The loop, through its own interface and through `trueup stream`."""

import json
import queue
import sqlite3
import subprocess
import threading

import pandas as pd
import pytest
from typer.testing import CliRunner

from tests.commands import COMMAND, campaign, save, stored, trueup, trueup_json
from trueup import Store
from trueup.cli import app
from trueup.feeds import loop as looping
from trueup.feeds.parcels import Parcel
from trueup.schemas.corrected import CORRECTED_ARROW
from trueup.settings.file import Settings

T = "2026-02-01T00:00:0{}Z".format


@pytest.fixture
def loop(workdir):
    trueup("calibrate", save("c.csv", campaign()))
    with Store(timeout=0.2) as store:
        running = looping.Loop(store, Settings())
        thread = threading.Thread(target=running.run)
        thread.start()
        yield running
        running.stop()
        thread.join()


def send(loop, *records, patient=True):
    answers = queue.Queue()
    own = [{"instrument_id": "a", **record} for record in records]
    assert loop.submit(Parcel("test", answers.put, own, patient=patient))
    return answers


def test_each_record_is_judged_as_if_alone(loop):
    good = {"timestamp": T(0), "reading": 5, "rh": 40}
    outcome = send(
        loop,
        good,
        {"timestamp": T(1), "reading": "high"},
        {"time": 1769904002000, "value": 7.0, "site": "roof"},
        {"timestamp": T(3)},
        {"timestamp": T(0), "reading": 6, "rh": 40},
        {"date": "2026-02-01", "reading": 1},
        {"reading": 3},
        {"reading": 3},
    ).get(timeout=30)
    assert outcome.counts == {"rows": 8, "corrected": 4, "duplicates": 0, "quarantined": 4}
    assert [each["row"] for each in outcome.rejections] == [2, 4, 5, 6]
    assert [round(each["corrected"]) for each in outcome.records] == [2, 3, 1, 1]
    assert outcome.records[1]["timestamp"].startswith("2026-02-01T00:00:02")
    assert send(loop, {**good, "rh": 40.0}).get(timeout=30).counts["duplicates"] == 1
    assert len(loop.store.quarantined()) == 4


def test_readings_with_no_time_all_stay_though_the_clock_stalls_or_steps_back(loop):
    for reading, arrived in enumerate([1.8e9, 1.8e9, 1.8e9 - 60]):
        answers, records = queue.Queue(), [{"instrument_id": "a", "reading": reading}] * 2
        loop.submit(Parcel("test", answers.put, records, arrived=arrived))
        assert answers.get(timeout=30).counts["corrected"] == 2
    assert list(loop.store.read()["reading"]) == [0, 0, 1, 1, 2, 2]


def test_half_a_character_costs_only_its_own_record(loop):
    rows = ({"timestamp": T(k), "reading": 5, "note": note} for k, note in enumerate("a\ud800c"))
    assert send(loop, *rows).get(timeout=30).rejections == [
        {"row": 2, "cause": "is not valid text"}
    ]


def test_a_parcel_that_breaks_its_batch_is_quarantined_and_the_rest_go_on(loop):
    rows = ({"timestamp": T(k), "reading": 5, key: 1} for k, key in enumerate(["a", 7, "c"]))
    answers = [send(loop, row) for row in rows]
    assert [each.get(timeout=30).counts["quarantined"] for each in answers] == [0, 1, 0]


def test_a_new_or_revoked_calibration_applies_at_once_and_late_readings_keep_their_own(loop):
    def value(time):
        return send(loop, {"timestamp": time, "reading": 9}).get(timeout=30).records[0]["corrected"]

    assert value(T(1)) == pytest.approx(4)
    later = save("d.csv", campaign(gain=4).assign(timestamp=T(5)))
    (new,) = trueup_json("calibrate", later)["calibrations"]
    assert (value(T(6)), value(T(2))) == pytest.approx((2, 4))
    trueup("revoke", new["id"], "--reason", "wrong gas")
    assert value(T(7)) == pytest.approx(4)


def test_a_locked_database_answers_nothing_that_it_did_not_store(loop, monkeypatch):
    monkeypatch.setattr(looping, "QUEUE_ROWS", 2)
    lock = sqlite3.connect("trueup-store/ledger.db", isolation_level=None)
    lock.execute("BEGIN IMMEDIATE")
    waiting = send(loop, {"timestamp": T(0), "reading": 5})
    loop.submit(Parcel("http", (hasty := queue.Queue()).put, [{"reading": 5}], patient=False))
    assert "lock" in str(hasty.get(timeout=30).error)
    assert waiting.empty()
    assert not loop.submit(Parcel("test", print, [{"reading": 1}] * 2), timeout=0.05)
    lock.close()
    assert waiting.get(timeout=30).counts["corrected"] == 1
    assert (len(stored()), loop.fault) == (1, None)


def test_compaction_keeps_every_reading_and_its_story(loop):
    for k in range(6):
        send(loop, {"timestamp": T(k), "reading": 5 + k}).get(timeout=30)
        loop.store.storage.seal()
    trueup(
        "correct", save("f.csv", pd.DataFrame({"timestamp": [T(7)], "reading": 1})), "--level", 0.9
    )
    before = stored()[CORRECTED_ARROW.names]
    assert trueup_json("compact")["joined"] == 6
    assert trueup_json("compact")["joined"] == 0
    pd.testing.assert_frame_equal(stored()[CORRECTED_ARROW.names], before)
    assert len(list((loop.store.path / "corrected").iterdir())) == 2
    assert not loop.store.verify(replay=True).faults
    assert before["input_id"][2] in json.dumps(loop.store.explain("a", T(2)))
    assert send(loop, {"timestamp": T(2), "reading": 7}).get(timeout=30).counts["duplicates"] == 1


def test_stream_answers_each_line_before_the_input_ends(workdir):
    trueup("calibrate", save("c.csv", campaign()))
    command = [*COMMAND, "stream", "--instrument", "a"]
    with subprocess.Popen(
        command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True
    ) as child:
        answers = []
        for line in ('{"timestamp": "2026-02-01T00:00Z", "reading": 5}', "{oops", "7"):
            print(line, file=child.stdin, flush=True)
            answers.append(json.loads(child.stdout.readline()))
    assert child.returncode == 0
    assert [answers[0]["corrected"], answers[2]["corrected"]] == pytest.approx([2, 3])
    assert answers[1] == {"error": "is not JSON"}
    assert len(stored()) == 2


def test_stream_answers_csv_with_csv(workdir):
    text = f"instrument_id,timestamp,reading,note\n007,{T(0)},5,=1+1\n007,{T(1)}\n"
    header, first, second = CliRunner().invoke(app, ["stream"], input=text).stdout.splitlines()
    row = dict(zip(header.split(","), first.split(","), strict=True))
    assert (row["instrument_id"], row["note"], row["flag"]) == ("007", "'=1+1", "2")
    assert "has 2 fields" in second
    assert CliRunner().invoke(app, ["stream"], input="a;b\n1;2\n").exit_code == 2
