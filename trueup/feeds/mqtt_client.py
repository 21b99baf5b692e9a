"""paho's client as the MQTT feed drives it: on one thread, and through its public interface."""

import select
import socket
import ssl
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from paho.mqtt.client import Client, MQTTv5
from paho.mqtt.enums import CallbackAPIVersion, MQTTErrorCode

#: The most reads in a row, so that acknowledgements get their turn.
_READS = 500


class PlainClient(Client):
    """A client for one connection. It acknowledges nothing by itself."""

    #: Called with the broker's reason code for each message that was sent at QoS 1.
    on_confirmed: Callable[[int], None]

    def __init__(self, client_id: str) -> None:
        super().__init__(CallbackAPIVersion.VERSION2, client_id, protocol=MQTTv5, manual_ack=True)
        # paho ignores the broker's Receive Maximum, so the feed keeps the window instead.
        self.max_inflight_messages = 0
        self.on_publish = self._report_published
        self.on_socket_open = self._send_without_delay
        self._qos_sent = 0

    @property
    def backed_up(self) -> bool:
        """Whether enough waits to be written that nothing should be added."""
        return self.want_write()

    def receive(self, timeout: float, reading: bool) -> MQTTErrorCode:
        """Wait until there is something to do, and hand what has arrived to the callbacks."""
        for _ in range(_READS):
            if (sock := self.socket()) is None:
                break
            decrypted = reading and isinstance(sock, ssl.SSLSocket) and sock.pending()
            if not (decrypted or readable(sock, timeout, reading, self.want_write())):
                break
            if code := self.loop_read():
                return code
            timeout = 0
        return MQTTErrorCode.MQTT_ERR_SUCCESS

    def send(self, topic: str, payload: str, qos: int) -> None:
        self._qos_sent = qos
        self.publish(topic, payload, qos)

    def flush(self) -> None:
        """Write what the socket takes, including what a callback has only queued."""
        self.loop_write()

    def part(self) -> None:
        """Disconnect, and see the last acknowledgements delivered."""
        sock: Any = self.socket()
        if sock is not None:
            sock.settimeout(1)
            self.on_socket_close = lambda _, __, closing: await_close(closing)
            self.disconnect()

    def close(self) -> None:
        if (sock := self.socket()) is not None:
            sock.close()

    def _report_published(self, _: Client, __: Any, number: int, reason: Any, ___: Any) -> None:
        if self._qos_sent:  # paho reports a message at QoS 0 too, once it is written
            self.on_confirmed(reason.value)

    def _send_without_delay(self, _: Client, __: Any, sock: Any) -> None:
        sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)


def readable(sock: Any, timeout: float, reading: bool, writing: bool) -> bool:
    """Wait for either, and say whether there is something to read, or a fault to find by it."""
    poll = select.poll()  # `select` refuses a descriptor past 1,023, which a busy service reaches
    poll.register(sock, select.POLLIN * reading | select.POLLOUT * writing)
    return any(events & ~select.POLLOUT for _, events in poll.poll(1000 * timeout))


def await_close(sock: Any) -> None:
    """Closing on unread data resets the connection, which can discard what was sent."""
    deadline = time.monotonic() + 1
    with suppress(OSError):
        while sock.recv(1 << 16) and time.monotonic() < deadline:
            pass
