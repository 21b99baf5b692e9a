"""A format or a logger is one module and one line in its table, by every way in."""

import threading
import time
from contextlib import ExitStack

import httpx
import numpy as np
import pyarrow as pa
import pytest

from tests.commands import trueup_json
from trueup.errors import InputError
from trueup.feeds.inbox import InboxFeed
from trueup.feeds.loop import Loop
from trueup.readers import formats, loggers, read_table
from trueup.readers.layout import Hints, Layout, Opened
from trueup.settings.file import Settings
from trueup.store import Store
from trueup.web.feed import HttpFeed

MAGIC = b"TOY\0"


def open_toy(path, options):
    if path.stat().st_size % 16 != len(MAGIC):
        raise InputError("the last record is cut short.")
    seconds, readings = np.fromfile(path, "<f8", offset=len(MAGIC)).reshape(-1, 2).T
    table = pa.table({"timestamp": seconds, "reading": readings})
    return Opened(lambda: iter([table]), Hints(instrument="toy-1"))


def toy_layout(rows):
    if rows[0][0] != "TOYLOG":
        return None
    hints = Hints(instrument=rows[0][1], time=("t",), readings=("v",))
    return Layout("toylog", ("t", "v"), 1, hints)


@pytest.fixture(autouse=True)
def registered(monkeypatch):
    toy = formats.Format("toy", lambda _, head: head.startswith(MAGIC), open_toy)
    monkeypatch.setattr(formats, "FORMATS", (toy, *formats.FORMATS))
    monkeypatch.setattr(loggers, "MAKERS", (toy_layout, *loggers.MAKERS))


def toy_file(n):
    return MAGIC + np.array([1.7e9 + n, n], "<f8").tobytes()


def toy_log(n):
    return f"TOYLOG,toy-1\n{1_700_000_000 + n},{n}\n".encode()


@pytest.mark.parametrize("content", [toy_file, toy_log])
def test_it_is_read_by_the_commands_the_inbox_and_http(workdir, content):
    (workdir / "a.toy").write_bytes(content(1))
    assert trueup_json("correct", "a.toy")["corrected"] == 1
    settings = Settings.model_validate({"inbox": {"settle": 0.02}, "http": {"port": 0}})
    with Store("trueup-store") as store, ExitStack() as stack:
        (store.path / "inbox/readings/b.toy").write_bytes(content(2))
        loop = Loop(store, settings)
        inbox, http = InboxFeed(loop, settings), HttpFeed(loop, settings)
        thread = threading.Thread(target=loop.run)
        for feed in (inbox, http):
            feed.start()
            stack.callback(feed.close)
        thread.start()
        stack.callback(thread.join)
        stack.callback(loop.stop)
        httpx.post(f"{http.url}/readings", content=content(3), trust_env=False).raise_for_status()
        deadline = time.monotonic() + 15
        while len(rows := store.read()) < 3 and time.monotonic() < deadline:
            time.sleep(0.02)
    assert sorted(rows["reading"]) == [1, 2, 3]
    assert set(rows["instrument_id"]) == {"toy-1"}


def test_its_refusals_get_the_files_name(workdir):
    (workdir / "a.toy").write_bytes(toy_file(1)[:-1])
    with pytest.raises(InputError, match=r"^a\.toy: the last record"):
        read_table("a.toy")
