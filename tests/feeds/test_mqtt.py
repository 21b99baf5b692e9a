"""The MQTT feed, with a real broker and store."""

import json
import logging
import queue
import subprocess
import threading
import time
from contextlib import contextmanager

import pytest
from paho.mqtt.client import CallbackAPIVersion, Client, MQTTv5
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties
from paho.mqtt.publish import multiple

from tests.broker import Broker
from tests.commands import campaign, save, trueup
from tests.programs import require
from trueup import Store
from trueup.errors import InputError, StoreError
from trueup.feeds import loop as looping
from trueup.feeds.mqtt import MqttFeed, output_topic
from trueup.settings.feeds import MqttSettings
from trueup.settings.file import Settings

TOPIC = "trueup/readings/a/value"


def until(condition):
    deadline = time.monotonic() + 20
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.01)


@pytest.fixture
def broker(workdir):
    with Broker(workdir / "broker") as running:
        yield running


@contextmanager
def serving(broker, commit=True, wait=True, **mqtt):
    """A feed, with what it has stored in `.new`, `.again` and `.causes`."""
    settings = Settings(mqtt=MqttSettings(port=broker.port, **mqtt))
    with Store() as store:
        loop = looping.Loop(store, settings)
        feed = MqttFeed(loop, settings)
        feed.new, feed.again, feed.causes = [], [], []

        def observe(_, stored):
            for reading, new in zip(stored.rows["reading"].to_pylist(), stored.new, strict=True):
                (feed.new if new else feed.again).append(reading)
            feed.causes += stored.causes.values()

        loop.observers.append(observe)
        feed.worker = threading.Thread(target=loop.run)
        feed.start()
        try:
            if commit:
                feed.worker.start()
            until(lambda: feed.healthy or not wait)
            yield feed
        finally:
            feed.stop_receiving()
            loop.stop()
            if feed.worker.is_alive():
                feed.worker.join()
            feed.close()


def publish(broker, payloads, topic=TOPIC, retain=False, **options):
    messages = [(topic, payload, 1, retain) for payload in payloads]
    multiple(messages, "127.0.0.1", broker.port, **options)


def timed(numbers):
    return [json.dumps({"ts": 1769904000 + n, "value": n}) for n in numbers]


@contextmanager
def listening(broker):
    heard, client = queue.Queue(), Client(CallbackAPIVersion.VERSION2)
    client.on_subscribe = lambda *_: heard.put(None)
    client.on_message = lambda _, __, m: heard.put((m.topic, json.loads(m.payload)))
    client.connect("127.0.0.1", broker.port)
    client.subscribe("trueup/corrected/#", 1)
    client.loop_start()
    heard.get(timeout=30)
    yield heard
    client.disconnect()
    client.loop_stop()


def test_readings_are_corrected_and_published_past_poison(broker):
    trueup("calibrate", save("c.csv", campaign()), "--reference-unit", "mg/L")
    with listening(broker) as heard, serving(broker, max_payload=100) as feed:
        publish(broker, [b"\xff", b"", b"1" * 101, b'{"value": 1, "x": "\\ud800"}', *timed([5])])
        topic, row = heard.get(timeout=30)
    assert (topic, row["reading"]) == ("trueup/corrected/a/value", 5)
    assert row["calibration_id"]
    assert row["corrected_unit"] == "mg/L"
    assert row["lower"] < row["corrected"] < row["upper"]
    assert (feed.new, len(feed.causes)) == ([5], 3)


def test_only_what_was_committed_is_acknowledged(broker, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr("trueup.feeds.mqtt.CLOSING", 0.1)
        with serving(broker, commit=False) as feed:
            publish(broker, timed(range(100)))
            until(lambda: feed.loop.waiting_rows == 100)  # far past a window of 20
    with serving(broker) as feed:
        until(lambda: len(feed.new) == 100)
    with serving(broker) as feed:
        publish(broker, timed([100]))
        until(lambda: feed.new)
    assert (feed.new, feed.again) == ([100], [])


def test_messages_refused_by_a_failing_store_at_a_stop_stay_with_the_broker(broker, monkeypatch):
    def full(*_):
        raise StoreError("The disk is full.")

    with monkeypatch.context() as patch:
        patch.setattr(Store, "commit", full)
        with serving(broker) as feed:
            publish(broker, timed(range(3)))
            until(lambda: feed.loop.fault and feed.loop.waiting_rows == 3)
    with serving(broker) as feed:
        publish(broker, timed([3]))
        until(lambda: 3 in feed.new)
    assert (feed.new, feed.again) == ([0, 1, 2, 3], [])


def test_messages_in_flight_at_a_restart_are_stored_once(broker):
    with serving(broker, commit=False) as feed:
        publish(broker, timed(range(50)))
        until(lambda: feed.loop.waiting_rows == 50)
        broker.restart()
        until(lambda: feed.loop.waiting_rows == 100)
        feed.worker.start()
        publish(broker, timed([50]))
        until(lambda: 50 in feed.new)
    assert (feed.new, feed.again) == (list(range(51)), list(range(50)))


def test_a_long_absence_and_a_full_queue_lose_nothing(broker, monkeypatch):
    monkeypatch.setattr(looping, "QUEUE_ROWS", 400)
    with serving(broker):
        pass
    publish(broker, timed(range(1500)))
    broker.stop()
    with serving(broker, wait=False) as feed:
        time.sleep(0.2)
        assert not feed.healthy
        broker.start()
        until(lambda: len(feed.new) == 1500)
    assert feed.new == list(range(1500))


def test_output_keeps_within_the_brokers_limits(workdir):
    limits = {"max_inflight_messages": 2, "max_packet_size": 2000}
    with Broker(workdir / "b", **limits) as broker, listening(broker) as heard:
        with serving(broker) as feed:
            publish(broker, [json.dumps({"value": 0, "note": "\u00e9" * 500}, ensure_ascii=False)])
            until(lambda: feed.unpublished)
            publish(broker, timed(range(30)))
            assert [heard.get(timeout=30)[1]["reading"] for _ in range(30)] == list(range(30))
        assert feed.unpublished == 1


def test_a_retained_message_is_taken_once(broker):
    publish(broker, timed([1]), retain=True)
    with serving(broker) as feed:
        until(lambda: feed.new == [1])
    with serving(broker) as feed:
        publish(broker, [b"", *timed([2])])
        until(lambda: feed.new)
    assert (feed.new, feed.again) == ([2], [])


def test_a_property_that_paho_refuses_does_not_block_the_feed(broker):
    properties = Properties(PacketTypes.PUBLISH)
    properties.UserProperty = ("site", "\ufeffroof" * 40)
    sensor = Client(CallbackAPIVersion.VERSION2, protocol=MQTTv5)
    with serving(broker) as feed:
        sensor.connect("127.0.0.1", broker.port)
        sensor.loop(5)
        for qos, payload in enumerate(timed(range(2))):
            sensor.publish(TOPIC, payload, qos, properties=properties)
        until(lambda: feed.new == [0, 1])
        sensor.disconnect()


def test_a_session_that_was_begun_at_qos_2_is_taken_over(broker, caplog):
    earlier = Client(CallbackAPIVersion.VERSION2, "trueup", clean_session=False)
    earlier.on_subscribe = lambda *_: earlier.disconnect()
    earlier.connect("127.0.0.1", broker.port)
    earlier.subscribe(TOPIC, 2)
    earlier.loop_forever()
    multiple([(TOPIC, each, 2, False) for each in timed(range(3))], "127.0.0.1", broker.port)
    caplog.clear()  # of what paho's own publisher logs
    with serving(broker, receive_maximum=1) as feed:
        until(lambda: len(feed.new) == 3)
    assert (feed.new, feed.again, caplog.text) == ([0, 1, 2], [], "")


def test_tls_checks_the_broker_and_the_password_is_never_logged(workdir, monkeypatch, caplog):
    caplog.set_level(logging.DEBUG)
    key, cert, users = (str(workdir / name) for name in ("key", "cert", "users"))
    request = "req -x509 -nodes -newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -subj /CN=test"
    files = "-addext", "subjectAltName=IP:127.0.0.1", "-keyout", key, "-out", cert
    subprocess.run([require("openssl"), *request.split(), *files], check=True)
    subprocess.run([require("mosquitto_passwd"), "-c", "-b", users, "u", "s3cret"], check=True)
    (workdir / "password").write_text("s3cret\n")
    options = {"certfile": cert, "keyfile": key, "password_file": users, "allow_anonymous": "false"}
    login = {"tls": True, "username": "u"}
    monkeypatch.setenv("TRUEUP_MQTT_PASSWORD", "s3cret-but-wrong")
    with Broker(workdir / "b", **options) as broker:
        for trust, cause in ((None, "CERTIFICATE_VERIFY_FAILED"), (cert, "Not authorized")):
            with serving(broker, wait=False, ca_file=trust, **login) as feed:
                until(lambda cause=cause: cause in caplog.text)
                assert not feed.healthy
        with serving(broker, ca_file=cert, password_file="password", **login) as feed:
            auth = {"username": "u", "password": "s3cret"}
            publish(broker, timed([1]), auth=auth, tls={"ca_certs": cert})
            until(lambda: feed.new == [1])
        with serving(broker, ca_file=cert, password_file="password", **login) as feed:
            publish(broker, timed([2]), auth=auth, tls={"ca_certs": cert})
            until(lambda: feed.new == [2])
    assert "s3cret" not in caplog.text + feed.describe()


@pytest.mark.parametrize("name", ["password_file", "ca_file", "cert_file"])
def test_a_missing_file_is_named_at_the_start(broker, name):
    with (
        pytest.raises(InputError, match=f"mqtt.{name}.*absent"),
        serving(broker, tls=True, username="u", **{name: "absent"}),
    ):
        pass


def test_a_name_stays_one_level_of_the_output_topic():
    topic = output_topic("{instrument}/{quantity}", "$a/+#%\0", "PM2.5 é{x}")
    assert topic == "%24a%2F%2B%23%25%00/PM2.5 é%7Bx%7D"


def test_a_wide_message_is_stored_whole_and_once(broker, monkeypatch):
    wide = {"topic": "air/{instrument}", "reading": ["pm25=PM25", "NO2"], "missing": [-999]}
    messages = [
        '{"Time": "2026-02-01T00:00Z", "pm25": 12.5, "NO2": 31, "RH": 55}',
        '{"Time": "2026-02-01T00:01Z", "pm25": -999.0, "NO2": 32, "RH": 55}',
        '{"Time": "2026-02-01T00:02Z", "pm25": 14.5}',
    ]
    with monkeypatch.context() as patch:
        patch.setattr("trueup.feeds.mqtt.CLOSING", 0.1)
        with serving(broker, commit=False, **wide) as feed:
            publish(broker, messages, "air/a")
            until(lambda: feed.loop.waiting_rows == 6)
    with serving(broker, **wide) as feed:
        publish(broker, messages[:1], "air/a")
        until(lambda: len(feed.again) == 2)
    assert (feed.new, feed.again) == ([12.5, 31, None, 32, 14.5], [12.5, 31])
    assert feed.causes == ["has no key 'NO2' (mqtt.reading); found 'Time', 'pm25'"]
    with pytest.raises(ValueError, match="names the quantities"):
        MqttSettings(reading=wide["reading"])
