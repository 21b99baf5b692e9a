"""Readings from an MQTT 5 broker, each acknowledged only once it is committed.

One thread makes every call to paho, and each connection has a client of its own. A packet's
number means something only on the connection that delivered it, so an answer that comes too late
is dropped with that connection, and the broker delivers the message again.
"""

import json
import logging
import os
import random
import re
import ssl
import threading
import time
from collections import deque
from functools import lru_cache, partial
from pathlib import Path
from typing import Any
from urllib.parse import quote

from paho.mqtt.client import Client, MQTTMessage
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties
from paho.mqtt.subscribeoptions import SubscribeOptions

from trueup.errors import InputError
from trueup.feeds.loop import Loop
from trueup.feeds.mqtt_client import MqttClient
from trueup.feeds.parcels import Outcome, Parcel, Record
from trueup.feeds.payloads import READING, Payloads
from trueup.feeds.wide import Wide
from trueup.settings.feeds import MqttSettings
from trueup.settings.file import Settings

log = logging.getLogger("trueup.feeds.mqtt")

#: The most corrected readings that may wait to be published.
OUTPUT_ROWS = 100_000
#: Seconds: the shortest and longest pause before connecting again, and the time allowed to close.
FIRST_PAUSE, LONGEST_PAUSE, CLOSING = 0.1, 15.0, 5.0
_KEEPALIVE, _NEVER_EXPIRES = 30, 0xFFFFFFFF
_UNSAFE = re.compile(r"[^\w .:@=,()-]")
#: A message's packet number and QoS, which its acknowledgement needs.
_Receipt = tuple[int, int]


class MqttFeed:
    """Keeps a persistent session with the broker, for as long as the service runs."""

    def __init__(self, loop: Loop, settings: Settings) -> None:
        assert settings.mqtt is not None
        self.loop, self.settings = loop, settings.mqtt
        self.wide = Wide(self.settings.reading, self.settings.missing, READING)
        self.receiving = True
        #: When to give up on the last acknowledgements, once closing.
        self.deadline = float("inf")
        #: Corrected readings that were stored, but could not be published.
        self.unpublished = 0
        self._connection: _Connection | None = None
        self._closing = threading.Event()
        self._thread: threading.Thread | None = None

    def start(self) -> None:
        secrets = _password(self.settings), _tls(self.settings)
        self._thread = threading.Thread(
            target=self._stay_connected, args=secrets, name="trueup-mqtt", daemon=True
        )
        self._thread.start()

    def stop_receiving(self) -> None:
        """Leave further messages unacknowledged, so that the broker keeps them."""
        self.receiving = False

    def close(self) -> None:
        self.receiving, self.deadline = False, time.monotonic() + CLOSING
        self._closing.set()
        if self._thread:
            self._thread.join(CLOSING + 2)

    def describe(self) -> str:
        s = self.settings
        output = f" -> {s.output}" if s.output else ""
        return f"{'mqtts' if s.tls else 'mqtt'}://{s.host}:{s.port} {s.topic}{output}"

    @property
    def healthy(self) -> bool:
        """Whether the broker is connected and has granted the subscription."""
        connection = self._connection
        return connection is not None and connection.subscribed

    def _stay_connected(self, password: str | None, tls: ssl.SSLContext | None) -> None:
        pause, reported = FIRST_PAUSE, None
        while self.receiving:
            began = time.monotonic()
            self._connection = connection = _Connection(self)
            try:
                connection.run(password, tls)
            except Exception as error:  # whatever broke, a new connection loses nothing
                if connection.subscribed or str(error) != reported:
                    log.warning("No readings from %s: %s. Trying again.", self.describe(), error)
                reported = str(error)
            self._connection = None
            # Keep backing off if the broker hangs up at once, as when two clients share an id.
            if connection.subscribed and time.monotonic() - began > 2:
                pause = FIRST_PAUSE
            self._closing.wait(pause * random.uniform(0.5, 1))
            pause = min(2 * pause, LONGEST_PAUSE)


class _Connection:
    """One connection's messages, from delivery to acknowledgement."""

    def __init__(self, feed: MqttFeed) -> None:
        self.feed, self.settings = feed, feed.settings
        self.subscribed = False
        self._wide = feed.wide
        self._payloads = Payloads(self.settings.topic, self.settings.max_payload, self._wide)
        self._client = client = MqttClient(self.settings.client_id)
        client.on_connect, client.on_subscribe = self._on_connect, self._on_subscribe
        client.on_message, client.on_confirmed = self._on_message, self._on_confirmed
        client.on_disconnect = self._on_disconnect
        self._fault: str | None = None
        #: Parcels for which the loop had no room, and how many it has not answered yet.
        self._held: deque[Parcel] = deque()
        self._unanswered = 0
        #: Messages with their outcomes: all that the loop's thread touches.
        self._answers: deque[tuple[_Receipt, Outcome]] = deque()
        #: Rows to publish, each message's followed by its receipt.
        self._outgoing: deque[Record | _Receipt] = deque()
        self._window = self._unconfirmed = 0
        self._output_qos = self.settings.output_qos
        self._next_warning = 0.0

    def run(self, password: str | None, tls: ssl.SSLContext | None) -> None:
        """Return once the feed is closed; raise if the connection fails before that."""
        client, settings = self._client, self.settings
        if settings.username:
            client.username_pw_set(settings.username, password)
        if tls:
            client.tls_set_context(tls)
        asked = Properties(PacketTypes.CONNECT)
        asked.SessionExpiryInterval = _NEVER_EXPIRES
        asked.ReceiveMaximum = settings.receive_maximum
        client.connect(
            settings.host, settings.port, _KEEPALIVE, clean_start=False, properties=asked
        )
        try:
            while time.monotonic() < self.feed.deadline:
                busy = bool(self._unanswered or self._outgoing or self._unconfirmed)
                if not busy and self.feed.deadline < float("inf"):
                    break
                self._turn(0.005 if busy else 0.1)
            client.part()
        finally:
            client.close()

    def _turn(self, timeout: float) -> None:
        client = self._client
        while self._held and self.feed.loop.submit(self._held[0], 0):
            self._held.popleft()
        if not self.feed.receiving:
            self._unanswered -= len(self._held)
            self._held.clear()
        if code := client.receive(timeout, reading=not self._held):
            self._fault = self._fault or f"the connection failed ({code.name})"
        if not self._fault:
            self._take_answers()
            self._send()
            client.loop_misc()
        if not self._fault:
            client.flush()
        if self._fault:
            raise ConnectionError(self._fault)

    def _take_answers(self) -> None:
        while self._answers:
            receipt, outcome = self._answers.popleft()
            self._unanswered -= 1
            if outcome.error:
                self._fault = f"a message was not stored, and stays with it ({outcome.error})"
                return
            if self.settings.output and outcome.stored:
                if len(self._outgoing) < OUTPUT_ROWS:
                    self._outgoing.extend(outcome.records)
                else:
                    self._not_published(len(outcome.records), "the broker takes them too slowly")
            self._outgoing.append(receipt)

    def _send(self) -> None:
        """Publish a message's results before acknowledging it, so that a crash cannot lose them."""
        client, outgoing, qos = self._client, self._outgoing, self._output_qos
        while outgoing and not client.backed_up:
            if isinstance(item := outgoing[0], tuple):
                client.ack(*item)
            elif self._unconfirmed < self._window:
                topic = output_topic(self.settings.output, item["instrument_id"], item["quantity"])
                payload = json.dumps(item)
                # The broker would hang up, and deliver the same message again for ever.
                if (size := len(topic.encode())) > 65535 or size + len(payload) > self._largest:
                    self._not_published(1, "they are larger than the broker allows")
                else:
                    client.send(topic, payload, qos)
                    self._unconfirmed += qos
            else:
                return
            outgoing.popleft()

    def _not_published(self, count: int, cause: str) -> None:
        self.feed.unpublished += count
        if time.monotonic() > self._next_warning:
            self._next_warning = time.monotonic() + 60
            log.warning("Corrected readings are stored but not published: %s.", cause)

    def _on_connect(self, client: Client, _: Any, flags: Any, reason: Any, granted: Any) -> None:
        if reason.is_failure:
            self._fault = f"the broker refused the connection ({reason})"
            return
        if not flags.session_present:
            log.warning("The broker has no earlier session, so it kept no messages for trueup.")
        if (kept := getattr(granted, "SessionExpiryInterval", _NEVER_EXPIRES)) < _NEVER_EXPIRES:
            log.warning("The broker keeps messages for only %d s while trueup is away.", kept)
        self._window = min(getattr(granted, "ReceiveMaximum", 65535), 10_000)
        self._largest = getattr(granted, "MaximumPacketSize", 1 << 28) - 16  # less the header
        self._output_qos = min(self._output_qos, getattr(granted, "MaximumQoS", 1))
        retained = SubscribeOptions.RETAIN_SEND_IF_NEW_SUB
        options = SubscribeOptions(qos=1, noLocal=True, retainHandling=retained)
        client.subscribe(self._payloads.subscription, options=options)

    def _on_subscribe(self, client: Client, _: Any, number: int, reasons: Any, __: Any) -> None:
        if reasons[0].value != 1:
            self._fault = f"the broker refused a subscription at QoS 1 ({reasons[0]})"
            return
        self.subscribed = True
        log.info("Receiving from %s", self.feed.describe())

    def _on_message(self, client: Client, _: Any, message: MQTTMessage) -> None:
        if not self.feed.receiving:
            return
        records = self._payloads.read(message.topic, message.payload, message.retain)
        # A parcel for each message, so that a poison one takes no other into quarantine.
        answer = partial(self._answer, (message.mid, message.qos))
        parcel = Parcel("mqtt", answer, records, details=self._wide.details)
        self._unanswered += 1
        if self._held or not self.feed.loop.submit(parcel, 0):
            self._held.append(parcel)

    def _answer(self, receipt: _Receipt, outcome: Outcome) -> None:
        self._answers.append((receipt, outcome))

    def _on_confirmed(self, reason: int) -> None:
        self._unconfirmed -= 1
        if reason >= 0x80:
            self._not_published(1, f"the broker refused them (reason code {reason})")

    def _on_disconnect(self, client: Client, _: Any, flags: Any, reason: Any, __: Any) -> None:
        self._fault = self._fault or f"the connection ended ({reason})"


@lru_cache(maxsize=4096)
def output_topic(template: str, instrument: str, quantity: str) -> str:
    """The topic with each name as one level: wildcards, slashes and the like are %-encoded."""

    def level(name: str) -> str:
        return _UNSAFE.sub(lambda unsafe: quote(unsafe[0], safe=""), name)

    return template.format(instrument=level(instrument), quantity=level(quantity))


def _password(settings: MqttSettings) -> str | None:
    if not settings.password_file:
        return os.environ.get(settings.password_env)
    try:
        return Path(settings.password_file).read_text("utf-8").rstrip("\r\n")
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", "not UTF-8 text")
        raise InputError(
            f"mqtt.password_file: cannot read {settings.password_file} ({cause})."
        ) from None


def _tls(settings: MqttSettings) -> ssl.SSLContext | None:
    if not settings.tls:
        return None
    name = "ca_file"
    try:
        context = ssl.create_default_context(cafile=settings.ca_file)
        if settings.cert_file:
            name = "cert_file"
            # With no password at all, OpenSSL would prompt for one.
            context.load_cert_chain(settings.cert_file, settings.key_file, password="")
    except OSError as error:
        raise InputError(
            f"mqtt.{name}: cannot use {getattr(settings, name)} ({error.strerror}). Certificates "
            "and keys must be readable, unencrypted PEM files."
        ) from None
    return context
