"""PUBLISH and PUBACK, read and written in blocks. Every other packet is left to paho.

paho spends a system call, several locks and a dozen objects on each packet, which for a fleet is
more than the estimators take. Section numbers are those of MQTT 3.1.1 and 5.0.
"""

import io
import time
from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import lru_cache
from typing import Any

from paho.mqtt.client import MQTTv5

from streamkoop.adapters.mqtt.packets import Delivery
from streamkoop.adapters.payloads.decoder import Message

_BLOCK = 2**16
_PUBLISH, _PUBACK = 0x30, 0x40
_DUP, _QOS_2, _QOS_1, _RETAIN = 8, 4, 2, 1
_PUBACK_REASONS = frozenset({0x00, 0x10, 0x80, 0x83, 0x87, 0x90, 0x91, 0x97, 0x99})
_CLOCK_RESOLUTION_NS = 1_000_000


class Wire:
    """Stands between a paho client and its socket.

    `on_puback` is given the packet id and the reason code. What is written waits for `flush`.
    """

    def __init__(
        self,
        client: Any,
        on_publish: Callable[[Delivery], None],
        on_puback: Callable[[int, int], None],
    ) -> None:
        self._client, self._on_publish, self._on_puback = client, on_publish, on_puback
        self._has_properties = client.protocol == MQTTv5
        self._unread, self._unsent = bytearray(), bytearray()
        self._arrival_ns = 0
        self._receive, self._let_paho_read = client._sock_recv, client.loop_read
        self._for_paho: Callable[[int], bytes] = self._receive
        client._sock_recv, client.loop_read = lambda size: self._for_paho(size), self.read

    def read(self) -> int:
        """Take one block from the socket, and every whole packet in it. Gives paho's error code."""
        try:
            block = self._receive(_BLOCK)
        except BlockingIOError:
            return 0
        except OSError:
            block = b""
        if not block:
            return self._hand_over(b"")
        self._client._last_bytes_received = time.monotonic()  # For its keep-alive.
        self._unread += block
        unread, start, error = self._unread, 0, 0
        while not error and start + 1 < len(unread):
            try:
                length, body = _variable_integer(unread, start + 1)
            except IndexError:
                break
            except ValueError:
                return self._hand_over(b"")
            if (end := body + length) > len(unread):
                break
            if not self._take(unread[start], bytes(unread[body:end])):
                error = self._hand_over(bytes(unread[start:end]))
            start = end
        del unread[:start]
        return error

    def publish(self, topic: str, payload: bytes, packet_id: int, *, retain: bool = False) -> None:
        """Section 3.3. With a packet id it is at QoS 1, and with 0 at QoS 0."""
        header = _string(topic) + (packet_id.to_bytes(2) if packet_id else b"")
        header += b"\0" * self._has_properties
        unsent, length = self._unsent, len(header) + len(payload)
        unsent.append(_PUBLISH | (_QOS_1 if packet_id else 0) | retain)
        while length > 127:
            unsent.append(length & 127 | 128)
            length >>= 7
        unsent.append(length)
        unsent += header
        unsent += payload

    def acknowledge(self, packet_ids: Iterable[int]) -> None:
        """Section 3.4. Success needs no reason code."""
        for packet_id in packet_ids:
            self._unsent += bytes((_PUBACK, 2, packet_id >> 8, packet_id & 255))

    def flush(self) -> None:
        """Write at once if paho has nothing waiting. It sends the rest, and notices any failure."""
        if not self._unsent:
            return
        packets, sent = bytes(self._unsent), 0
        self._unsent.clear()
        if not self._client.want_write():
            with suppress(OSError, ValueError):
                sent = self._client._sock_send(packets)
        if sent < len(packets):
            self._client._packet_queue(_PUBACK, packets[sent:], 0, 1)

    def _take(self, first: int, body: bytes) -> bool:
        """Whether the packet was a well-formed one of our two kinds."""
        if first == _PUBACK and len(body) >= 2:
            if is_known := (reason := body[2] if len(body) > 2 else 0) in _PUBACK_REASONS:
                self._on_puback(body[0] << 8 | body[1], reason)
            return is_known
        if first & (0xF0 | _QOS_2) != _PUBLISH:
            return False
        try:
            topic_end = start = 2 + (body[0] << 8 | body[1])
            packet_id = 0
            if first & _QOS_1:
                packet_id, start = body[start] << 8 | body[start + 1], start + 2
            if self._has_properties:
                start = sum(_variable_integer(body, start))
        except (IndexError, ValueError):
            return False
        if start > len(body):
            return False
        message = Message(body[2:topic_end].decode(errors="replace"), body[start:], self._arrival())
        self._on_publish(Delivery(message, packet_id, bool(first & _RETAIN), bool(first & _DUP)))
        return True

    def _arrival(self) -> int:
        """Never the same twice, as two readings of one time would conflict."""
        now_ns = time.time_ns()
        is_same = 0 <= self._arrival_ns - now_ns < _CLOCK_RESOLUTION_NS
        self._arrival_ns = self._arrival_ns + 1 if is_same else now_ns
        return self._arrival_ns

    def _hand_over(self, packet: bytes) -> int:
        """Let paho read one packet. Given none, it finds the connection lost."""
        self._for_paho = io.BytesIO(packet).read
        return int(self._let_paho_read())


def _variable_integer(data: bytes | bytearray, start: int) -> tuple[int, int]:
    """Its value, and where it ends: seven bits a byte, least first, in at most four bytes."""
    if (value := data[start]) < 128:
        return value, start + 1
    value &= 127
    for place in (1, 2, 3):
        digit = data[start + place]
        value |= (digit & 127) << 7 * place
        if digit < 128:
            return value, start + place + 1
    raise ValueError("a variable byte integer is too long")


@lru_cache(maxsize=2**14)
def _string(topic: str) -> bytes:
    if not topic or "+" in topic or "#" in topic:
        raise ValueError(f"cannot publish on {topic!r}")
    return len(encoded := topic.encode()).to_bytes(2) + encoded
