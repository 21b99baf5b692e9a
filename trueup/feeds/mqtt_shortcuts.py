"""A faster client. It overrides paho's private methods, so it serves only versions that it knows.

To add a version, compare those methods with its source, and run tests/feeds/test_mqtt.py.
"""

import socket
import ssl
from contextlib import suppress
from typing import Any

import paho.mqtt
from paho.mqtt.enums import MQTTErrorCode

from trueup.feeds.mqtt_client import PlainClient, await_close, readable

KNOWN_VERSIONS = ("2.2.",)
_UNSENT_BYTES = 1 << 20
_AGAIN = (BlockingIOError, ssl.SSLWantReadError, ssl.SSLWantWriteError)


def best_client(client_id: str) -> PlainClient:
    known = paho.mqtt.__version__.startswith(KNOWN_VERSIONS)
    return (FastClient if known else PlainClient)(client_id)


class _Wire:
    """A socket with a buffer each way.

    paho makes three system calls to read a packet and one to write it, and after each it must
    win the interpreter back from the loop's thread. Here hundreds of packets share one call.
    """

    def __init__(self, sock: socket.socket) -> None:
        self._socket, self.unread, self.unsent = sock, bytearray(), bytearray()
        self.setblocking, self.setsockopt = sock.setblocking, sock.setsockopt
        self.fileno = sock.fileno
        #: Whether `close` should see the last bytes delivered.
        self.parting = False

    def fill(self) -> None:
        with suppress(*_AGAIN):
            if not (data := self._socket.recv(1 << 16)):
                raise ConnectionError("the broker closed the connection")
            self.unread += data

    def recv(self, size: int) -> bytearray:
        if not (data := self.unread[:size]):
            raise BlockingIOError
        del self.unread[:size]
        return data

    def send(self, data: bytes) -> int:
        self.unsent += data
        return len(data)

    def flush(self) -> None:
        if self.unsent:
            with suppress(*_AGAIN):
                del self.unsent[: self._socket.send(self.unsent)]

    def close(self) -> None:
        self.unread.clear()
        with self._socket as sock, suppress(OSError):
            if self.parting:
                sock.settimeout(1)
                sock.sendall(self.unsent)
                await_close(sock)


class FastClient(PlainClient):
    """A client on a buffered socket, with short cuts for the packets that each reading costs.

    paho's own way builds a lock and several objects a packet, to resend it on the next connection.
    Here no client has a next connection.
    """

    _sent = 0

    @property
    def backed_up(self) -> bool:
        return len(self._wire.unsent) >= _UNSENT_BYTES

    def receive(self, timeout: float, reading: bool) -> MQTTErrorCode:
        wire = self._wire
        if readable(wire, timeout, reading, bool(wire.unsent)):
            wire.fill()
        while wire.unread:
            if code := self.loop_read():
                return code
        return MQTTErrorCode.MQTT_ERR_SUCCESS

    def ack(self, mid: int, qos: int) -> MQTTErrorCode:
        if qos != 1:
            return super().ack(mid, qos)
        self._wire.unsent += b"\x40\x02" + mid.to_bytes(2)
        return MQTTErrorCode.MQTT_ERR_SUCCESS

    def send(self, topic: str, payload: str, qos: int) -> None:
        """Write a PUBLISH with no properties. Packet number 1 is the subscription's."""
        self._sent += 1
        name, number = topic.encode(), (2 + self._sent % 65534).to_bytes(2) if qos else b""
        body = b"".join((len(name).to_bytes(2), name, number, b"\0", payload.encode()))
        unsent, length = self._wire.unsent, len(body)
        unsent.append(0x30 | qos << 1)
        while length > 127:
            unsent.append(length & 127 | 128)
            length >>= 7
        unsent.append(length)
        unsent += body

    def flush(self) -> None:
        super().flush()
        self._wire.flush()

    def part(self) -> None:
        self._wire.parting = True
        self.disconnect()

    def _handle_publish(self) -> MQTTErrorCode:
        """Drop the properties, which trueup does not use.

        paho hangs up on some that MQTT allows, such as text with U+FEFF in it. The broker would
        then deliver that message first on every connection, and no other would ever get through.
        """
        packet, has_number = self._in_packet["packet"], self._in_packet["command"] & 6
        start = stop = 2 + int.from_bytes(packet[:2]) + (2 if has_number else 0)
        if packet[start]:
            size = 0
            for shift in range(0, 28, 7):
                byte, stop = packet[stop], stop + 1
                size |= (byte & 127) << shift
                if byte < 128:
                    break
            packet[start : stop + size] = b"\0"
        return super()._handle_publish()

    def _handle_pubackcomp(self, cmd: str) -> MQTTErrorCode:
        self.on_confirmed(int.from_bytes(self._in_packet["packet"][2:3]))
        return MQTTErrorCode.MQTT_ERR_SUCCESS

    def _create_socket(self) -> Any:
        self._wire = _Wire(super()._create_socket())  # type: ignore[arg-type]
        return self._wire
