"""A new feed is one file and one line in the table."""

import pickle
import sys

import pytest

from trueup.errors import InputError
from trueup.feeds.service import Service
from trueup.settings.feeds import FEEDS
from trueup.settings.file import load_settings, with_feeds
from trueup.settings.template import template

TOY = """
from trueup.feeds.parcels import Parcel
from trueup.settings.section import Section

class ToySettings(Section):
    value: float = 1.5

class ToyFeed:
    section, healthy = ToySettings, True

    def __init__(self, loop, settings):
        self.loop, self.own, self.answers = loop, settings.of_feed("toy"), []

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
