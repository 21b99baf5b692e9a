"""A reading is stored the same, whichever way it came."""

import json
import re
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path

import httpx
import numpy as np
import pandas as pd
import pytest
from paho.mqtt.publish import single
from typer.testing import CliRunner

from tests.broker import Broker
from tests.commands import campaign, save, stored, trueup, trueup_json
from tests.programs import wait_for
from trueup import Store
from trueup.cli import app
from trueup.service.feeds import Service

pytestmark = pytest.mark.usefixtures("workdir")


def seeded_rows(seed, count=40):
    """Cells as text, with gaps, words, marks for no value, bad rows, duplicates and conflicts."""
    random = np.random.default_rng(seed)

    def some(common, *rare):
        return [str(random.choice(rare)) if random.random() < 0.2 else each for each in common]

    seconds = random.integers(0, 30, count)
    rows = pd.DataFrame(
        {
            "Instrument ID": random.choice(["a", "b", "unknown"], count),
            "timestamp": some([f"2026-02-01T00:00:{s:02d}Z" for s in seconds], "soon"),
            "reading": some([f"{x:.2f}" for x in random.uniform(1, 9, count)], "", "x", "-9999"),
            "temp": some([f"{x:.1f}" for x in random.uniform(18, 22, count)], "", "ERR", "NA"),
            "tag": some(random.choice(["A1", "B2"], count), "12", "007", "1.10", "1e3", ""),
            "sample_id": some(random.choice(["1.10", "1.1"], count), "S-1", ""),
        }
    )
    return pd.concat([rows, rows[:3]], ignore_index=True)


def records(rows):
    return [{key: cell or None for key, cell in row.items()} for row in rows.to_dict("records")]


@contextmanager
def service(store, more=""):
    with open(Path(store, "trueup.toml"), "a") as settings:
        settings.write(f"[http]\nport = 0\n[inbox]\nsettle = 0.05\n{more}")
    running = Service(store)
    running.loop.notices.tell = (told := []).append
    running.start()
    try:
        yield running, told
    finally:
        running.stop()


def post(store, query="", **body):
    with service(store) as (running, _):
        url = f"{running.feeds['http'].url}/readings{query}"
        return httpx.post(url, trust_env=False, timeout=30, **body).raise_for_status().json()


def stream(store, text, *options):
    result = CliRunner().invoke(app, ["stream", "--store", store, *options], text)
    assert result.exit_code == 0, result.output
    return result.stderr


def by_file(store, rows):
    return trueup_json("correct", save("f.csv", rows), "--store", store)["notices"]


def by_inbox(store, rows, follow="true"):
    with service(store, f'[[inbox.files]]\npattern = "*"\nfollow = {follow}') as (running, told):
        Path(save("f.csv", rows)).rename(f"{store}/inbox/readings/f.csv")
        wait_for(lambda: running.store.head()[0] > 1)
    return told


def by_mqtt(store, rows):
    with Broker("broker") as broker:
        mqtt = f'[mqtt]\nport = {broker.port}\ntopic = "in"\noutput = ""'
        with service(store, mqtt) as (running, told):
            wait_for(lambda: running.feeds["mqtt"].healthy)
            single("in", json.dumps(records(rows)), qos=1, hostname="127.0.0.1", port=broker.port)
            wait_for(lambda: running.store.head()[0] > 1)
    return told


def lines(rows):
    return "".join(f"{json.dumps(each)}\n" for each in records(rows))


WAYS = {
    "followed": by_inbox,
    "whole": lambda store, rows: by_inbox(store, rows, follow="false"),
    "stdin-csv": lambda store, rows: stream(store, rows.to_csv(index=False)).splitlines(),
    "stdin-json": lambda store, rows: stream(store, lines(rows)).splitlines(),
    "http-csv": lambda store, rows: post(store, content=rows.to_csv(index=False))["notices"],
    "http-json": lambda store, rows: post(store, json=records(rows))["notices"],
    "mqtt": by_mqtt,
}


def result(way, store, rows):
    """The stored rows, raw and exported; the quarantine; and what the notices are about."""
    trueup("calibrate", save("c.csv", campaign("a"), campaign("b", gain=3)), "--store", store)
    notices = " ".join(way(store, rows))
    raw = stored(store).drop(columns=["input_id", "input_row"])
    trueup("export", "--out", "out.csv", "--store", store)
    exported = pd.read_csv("out.csv", dtype=str).drop(columns=["input_id", "input_row"])
    with Store(store) as opened:
        causes = sorted(re.sub(r" \(.*", "", cause) for cause in opened.quarantined()["cause"])
    subjects = re.findall(r"(-9999) in ('\w+')|of column ('\w+') are not numbers", notices)
    tables = (each.sort_values(["timestamp", "instrument_id"]) for each in (raw, exported))
    return *(each.to_csv(index=False) for each in tables), causes, set(subjects)


@pytest.mark.parametrize("seed", [0, *(pytest.param(n, marks=pytest.mark.slow) for n in (1, 2))])
@pytest.mark.parametrize("way", WAYS)
def test_every_way_in_stores_quarantines_and_tells_what_a_file_does(way, seed):
    rows = seeded_rows(seed)
    wanted = result(by_file, "file", rows)
    assert len(wanted[3]) == 2
    assert {"reading is not a number"} < set(wanted[2])
    assert result(WAYS[way], "other", rows) == wanted


@pytest.mark.parametrize("way", WAYS)
def test_every_way_in_has_the_same_limits_and_tells_of_wrong_clocks(way):
    times = ["1970-01-01T00:00:05Z", "2099-01-01T00:00:00Z", *["2026-02-01T00:00:00Z"] * 3]
    rows = pd.DataFrame({"instrument_id": [*"xxyza"], "timestamp": times, "reading": "5"})
    trueup("calibrate", save("c.csv", campaign("a")), "--store", "s")
    Path("s/trueup.toml").write_text("[limits]\nchannels = 1\n")
    notices = " ".join(WAYS[way]("s", rows))
    assert notices.count("a clock seems to be wrong") == 2
    assert stored("s")["instrument_id"].tolist() == ["x", "a", "x"]
    with Store("s") as opened:
        assert opened.quarantined()["cause"].str.contains("`channels` under").tolist() == [True] * 2


@pytest.mark.parametrize("key", ["Instrument ID", "instrument", "instrument_id", "INSTRUMENT"])
def test_a_records_own_instrument_wins_over_the_default_however_it_is_spelt(key):
    trueup("calibrate", save("c.csv", campaign("a"), campaign("b", gain=4)))
    answer = post("trueup-store", "?instrument=b", json=[{key: "a", "reading": 5}, {"reading": 5}])
    found = [(row["instrument_id"], round(row["corrected"], 6)) for row in answer["readings"]]
    assert found == [("a", 2), ("b", 1)]
    assert "--instrument b is not used" in answer["notices"][0]
    stream("trueup-store", json.dumps({key: "a", "reading": 7}), "--instrument", "b")
    assert stored()["instrument_id"].tolist() == ["a", "b", "a"]


@pytest.mark.parametrize(
    "cells", [["12", "A1", "B2"], ["1.10", "A1", "B2", "007", "C3"], ["NA", "1e3", "x", "y"]]
)
@pytest.mark.parametrize("stream_first", [False, True])
def test_a_label_column_with_numbers_in_it_keeps_its_text_and_is_no_conflict(cells, stream_first):
    times = [f"2026-02-01T00:00:0{n}Z" for n in range(len(cells))]
    path = save("f.csv", pd.DataFrame({"timestamp": times, "reading": 1, "tag": cells}))
    if stream_first:
        stream("trueup-store", Path(path).read_text())
    assert trueup_json("correct", path, "--out", "own.csv")["quarantined"] == 0
    assert f"{len(cells)} duplicates" in stream("trueup-store", Path(path).read_text())
    trueup("export", "--out", "all.csv")
    for out in ("own.csv", "all.csv"):
        assert pd.read_csv(out, dtype=str, keep_default_na=False)["tag"].tolist() == cells


def test_a_column_first_taken_for_numbers_is_exported_as_text_once_it_is_mostly_words():
    for day, cells in ((1, ["1.10", "2.0"]), (2, ["A1", "B2", "C3"])):
        times = [f"2026-02-0{day}T00:00:0{n}Z" for n in range(len(cells))]
        trueup("correct", save("f.csv", pd.DataFrame({"time": times, "reading": 1, "tag": cells})))
    with Store() as store:
        assert store.read()["tag"].tolist() == ["1.10", "2.0", "A1", "B2", "C3"]


@pytest.mark.parametrize(
    ("first", "second", "same"),
    [
        ("21.5", "21.50", True),
        ("", "NA", True),
        ("9", "09", True),
        ("07", "007", False),
        ("A1", "a1", False),
    ],
)
def test_extra_cells_are_compared_as_numbers_unless_they_are_words_or_codes(first, second, same):
    for cell in (first, second):
        text = f"timestamp,reading,tag\n2026-02-01T00:00Z,1,{cell}\n"
        told = stream("trueup-store", text)
    assert f"{int(same)} duplicates, {int(not same)} quarantined" in told


def test_a_sender_hears_only_the_notices_of_its_own_records():
    Store().close()
    with service("trueup-store") as (running, _), ThreadPoolExecutor(8) as senders:
        url = f"{running.feeds['http'].url}/readings"

        def send(reading):
            return httpx.post(url, json={"reading": reading}, trust_env=False, timeout=30).json()

        answers = list(senders.map(send, [-9999, 1, 2, 3] * 4))
    assert [len(each["notices"]) for each in answers] == [1, 0, 0, 0] * 4


def test_an_answer_gives_a_records_own_keys_back_whatever_shares_its_commit():
    Store().close()
    sent = [{"temp": 21.5, "fw": "1.10"}, {"temp": "ERR"}, {"temp": "ERR", "flag": "007"}]
    answers = post("trueup-store", json=[{"reading": 1, **each} for each in sent])["readings"]
    found = [
        {k: v for k, v in each.items() if k in ("temp", "fw", "feed_flag")} for each in answers
    ]
    assert found == [sent[0], sent[1], {"temp": "ERR", "feed_flag": "007"}]


def test_the_remedy_for_a_mark_of_no_value_works_for_json_too():
    Store().close()
    answer = post("trueup-store", "?missing=-9999", json={"reading": -9999})
    assert (answer["readings"][0]["flag"], answer["notices"]) == (9, [])


def test_a_default_instrument_in_another_unicode_form_is_the_same_one():
    trueup("calibrate", save("c.csv", campaign("Z\u00fcrich")))
    stream("trueup-store", "5\n", "--instrument", "Zu\u0308rich")
    assert stored()["flag"].tolist() == [1]


def test_an_output_that_cannot_be_written_is_refused_before_a_store_is_made():
    path = save("l.csv", pd.DataFrame({"reading": [1]}))
    trueup("correct", path, "--out", "nowhere/x.csv", "--measured-at", "2020-01-01", status=2)
    assert not Path("trueup-store").exists()


def labelled(*versions):
    days = pd.date_range("2026-02-01", periods=len(versions), tz="UTC")
    return save("v.csv", pd.DataFrame({"timestamp": days, "reading": 1, "fw": versions}))


def test_a_column_has_the_same_type_and_text_in_every_selection():
    trueup("correct", labelled("1.10", "NA", "beta", "rc1", "rc2"))
    with Store() as store:
        assert store.read(end="2026-02-03T00:00Z")["fw"].tolist() == ["1.10", "NA"]
    assert '"1.10"' in trueup("export", "--end", "2026-02-02T00:00Z", "--out", "-").stdout


def test_an_amendment_can_respell_a_label():
    trueup("correct", labelled("1.10", "NA", "beta", "rc1"))
    trueup("correct", labelled("1.1", "None", "beta", "rc1"), "--amend", "--reason", "typing")
    with Store() as store:
        assert store.read()["fw"].tolist() == ["1.1", "None", "beta", "rc1"]
