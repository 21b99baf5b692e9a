"""The service as a real process, killed again and again while instruments keep sending."""

import json
import multiprocessing
import random
import threading
import time
from contextlib import suppress

import httpx
import pandas as pd
import pytest

from benchmarks.running import RunningService, mqtt_client, network
from tests.broker import Broker
from tests.commands import stored
from tests.programs import wait_for
from trueup import Store

START = pd.Timestamp("2026-02-01", tz="UTC")


class ForkedService(RunningService):
    """Each start is a new process, forked from one that has only imported the libraries."""

    def start(self):
        context = multiprocessing.get_context("forkserver")
        feeds = [f"trueup.feeds.{name}" for name in ("service", "inbox", "http", "mqtt")]
        context.set_forkserver_preload(["__main__", "trueup.cli", "uvicorn", *feeds])
        arguments = ["serve", "--no-prefect", "--store", str(self.store)]
        self.process = context.Process(
            target=exec, args=[f"from trueup.cli import app; app({arguments!r})", {}], daemon=True
        )
        self.process.start()

        def healthy():
            assert self.process.is_alive()
            with suppress(httpx.HTTPError):
                return client.get(f"{self.url}/health").is_success

        with httpx.Client() as client:
            wait_for(healthy)

    def kill(self):
        self.process.kill()
        self.process.join()

    def __exit__(self, *_):
        self.process.terminate()
        self.process.join(30)
        self.kill()


def keys(store):
    with Store(store) as opened:
        rows = opened.read()
    return set(zip(rows["instrument_id"], rows["timestamp"], strict=True))


@pytest.mark.slow
def test_every_acknowledged_reading_is_stored_once_through_20_kills(tmp_path):
    store, names = network(tmp_path, 200)
    acknowledged, finished, messages = set(), threading.Event(), []
    with (
        Broker(tmp_path) as broker,
        ForkedService(store, broker.port) as service,
        httpx.Client() as http,
    ):
        client = mqtt_client(broker.port)

        def over_mqtt():
            for second in range(10**6):
                if finished.wait(0.3):
                    return
                when = START + pd.Timedelta(seconds=second)
                for name in names[:100]:
                    payload = json.dumps({"timestamp": when.isoformat(), "reading": 50})
                    client.publish(f"trueup/readings/{name}/value", payload, qos=1)
                    messages.append((name, when))

        def over_http():
            second = 0
            while not finished.wait(0.05):
                when = START + pd.Timedelta(seconds=second)
                rows = [
                    {"instrument_id": n, "timestamp": str(when), "reading": 50} for n in names[100:]
                ]
                try:
                    http.post(f"{service.url}/readings", json=rows).raise_for_status()
                except httpx.HTTPError:
                    continue  # not acknowledged, so it is sent again
                acknowledged.update((name, when) for name in names[100:])
                second += 1

        delivered = []
        client.on_publish = lambda *_: delivered.append(1)
        senders = [threading.Thread(target=send) for send in (over_mqtt, over_http)]
        for sender in senders:
            sender.start()
        try:
            pauses = random.Random(0)
            for kill in range(100):
                # How much gets through between two kills depends on the machine.
                if kill >= 20 and min(len(acknowledged), len(messages)) >= 1000:
                    break
                time.sleep(pauses.uniform(0.05, 0.5))
                if kill == 10:
                    broker.restart()
                service.kill()
                service.start()
        finally:
            finished.set()
            for sender in senders:
                sender.join()
        wait_for(lambda: len(delivered) >= len(messages))
        client.loop_stop()
        wait_for(lambda: acknowledged | set(messages) <= keys(store))
    assert len(acknowledged) >= 1000
    assert len(messages) >= 1000
    assert not stored(store).duplicated(["instrument_id", "timestamp"]).any()
    with Store(store) as opened:
        assert opened.quarantined().empty
        assert opened.verify(replay=True).ok


def test_a_disk_that_takes_no_more_acknowledges_nothing_and_the_service_recovers(tmp_path):
    resource = pytest.importorskip("resource")
    store, names = network(tmp_path, 1)
    row = {"instrument_id": names[0], "timestamp": str(START), "reading": 50}
    with Broker(tmp_path) as broker, RunningService(store, broker.port) as service:
        client, unlimited = mqtt_client(broker.port), resource.RLIM_INFINITY
        resource.prlimit(service.process.pid, resource.RLIMIT_FSIZE, (100, unlimited))
        assert httpx.post(f"{service.url}/readings", json=row, timeout=60).status_code == 503
        later = json.dumps({"timestamp": "2026-02-02T00:00Z", "reading": 50})
        client.publish(f"trueup/readings/{names[0]}/value", later, qos=1).wait_for_publish(30)
        assert httpx.get(f"{service.url}/health").status_code == 503
        assert not keys(store)
        resource.prlimit(service.process.pid, resource.RLIMIT_FSIZE, (unlimited, unlimited))
        wait_for(lambda: len(keys(store)) == 1)
        assert httpx.post(f"{service.url}/readings", json=row).json()["corrected"] == 1
        client.loop_stop()
    with Store(store) as opened:
        assert opened.verify().ok
