"""MQTT payloads and topic templates."""

import json
import time

import pytest
from pydantic import ValidationError

from trueup.feeds.parcels import Unreadable
from trueup.feeds.payloads import Payloads
from trueup.settings.feeds import MqttSettings

NAMES = {"instrument_id": "a", "quantity": "t"}


def read(payload, template="r/{instrument}/{quantity}", topic="r/a/t", retained=False):
    raw = payload if isinstance(payload, bytes) else json.dumps(payload).encode()
    return Payloads(template, 200_000).read(topic, raw, retained)


@pytest.mark.parametrize("payload", [b"21.5", b" +021.5\r\n", b"2.15e1", {"reading": 21.5}])
def test_a_reading_takes_its_names_from_the_topic(payload):
    assert read(payload) == [{**NAMES, "reading": 21.5}]


def test_wildcards_match_as_the_broker_matches_them():
    assert Payloads("+/{instrument}/#", 9).subscription == "+/+/#"
    for topic in ("x/a", "x/a/b/c"):
        assert read(1, "+/{instrument}/#", topic) == [{"instrument_id": "a", "reading": 1}]
    assert "does not match" in read(1, topic="r/a")[0].cause


def test_a_bad_item_does_not_spoil_its_list():
    good, number, other = read([{"value": 1, "instrument": "a"}, 2, {"value": 3, "quantity": "p"}])
    assert good == {**NAMES, "value": 1}
    assert "not a JSON object" in number.cause
    assert "another quantity" in other.cause


def test_senml_bases_hold_until_they_are_given_again():
    pack = [
        {"bn": "urn:dev:a:", "bt": 1.7e9, "bu": "Cel", "bv": 0.1, "n": "t", "v": 0.2},
        {"n": "rh", "u": "%RH", "t": -5, "v": 40},
        {"n": "door", "vb": True},
        {"bn": "b/", "bv": 0},
        {"n": "t", "t": 1.5, "v": 7},
    ]
    first, second, door, last = read(pack, "r/#")
    keys = "instrument_id", "quantity", "timestamp", "reading", "unit"
    assert [tuple(record[key] for key in keys) for record in (first, second, last)] == [
        ("urn:dev:a", "t", 1.7e9, 0.3, "Cel"),
        ("urn:dev:a", "rh", 1.7e9 - 5, 40.1, "%RH"),
        ("b", "t", 1.7e9 + 1.5, 7, "Cel"),
    ]
    assert "no numeric value" in door.cause


def test_a_small_senml_time_counts_from_now():
    before = time.time()
    earlier, now = read([{"v": 1, "t": -60}, {"v": 2}])
    assert before - 60 <= earlier["timestamp"] <= time.time() - 60
    assert now == {**NAMES, "reading": 2}


@pytest.mark.parametrize(
    ("payload", "cause"),
    [
        (b"21,5", "not JSON"),
        (b"1_0", "not JSON"),
        (b"true", "not a JSON object"),
        (b"\xff", "not UTF-8"),
        pytest.param(b"[" * 200_000, "not JSON", id="deep"),
        pytest.param(b"1" * 200_001, "longer than 200,000", id="long"),
        ({"instrument": "b", "value": 1}, "another instrument_id"),
        ([{"n": "humidity", "v": 1}], "another quantity"),
        ([{"bn": "a", "v": 1}, {"bn": "b", "v": 1}], "several SenML base names"),
        ([{"v": 1, "scale_": 2}], "mandatory"),
        ([{"v": 1, "bver": 11}], "version"),
        ([{"v": "1"}], "unusable 'v'"),
        ([{"v": 1, "bt": 10**400}], "unusable 'bt'"),
        ([{"v": 1}, 2], "not an object"),
    ],
)
def test_what_is_no_reading_is_kept_with_its_topic_and_cause(payload, cause):
    (record,) = read(payload)
    assert cause in record.cause
    assert record.text.startswith("r/a/t ")


def test_a_retained_message_needs_a_time_of_its_own():
    for payload in (1, {"value": 1}, [{"v": 1, "t": -5}]):
        assert isinstance(read(payload, retained=True)[0], Unreadable)
    assert read({"value": 1, "ts": 1.7e9}, retained=True) == [{**NAMES, "value": 1, "ts": 1.7e9}]


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"topic": "#"}, "come back"),
        ({"topic": "trueup/+/{instrument}/{quantity}"}, "come back"),
        ({"topic": "a/b/#", "output": "a/{instrument}"}, "come back"),
        ({"topic": "a/{sensor}"}, "whole level"),
        ({"topic": "a/#/b"}, "at the end"),
        ({"output": "a/+"}, "whole level"),
        ({"ca_file": "ca.pem"}, "tls = true"),
    ],
)
def test_settings_that_cannot_work_are_refused(settings, cause):
    with pytest.raises(ValidationError, match=cause):
        MqttSettings(**settings)
