"""Publishing on one connection, within the broker's limits."""

import time
from collections import deque
from collections.abc import Callable
from typing import Any

from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.reasoncodes import ReasonCode

from streamkoop.adapters.mqtt.limits import Limits
from streamkoop.adapters.mqtt.packets import Publication
from streamkoop.adapters.mqtt.wire import Wire

_MOST_IN_FLIGHT = 1000
_FIRST_PAUSE, _LONGEST_PAUSE = 0.25, 30.0
_MOST_ATTEMPTS = 10
_FIRST_FAILURE, _QUOTA_EXCEEDED = 0x80, 0x97  # MQTT 5's reason codes.


class Sender:
    """Publishes, and keeps each message until the broker has it.

    A broker reads packets in order, so the answer to a ping confirms what has no PUBACK, and
    shows that a trial did not end the connection.

    Attributes
    ----------
    window
        The most that may be in flight.
    confirmed_at
        When the broker last took a publication, on the monotonic clock.
    answered_at
        When it last answered one, or a ping.
    """

    def __init__(
        self, client: Any, wire: Wire, limits: Limits, on_room: Callable[[], None]
    ) -> None:
        self.window = _MOST_IN_FLIGHT
        self.confirmed_at = self.answered_at = time.monotonic()
        self._refused: list[tuple[str, str]] = []
        self._client, self._wire, self._limits, self._on_room = client, wire, limits, on_room
        self._waiting: deque[Publication] = deque()
        self._in_flight: dict[int, Publication] = {}
        self._trial: Publication | None = None
        self._over_quota: list[Publication] = []
        self._pause = self._paused_until = 0.0
        self._attempts = 0
        # For each ping on its way, and for the next, the packet ids that its answer confirms.
        self._pings: deque[list[int]] = deque()
        self._unpinged: list[int] = []
        self._send_ping, self._read_answer = client._send_pingreq, client._handle_pingresp
        client._send_pingreq, client._handle_pingresp = self._ping, self._on_answer

    def unconfirmed(self) -> list[Publication]:
        """What the broker may not have, oldest first."""
        sent = [self._trial] if self._trial else self._in_flight.values()
        return [*self._over_quota, *sent, *self._waiting]

    def has_room(self) -> bool:
        return not (self._waiting or self._over_quota) and len(self._in_flight) < self.window

    def awaits_trial(self) -> bool:
        """Whether all output waits for a trial to begin or to pass."""
        is_next = self._waiting and not self._pause and self._limits.is_trial(self._waiting[0])
        return bool(self._trial or is_next)

    def send(self, publication: Publication) -> None:
        self._waiting.append(publication)
        self._send_waiting()

    def proceed(self) -> None:
        """Send what has had to wait. Call it before each wait for the broker."""
        self._send_waiting()
        self._wire.flush()
        if self._unpinged:
            self.ping()

    def send_once(self, topic: str, payload: bytes) -> None:
        """Publish at QoS 0, ahead of what waits, and keep no account of it."""
        self._wire.publish(topic, payload, 0)
        self._wire.flush()

    def ping(self) -> None:
        """Send a ping, unless one is on its way."""
        if not self._pings:
            self._ping()

    def take_refused(self) -> list[tuple[str, str]]:
        """The topics of the publications lost since the last call, each with the reason."""
        refused, self._refused = self._refused, []
        return refused

    def acknowledged(self, packet_id: int, reason: int) -> None:
        """Take in a PUBACK."""
        if not self._limits.mode.qos or packet_id not in self._in_flight:
            return
        self.answered_at = time.monotonic()
        publication = self._in_flight.pop(packet_id)
        if reason >= _FIRST_FAILURE:
            self._trial = None
        if reason == _QUOTA_EXCEEDED:
            self._back_off(publication)
        else:
            self._confirm()
            if reason >= _FIRST_FAILURE:
                why = str(ReasonCode(PacketTypes.PUBACK, identifier=reason)).lower()
                self._refused.append((publication.topic, f"the broker refused it: {why}"))

    def hung_up(self) -> None:
        """The broker has closed the connection, and given no reason that clears a trial."""
        if self._trial:
            self._limits.failed(self._trial)
        else:
            self._limits.forget()

    def _send_waiting(self) -> None:
        if self._over_quota and not self._in_flight:
            self._waiting.extendleft(reversed(self._over_quota))
            self._over_quota.clear()
        if self._pause and time.monotonic() < self._paused_until:
            return
        while self._waiting and not self._trial:
            publication = self._waiting[0]
            is_routine = self._limits.is_routine(publication)
            if not is_routine and (objection := self._limits.objection(publication)):
                self._refused.append((self._waiting.popleft().topic, objection))
                continue
            is_trial = not is_routine and self._limits.is_trial(publication)
            if len(self._in_flight) >= (1 if is_trial or self._pause else self.window):
                return
            self._publish(self._waiting.popleft())
            if is_trial:
                self._trial = publication
                self._ping()

    def _publish(self, publication: Publication) -> None:
        (topic, payload, retain), mode = publication, self._limits.mode
        while (packet_id := self._client._mid_generate()) in self._in_flight:
            pass
        self._wire.publish(
            topic, payload.encode(), packet_id if mode.qos else 0, retain=retain and mode.retain
        )
        self._in_flight[packet_id] = publication
        if not mode.qos:
            self._unpinged.append(packet_id)

    def _ping(self) -> Any:
        self._pings.append(self._unpinged)
        self._unpinged = []
        self._wire.flush()
        return self._send_ping()

    def _on_answer(self) -> Any:
        self.answered_at = time.monotonic()
        for packet_id in self._pings.popleft() if self._pings else ():
            del self._in_flight[packet_id]
            self._confirm()
        self._judge_trial()
        return self._read_answer()

    def _confirm(self) -> None:
        self.confirmed_at = time.monotonic()
        if not self._over_quota:
            self._pause, self._attempts = 0.0, 0
        self._judge_trial()
        if len(self._in_flight) in (0, self.window // 2):
            self._on_room()

    def _judge_trial(self) -> None:
        if self._trial and not self._in_flight and not self._pings:
            self._limits.passed(self._trial)
            self._trial = None
            self._on_room()

    def _back_off(self, publication: Publication) -> None:
        self._limits.warn_once(
            "the broker says that our quota is exceeded, so estimates wait and are sent again; "
            "--publish-every makes them fewer"
        )
        if not self._over_quota:  # All that were in flight together count as one attempt.
            self._attempts += 1
            self._pause = min(2 * self._pause or _FIRST_PAUSE, _LONGEST_PAUSE)
            self._paused_until = time.monotonic() + self._pause
        if self._attempts < _MOST_ATTEMPTS:
            self._over_quota.append(publication)
        else:  # The quota may be this topic's alone.
            self._attempts = 0
            self._refused.append((publication.topic, "the broker refused it: quota exceeded"))
