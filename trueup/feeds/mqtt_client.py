"""paho's client as the MQTT feed drives it: on one thread, for one connection.

It overrides three of paho's private methods, for two reasons that docs/reference/mqtt.md measures:

- Through the public interface alone, the service needs over half as much CPU time again for each
  message. That interface cannot buffer the socket, or publish without keeping a copy to resend.
- paho hangs up on some properties that MQTT allows, so one sensor could stop the feed for good.

pyproject.toml therefore allows one minor version of paho. To allow another, compare those three
methods with its source, and run tests/feeds/test_mqtt.py.
"""

import select
import socket
import ssl
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from paho.mqtt.client import Client, MQTTv5
from paho.mqtt.enums import CallbackAPIVersion, MQTTErrorCode

_MAX_UNSENT_BYTES = 1 << 20
_TRY_LATER = (BlockingIOError, ssl.SSLWantReadError, ssl.SSLWantWriteError)
_PUBLISH, _PUBACK = 0x30, b"\x40\x02"


class _BufferedSocket:
    """A socket with a buffer each way. paho calls `recv`, `send` and `close`.

    paho makes three system calls to read a packet and one to write it, and after each it must
    win the interpreter back from the loop's thread. Here hundreds of packets share one call.
    """

    def __init__(self, sock: Any) -> None:
        sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._socket, self.unread, self.unsent = sock, bytearray(), bytearray()
        self.setblocking, self.fileno = sock.setblocking, sock.fileno
        #: Whether `close` should see the last bytes delivered.
        self.parting = False

    def fill(self, timeout: float, reading: bool) -> None:
        """Wait until there is something to read or room to write, and take what has arrived."""
        # `select.select` refuses a descriptor past 1,023, which a busy service reaches.
        poll = select.poll()
        poll.register(self, select.POLLIN * reading | select.POLLOUT * bool(self.unsent))
        if any(events & ~select.POLLOUT for _, events in poll.poll(1000 * timeout)):
            with suppress(*_TRY_LATER):
                if not (data := self._socket.recv(1 << 16)):
                    raise ConnectionError("the broker closed the connection")
                self.unread += data

    def flush(self) -> None:
        if self.unsent:
            with suppress(*_TRY_LATER):
                del self.unsent[: self._socket.send(self.unsent)]

    def recv(self, size: int) -> bytearray:
        if not (data := self.unread[:size]):
            raise BlockingIOError
        del self.unread[:size]
        return data

    def send(self, data: bytes) -> int:
        self.unsent += data
        return len(data)

    def close(self) -> None:
        self.unread.clear()
        with self._socket as sock, suppress(OSError):
            if self.parting:
                sock.settimeout(1)
                sock.sendall(self.unsent)
                # Closing on unread data resets the connection, which can discard what was sent.
                deadline = time.monotonic() + 1
                while sock.recv(1 << 16) and time.monotonic() < deadline:
                    pass


class MqttClient(Client):
    """A client that acknowledges nothing by itself, and writes the two commonest packets by hand.

    For each packet that it publishes, paho builds a lock and several objects, so as to send it
    again on the next connection. This client has no next connection.
    """

    #: Called with the broker's reason code for each message that was sent at QoS 1.
    on_confirmed: Callable[[int], None]

    def __init__(self, client_id: str) -> None:
        super().__init__(CallbackAPIVersion.VERSION2, client_id, protocol=MQTTv5, manual_ack=True)
        self._sent = 0

    @property
    def backed_up(self) -> bool:
        """Whether so much waits to be written that nothing should be added."""
        return len(self._buffered.unsent) >= _MAX_UNSENT_BYTES

    def receive(self, timeout: float, reading: bool) -> MQTTErrorCode:
        """Wait until there is something to do, and hand what has arrived to the callbacks."""
        self._buffered.fill(timeout, reading)
        while self._buffered.unread:
            if code := self.loop_read():
                return code
        return MQTTErrorCode.MQTT_ERR_SUCCESS

    def ack(self, mid: int, qos: int) -> MQTTErrorCode:
        if qos != 1:
            return super().ack(mid, qos)
        self._buffered.unsent += _PUBACK + mid.to_bytes(2)
        return MQTTErrorCode.MQTT_ERR_SUCCESS

    def send(self, topic: str, payload: str, qos: int) -> None:
        """Write a PUBLISH with no properties. Packet number 1 is the subscription's."""
        self._sent += 1
        name, number = topic.encode(), (2 + self._sent % 65534).to_bytes(2) if qos else b""
        body = b"".join((len(name).to_bytes(2), name, number, b"\0", payload.encode()))
        unsent, length = self._buffered.unsent, len(body)
        unsent.append(_PUBLISH | qos << 1)
        while length > 127:
            unsent.append(length & 127 | 128)
            length >>= 7
        unsent.append(length)
        unsent += body

    def flush(self) -> None:
        """Write what the socket takes, including what a callback has only queued."""
        self.loop_write()
        self._buffered.flush()

    def part(self) -> None:
        """Disconnect, and see the last acknowledgements delivered."""
        self._buffered.parting = True
        self.disconnect()

    def close(self) -> None:
        if (sock := self.socket()) is not None:
            sock.close()

    def _create_socket(self) -> Any:
        self._buffered = _BufferedSocket(super()._create_socket())
        return self._buffered

    def _handle_pubackcomp(self, cmd: str) -> MQTTErrorCode:
        """paho would ignore the confirmation of a message that `send` wrote."""
        self.on_confirmed(int.from_bytes(self._in_packet["packet"][2:3]))
        return MQTTErrorCode.MQTT_ERR_SUCCESS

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
