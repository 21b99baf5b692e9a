"""The service: a new feed is one file and one line in the table, and its faults are seen."""

import pickle
import queue
import sys

import pandas as pd
import pytest

from tests.commands import trueup, trueup_json
from trueup import Store
from trueup.errors import InputError
from trueup.feeds.parcels import Parcel, Unreadable
from trueup.service.feeds import Service, with_feeds
from trueup.settings.feeds import FEEDS
from trueup.settings.file import load_settings
from trueup.settings.template import template

TOY = """
from trueup.feeds.parcels import Parcel
from trueup.settings.sections import Section

class ToySettings(Section):
    value: float = 1.5

class ToyFeed:
    section, healthy = ToySettings, True

    def __init__(self, loop, settings):
        self.loop, self.own, self.answers = loop, settings.of_feed("toy", self.section), []

    def start(self):
        self.loop.submit(Parcel("toy", self.answers.append, [{"reading": self.own.value}]))

    def stop_receiving(self): ...

    def close(self): ...

    def describe(self):
        return f"always {self.own.value}"
"""


def test_a_feed_with_a_setting_of_its_own_needs_one_file_and_one_line(tmp_path, monkeypatch):
    (tmp_path / "toy_feed.py").write_text(TOY)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setitem(FEEDS, "toy", "toy_feed:ToyFeed")
    (store := tmp_path / "store").mkdir()
    write = (store / "trueup.toml").write_text
    assert load_settings(store).of_feed("toy") is None

    write("[http]\nport = 0\n[toy]\nvalue = 7.0")
    settings = pickle.loads(pickle.dumps(load_settings(store)))  # as for a worker process
    assert "toy_feed" not in sys.modules
    service = Service(store, settings)
    service.start()
    service.stop()
    assert service.describe()["toy"] == "always 7.0"
    assert [row["reading"] for row in service.feeds["toy"].answers[0].records] == [7]

    assert "# [toy]\n\n# value = 1.5" in template(with_feeds())
    for text, words in [
        ("[toy]\nvalu = 7.0", r"in \[toy\]: did you mean 'value'"),
        ("[toi]", "'toy'"),
    ]:
        write(text)
        with pytest.raises(InputError, match=words):
            Service(store)


def test_a_feed_whose_rows_are_all_quarantined_shows_in_the_log_and_in_status(workdir, caplog):
    (store := workdir / "trueup-store").mkdir()
    (store / "trueup.toml").write_text("[http]\nport = 0\n")
    service = Service(None)
    service.start()
    try:
        for n, key in enumerate(["PM25", "NO2", "NO2", "NO2"]):
            answers = queue.Queue()
            service.loop.submit(Parcel("mqtt", answers.put, [Unreadable(f"has no {key}", str(n))]))
            answers.get(timeout=30)
        assert len(caplog.messages) == 1
    finally:
        service.stop()
    assert [message.partition(". See")[0] for message in caplog.messages] == [
        "Quarantined 1 of the last 1 rows from mqtt. Commonest cause: has no PM25",
        "Quarantined 3 of the last 3 rows from mqtt. Commonest cause: has no NO2",
    ]
    (found,) = trueup_json("status")["quarantine"]["inputs"]
    assert (found["input"], found["rows"], found["cause"]) == ("mqtt", 4, "has no NO2")
    assert "3" in pd.read_parquet(found["file"])["values"].iloc[-1]
    assert "Commonest cause: has no NO2" in trueup("status").stdout
    with Store() as store:
        assert not store.quarantine.recent(hours=0).inputs
