"""One connection to a broker, which receives in batches and acknowledges when told to."""

import asyncio
import math
import socket
import time
from collections.abc import AsyncIterator, Coroutine, Iterable, Sequence
from contextlib import asynccontextmanager, suppress
from functools import partial
from typing import Any, TypeVar

import aiomqtt
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties

from streamkoop.adapters.mqtt.backlog import Backlog
from streamkoop.adapters.mqtt.broker import Broker
from streamkoop.adapters.mqtt.limits import Limits
from streamkoop.adapters.mqtt.negotiation import negotiate
from streamkoop.adapters.mqtt.packets import Delivery, Publication, Session
from streamkoop.adapters.mqtt.refusals import PASSING_REASONS, RefusedError, explain
from streamkoop.adapters.mqtt.sender import Sender
from streamkoop.adapters.mqtt.wire import Wire
from streamkoop.errors import StreamkoopError

T = TypeVar("T")

FULL_BATCH = 10
"""So many messages at once may be all that the broker will send before it hears from us."""

_AT_LEAST_ONCE = 1
_GATHER_FOR = 0.002
_SESSION_EXPIRY = 7 * 86_400
_LONG_BATCH, _LARGEST_BATCH = 100, 1000
_PING_AFTER = 0.5
_REASONS_BESIDE_A_PUBLICATION = (*PASSING_REASONS, "Session taken over", "Server shutting down")


def run(coroutine: Coroutine[Any, Any, T]) -> T:
    """Like `asyncio.run`, on the selector loop that aiomqtt needs and Windows would not choose."""
    with asyncio.Runner(loop_factory=asyncio.SelectorEventLoop) as runner:
        return runner.run(coroutine)


class Connection(aiomqtt.Client):
    """Get one from `connect`.

    aiomqtt acknowledges a message as it queues it, and spends a task on each one, in or out.
    Here `Wire` carries them instead. Only it, `Sender` and `Wire` reach beneath aiomqtt.

    Attributes
    ----------
    reason
        What the broker gave for refusing or ending the connection, if anything.
    resumed
        Whether the broker still had the session.
    """

    def __init__(self, broker: Broker, session: Session, limits: Limits) -> None:
        address, will, (qos, retain) = broker.address, session.will, limits.mode
        super().__init__(
            address.host,
            address.port,
            username=broker.username,
            password=broker.password,
            identifier=session.client_id,
            will=will and aiomqtt.Will(will.topic, will.payload, qos, will.retain and retain),
            keepalive=limits.keepalive,
            transport="websockets" if address.uses_websockets else "tcp",
            websocket_path=address.path or None,
            tls_context=broker.tls,
            socket_options=[(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)],
            **_session_keywords(broker.version, session.persistent),
        )
        self._client.disable_logger()
        self._wire = Wire(self._client, self._on_delivery, self._on_puback)
        self.reason: str | None = None
        self.resumed = False
        self.round_trip = 0.0
        self._broker = broker
        self._session = session
        self._limits = limits
        self._waiting = Backlog(persistent=session.persistent)
        self._dropped: list[str] = []
        self._news = asyncio.Event()
        self.sender = Sender(self._client, self._wire, limits, self._news.set)
        self._heard_at = time.monotonic()
        self._gathering: asyncio.TimerHandle | None = None

    async def listen(self, filters: Sequence[str], optional: Sequence[str] = ()) -> None:
        """Subscribe, or raise if one that is not optional is refused. Then drop former filters."""
        self.round_trip = math.inf
        for topic_filter in filters:
            if not await self._subscribe(topic_filter):
                raise StreamkoopError(f"{self._broker} refused the topic {topic_filter!r}")
        for topic_filter in optional:
            if not await self._subscribe(topic_filter):
                self._limits.warn_once(
                    f"the broker refused the topic {topic_filter!r}; going on without it"
                )
        for topic_filter in self._session.former_filters:
            if self.resumed and topic_filter not in (*filters, *optional):
                await self.unsubscribe(topic_filter)

    async def wait(self, seconds: float) -> None:
        """Return on messages or on room to send, or after so long. Raise if the line is lost."""
        if not self._disconnected.done():
            self.sender.proceed()
        if self._news.is_set():
            await asyncio.sleep(0)  # Gives the socket its turn all the same.
        else:
            timer = self._loop.call_later(seconds, self._news.set)
            await self._news.wait()
            timer.cancel()
        self._news.clear()
        if self._disconnected.done():
            raise aiomqtt.MqttError("it was closed, or went silent")

    def take(self, *, everything: bool = False) -> list[Delivery]:
        """The next messages: a batch short enough for output to keep up, or all that have come."""
        # Reading on here makes for larger, cheaper batches.
        count = -1
        while count < len(self._waiting) < _LARGEST_BATCH:
            count = len(self._waiting)
            self._wire.read()
        batch = self._waiting.take(len(self._waiting) if everything else _LARGEST_BATCH)
        if self._gathering:
            self._gathering.cancel()
        if self._waiting:
            self._news.set()
        return batch

    def acknowledge(self, deliveries: Iterable[Delivery]) -> None:
        """Let the broker forget these."""
        if not self._disconnected.done():
            self._wire.acknowledge(one.packet_id for one in deliveries if one.packet_id)
            self._wire.flush()

    def take_dropped(self) -> list[str]:
        """The topics of the messages that there was no room for, since the last call."""
        dropped, self._dropped = self._dropped, []
        return dropped

    def has_room(self) -> bool:
        """Whether `send` may be called."""
        return self.sender.has_room() and not self._disconnected.done()

    def would_delay_trial(self) -> bool:
        """Whether a long batch is next. Trials take a round trip each, and would wait a batch."""
        return len(self._waiting) >= _LONG_BATCH and self.sender.awaits_trial()

    def send(self, publication: Publication) -> None:
        """Start to publish."""
        self.sender.send(publication)

    async def deliver(self, publications: Iterable[Publication]) -> None:
        """Publish in order, and wait until the broker has everything."""
        for publication in publications:
            while not self.has_room():
                await self.wait(_PING_AFTER)
            self.send(publication)
        while self.sender.unconfirmed():
            await self.wait(_PING_AFTER)

    def must_reconnect(self) -> bool:
        """Whether a backlog did not fit in memory, and the part that did has been taken."""
        return self._waiting.is_overrun and not self._waiting

    def is_responsive(self) -> bool:
        """Whether a silence is the sensors', not the network's. Ask often: this sends the pings."""
        silence = time.monotonic() - max(self._heard_at, self.sender.answered_at)
        if silence > _PING_AFTER:
            self.sender.ping()
        return silence < 2 * _PING_AFTER + self.round_trip

    async def leave(self) -> None:
        """Only this, the orderly way out, withdraws the last will."""
        self._wire.flush()
        with suppress(aiomqtt.MqttError):
            await self.__aexit__(None, None, None)

    def abandon(self) -> None:
        """Close the socket, whatever state it is in."""
        self._client._sock_close()
        if self._disconnected.done() and not self._disconnected.cancelled():
            self._disconnected.exception()  # Else asyncio complains that nobody looked.

    async def _subscribe(self, topic_filter: str) -> bool:
        """Whether it is granted. Raises for a refusal that will pass."""
        began = time.monotonic()
        (code,) = await self.subscribe(topic_filter, qos=_AT_LEAST_ONCE)
        self.round_trip = min(self.round_trip, time.monotonic() - began)
        if str(code) in PASSING_REASONS:
            self.reason = str(code)
            raise aiomqtt.MqttError(self.reason)
        if isinstance(code, int) or code.is_failure:
            return False
        if code.value < _AT_LEAST_ONCE:
            self._limits.warn_once(
                f"the broker grants only QoS 0 for {topic_filter!r}, so the delivery guarantee "
                "is gone: what is sent while we are away or busy may be lost"
            )
        return True

    def _on_connect(self, _: Any, __: Any, flags: Any, code: Any, properties: Any = None) -> None:
        self.resumed = flags.session_present
        if self._connected.done():
            return
        if code.is_failure:
            self._connected.set_exception(RefusedError(str(code)))
            return
        self._limits.connected(properties)
        self.sender.window = min(self.sender.window, getattr(properties, "ReceiveMaximum", 2**16))
        # paho 2.1 would keep to its own.
        self._client._keepalive = (
            getattr(properties, "ServerKeepAlive", 0) or self._limits.keepalive
        )
        self._connected.set_result(None)

    def _on_disconnect(
        self, _: Any, __: Any, flags: Any, code: Any, properties: Any = None
    ) -> None:
        if not self._connected.done():
            self._connected.set_exception(RefusedError(None))
        elif not self._connected.cancelled():
            if flags.is_disconnect_packet_from_server and code.is_failure:
                self.reason = str(code)
            super()._on_disconnect(_, __, flags, code, properties)
        for answer in self._pending_subscribes.values():
            if not answer.done():  # Else it would time out.
                answer.set_exception(aiomqtt.MqttError("it was closed"))
        self._news.set()

    def _on_delivery(self, delivery: Delivery) -> None:
        self._heard_at = time.monotonic()
        if not self._waiting.add(delivery):
            self._dropped.append(delivery.message.topic)
            self.acknowledge([delivery])  # Out of turn, or it would hold the broker's window shut.
        # A batch costs little more than one message, so the first waits briefly for company.
        if (waiting := len(self._waiting)) == FULL_BATCH:
            self._news.set()
        elif waiting == 1:
            self._gathering = self._loop.call_later(_GATHER_FOR, self._news.set)

    def _on_puback(self, packet_id: int, reason: int) -> None:
        self.sender.acknowledged(packet_id, reason)


@asynccontextmanager
async def connect(
    broker: Broker, session: Session | None = None, limits: Limits | None = None
) -> AsyncIterator[Connection]:
    """Connect for the length of the block. Give the same `limits` each time, for them to learn.

    Raises `UnreachableError`, or a plain `StreamkoopError` where trying again cannot help.
    """
    session, limits = session or Session(), limits or Limits()
    new_connection = partial(Connection, broker, session, limits)
    try:
        connection = await negotiate(new_connection, limits, has_will=bool(session.will))
    except aiomqtt.MqttError as error:
        limits.forget()
        reason = error.reason if isinstance(error, RefusedError) else None
        raise explain(error, broker, "cannot connect to", reason) from None
    limits.is_probing = False
    try:
        yield connection
        await connection.leave()
    except aiomqtt.MqttError as error:
        if connection.reason not in _REASONS_BESIDE_A_PUBLICATION:
            connection.sender.hung_up()
        raise explain(error, broker, "lost the connection to", connection.reason) from None
    finally:
        connection.abandon()


def _session_keywords(version: str, persistent: bool) -> dict[str, Any]:
    if version != "5":
        return {"clean_session": not persistent}
    properties = Properties(PacketTypes.CONNECT)  # type: ignore[no-untyped-call]
    properties.SessionExpiryInterval = _SESSION_EXPIRY if persistent else 0
    return {
        "protocol": aiomqtt.ProtocolVersion.V5,
        "clean_start": not persistent,
        "properties": properties,
    }
