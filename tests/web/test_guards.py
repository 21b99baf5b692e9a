import logging
import socket
import sqlite3
import time
from contextlib import closing

import pandas as pd
import pytest

from trueup.errors import InputError
from trueup.feeds.loop import QUEUE_ROWS
from trueup.settings.feeds import HttpSettings
from trueup.settings.file import Settings
from trueup.store.view import View
from trueup.web.feed import HttpFeed

ROW = {"timestamp": "2025-03-01T00:00Z", "reading": 3}
TOKEN = "made-up-for-this-test"


def test_a_page_from_another_origin_cannot_post_or_read_by_rebinding(serve):
    http = serve()
    for headers in (
        {"Origin": "https://other.example"},
        {"Origin": "http://127.0.0.1:1"},
        {"Origin": "null"},
        {"Sec-Fetch-Site": "same-site"},
        {"Host": "other.example", "Origin": "http://other.example"},
    ):
        assert http.post("/readings", json=ROW, headers=headers).status_code == 403
    assert http.get("/readings", headers={"Host": "other.example"}).status_code == 403
    own = {"Origin": http.feed.url, "Sec-Fetch-Site": "same-origin"}
    assert http.post("/readings", json=ROW, headers=own).json()["corrected"] == 1


def test_a_token_guards_all_but_health_and_is_written_nowhere(serve, tmp_path, caplog):
    caplog.set_level(logging.DEBUG)
    (tmp_path / "token").write_text(TOKEN + "\n")
    http = serve('token_file = "../token"')
    for given in ("", "Bearer wrong", f"Bearer {TOKEN}x", f"Basic {TOKEN}"):
        assert http.post("/readings", json=ROW, headers={"Authorization": given}).status_code == 401
    assert [http.get(path).status_code for path in ("/metrics", "/health")] == [401, 200]
    http.headers["Authorization"] = f"Bearer {TOKEN}"
    assert http.post("/readings", json=ROW).json()["corrected"] == 1
    assert http.get("/openapi.json").json()["security"] == [{"token": []}]
    assert TOKEN not in caplog.text + http.feed.describe() + str(list(http.loop.store.events()))


def test_an_open_address_a_busy_port_or_a_weak_token_refuses_to_start(serve, monkeypatch):
    http = serve()

    def start(**section):
        # The port is this test's own and taken, so nothing listens even if a check is broken.
        section = HttpSettings(port=http.base_url.port, **section)
        HttpFeed(http.loop, Settings(http=section)).start()

    with pytest.raises(InputError, match="needs a token"):
        start(host="0.0.0.0")
    with pytest.raises(InputError, match="Cannot listen"):
        start()
    with pytest.raises(InputError, match="cannot be read"):
        start(token_file="absent")
    monkeypatch.setenv("TRUEUP_HTTP_TOKEN", "short")
    with pytest.raises(InputError, match="16 or more"):
        start()


def test_input_past_a_limit_is_refused_and_a_declared_size_before_the_body_is_sent(serve):
    http = serve("max_body_bytes = 100_000\nmax_rows = 10")
    with socket.create_connection(("127.0.0.1", http.base_url.port), timeout=10) as raw:
        raw.sendall(b"POST /readings HTTP/1.1\r\nHost: localhost\r\nContent-Length: 100001\r\n\r\n")
        assert raw.recv(100).startswith(b"HTTP/1.1 413")
    packed = pd.DataFrame({"reading": [1.0], "note": ["x" * 900_000]}).to_parquet()
    many = pd.DataFrame({"reading": range(11)})
    records = "[" + ",".join(["{}"] * 20_001) + "]"
    for body in (iter([b"1" * 60_000] * 2), many.to_csv(), many.to_parquet(), packed, records):
        assert http.post("/readings", content=body).status_code == 413
    assert http.post("/readings", content=many[:10].to_parquet()).json()["corrected"] == 10


def test_a_stalled_body_is_refused_but_a_slow_download_is_whole(serve, monkeypatch):
    http = serve()
    http.post("/readings", json=ROW)
    batches = View.batches

    def slowly(*arguments, **options):
        time.sleep(0.1)
        yield from batches(*arguments, **options)

    monkeypatch.setattr("trueup.web.guard.SILENCE", 0.02)
    monkeypatch.setattr(View, "batches", slowly)
    assert len(http.get("/ui/channel.csv?instrument=default&quantity=value").text.splitlines()) == 2
    with socket.create_connection(("127.0.0.1", http.base_url.port), timeout=10) as raw:
        raw.sendall(b"POST /readings HTTP/1.1\r\nHost: localhost\r\nContent-Length: 9\r\n\r\n1")
        assert raw.recv(100).startswith(b"HTTP/1.1 408")


@pytest.mark.filterwarnings("ignore::pytest.PytestUnhandledThreadExceptionWarning")
def test_a_dead_loop_is_unhealthy_and_leaves_no_sender_waiting(serve):
    http = serve()
    assert http.get("/health").json()["loop"]
    http.loop.observers = None  # breaks the loop outside its own guards
    assert http.post("/readings", json=ROW).status_code == 503
    health = http.get("/health")
    assert (health.status_code, health.json()["loop"]) == (503, False)
    assert http.post("/readings", json=ROW).status_code == 503


@pytest.mark.parametrize("prefer", ["return=representation", "return=minimal"])
def test_every_kind_of_body_is_answered_only_after_its_commit(serve, prefer):
    http = serve()
    times = [str(time) for time in pd.date_range("2025-03-01", periods=202, freq="min", tz="UTC")]
    bodies = [
        {"json": {"timestamp": times[0], "reading": 3}},
        {"json": [{"timestamp": time, "reading": 3} for time in times[1:-1]]},
        {"content": f"timestamp,reading\n{times[-1]},3\n"},
    ]

    def post(body):
        return http.post("/readings", headers={"Prefer": prefer}, **body)

    with closing(sqlite3.connect(http.loop.store.path / "ledger.db")) as other:
        other.execute("BEGIN IMMEDIATE")
        assert [post(body).status_code for body in bodies] == [503] * 3
    found = [(post(body).json()["corrected"], len(http.loop.store.read())) for body in bodies]
    assert found == [(1, 1), (200, 201), (1, 202)]


def test_nothing_is_acknowledged_while_the_store_is_locked_the_queue_full_or_stopping(serve):
    http = serve()

    def refused():
        answer = http.post("/readings", json=ROW)
        assert int(answer.headers["Retry-After"]) > 0
        return answer.status_code

    with closing(sqlite3.connect(http.loop.store.path / "ledger.db")) as other:
        other.execute("BEGIN IMMEDIATE")
        assert refused() == 503
        assert http.get("/health").status_code == 503
        assert "trueup_store_up 0" in http.get("/metrics").text
    http.loop.waiting_rows += QUEUE_ROWS
    assert refused() == 429
    http.loop.waiting_rows -= QUEUE_ROWS
    assert http.post("/readings", json=ROW).json()["corrected"] == 1
    assert http.get("/health").json()["ok"]
    http.feed.stop_receiving()
    assert refused() == 503
