"""What a broker allows: as it announces on MQTT 5, or as its hang-ups show."""

import logging
import math
from typing import Any, NamedTuple

from streamkoop.adapters.mqtt.packets import Publication

logger = logging.getLogger(__name__)

KEEPALIVE = 30
SHORT_KEEPALIVE = 10
"""The least that mosquitto can be told to demand."""
_MOST_OVERHEAD = 10
"""Bytes of a PUBLISH beside its topic and its payload."""
_FEWER_SENSORS = "or have fewer sensors with --exclude or --assets"


class Mode(NamedTuple):
    """The most that a publication, or the will, may ask for."""

    qos: int
    retain: bool


MODES = (Mode(1, True), Mode(1, False), Mode(0, True), Mode(0, False))
"""In the order in which they are tried."""


class Size(NamedTuple):
    """In bytes. Some brokers limit the one, and some the other."""

    packet: int
    payload: int


class Limits:
    """Outlasts a connection.

    MQTT 3.1.1 has one way to refuse a publication, which is to hang up. So one that asks for more
    than the broker has ever taken is a *trial*, and is sent alone. If the line drops on a trial
    twice running, what it asked for is taken to be beyond the broker.

    Attributes
    ----------
    is_probing
        The last connection ended on a trial, so the next is part of the search for a limit.
    """

    def __init__(self) -> None:
        self._warnings: set[str] = set()
        self.forget()

    def forget(self) -> None:
        """A broker that has been away may come back with other settings."""
        self.mode = MODES[0]
        self.keepalive = KEEPALIVE
        self.is_probing = False
        self._announced_size = self._refused_size = math.inf
        self._taken = Size(0, 0)
        self._has_retained = False
        self._suspect: Publication | None = None

    def connected(self, connack: Any) -> None:
        """Take in the properties of a CONNACK."""
        self._announced_size = getattr(connack, "MaximumPacketSize", math.inf)
        self.mode = Mode(
            min(self.mode.qos, getattr(connack, "MaximumQoS", 1)),
            self.mode.retain and bool(getattr(connack, "RetainAvailable", True)),
        )

    def is_routine(self, publication: Publication) -> bool:
        """A quick test, which most pass, that it is no trial and meets no objection."""
        topic, payload, retain = publication
        taken, most = self._taken, len(topic) + len(payload) + _MOST_OVERHEAD
        return (
            most <= taken.packet < min(self._announced_size, self._refused_size)
            and len(payload) <= taken.payload
            and topic.isascii()
            and payload.isascii()
            and not retain
        )

    def objection(self, publication: Publication) -> str | None:
        """Why it must not be sent, if so."""
        size = self._size(publication).packet
        if size > self._announced_size:
            return (
                f"it has {size} bytes, and the broker's maximum packet size is "
                f"{self._announced_size}; raise that, {_FEWER_SENSORS}"
            )
        if size >= self._refused_size:
            return (
                f"it has {size} bytes, and the broker hangs up on {self._refused_size}; raise its "
                f"maximum packet size, {_FEWER_SENSORS}; check also that we may write to that topic"
            )
        return None

    def is_trial(self, publication: Publication) -> bool:
        if publication.retain and self.mode.retain and not self._has_retained:
            return True
        size = self._size(publication)
        return size.packet > self._taken.packet or size.payload > self._taken.payload

    def passed(self, trial: Publication) -> None:
        """The broker took a trial, and stayed on the line."""
        self._taken = Size(*map(max, self._taken, self._size(trial)))
        self._has_retained |= trial.retain and self.mode.retain
        if self._suspect and not self.is_trial(self._suspect):
            self._suspect = None
        if not self.mode.qos:
            self.warn_once("the broker takes no QoS 1, so estimates go out at QoS 0")
        if trial.retain and not self.mode.retain:
            self.warn_once(
                "the broker retains no messages, so a new subscriber must wait to hear our status"
            )

    def failed(self, trial: Publication) -> None:
        """The broker hung up on a trial."""
        self.is_probing = True
        size = self._size(trial).packet
        # Once is enough to narrow down a limit that is known to exist.
        if not self._suspect and self._refused_size == math.inf:
            self._suspect = trial
            return
        self._suspect = None
        if trial.retain and self.mode.retain and not self._has_retained:
            self.mode = self.mode._replace(retain=False)
        elif self.mode.qos and not self._taken.packet:
            self.mode = Mode(0, True)
        else:
            self._refused_size = min(self._refused_size, size)

    def warn_once(self, warning: str) -> None:
        if warning not in self._warnings:
            self._warnings.add(warning)
            logger.warning("%s", warning)

    def _size(self, publication: Publication) -> Size:
        """As on MQTT 5, whose empty list of properties makes it one byte more than on 3.1.1."""
        length = len(publication.payload.encode())
        remaining = 2 + len(publication.topic.encode()) + 2 * self.mode.qos + 1 + length
        return Size(1 + math.ceil(remaining.bit_length() / 7) + remaining, length)
