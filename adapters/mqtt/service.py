"""The live service: messages in, through a consumer, estimates out."""

import asyncio
import logging
import math
import random
import signal
import time
from collections.abc import Callable, Iterable
from contextlib import suppress
from typing import Protocol

from streamkoop.adapters.live.side_outputs import SideOutputs
from streamkoop.adapters.live.tick_closing import IDLE_EVERY, BacklogDetector
from streamkoop.adapters.mqtt.broker import Broker
from streamkoop.adapters.mqtt.connection import FULL_BATCH, Connection, connect
from streamkoop.adapters.mqtt.inbox import Inbox
from streamkoop.adapters.mqtt.limits import Limits
from streamkoop.adapters.mqtt.losses import Losses
from streamkoop.adapters.mqtt.outbox import Outbox
from streamkoop.adapters.mqtt.packets import Session
from streamkoop.adapters.mqtt.refusals import BusyError, UnreachableError
from streamkoop.adapters.outputs.messages import Document
from streamkoop.adapters.payloads.decoder import Message

logger = logging.getLogger(__name__)

# All in seconds.
_HEALTH_EVERY = 5.0
_ANNOUNCE_EVERY = 60.0
_FIRST_RETRY, _LONGEST_RETRY = 0.25, 30.0
_OUTPUT_STALL = 10.0
_SHUTDOWN_TIMEOUT = 10.0


class Consumer(Protocol):
    """A `SingleStream`, a `Fleet`, or the `Bridge` to Kafka."""

    def take(self, messages: Iterable[Message]) -> None: ...
    def idle(self, now_ns: int, *, caught_up: bool) -> None: ...
    def counts(self) -> dict[str, int]: ...
    def health_reports(self) -> dict[str, Callable[[], Document]]: ...
    def finish(self) -> bool: ...
    def close(self) -> None: ...


class Service:
    """Feeds a consumer from a broker, through outages. Given an `outbox`, it publishes too.

    A message is acknowledged only once the consumer has taken it, so the broker is the queue.

    Attributes
    ----------
    listening
        Set once the broker has first granted every subscription.
    stopping
        Set it to make `run` close the consumer, send what is left and return.
    on_idle
        Each is called every few tens of milliseconds.
    side_outputs
        Guards the health reports. Share it with the live page.
    """

    def __init__(
        self,
        broker: Broker,
        session: Session,
        inbox: Inbox,
        consumer: Consumer,
        outbox: Outbox | None = None,
    ) -> None:
        self.listening = asyncio.Event()
        self.stopping = asyncio.Event()
        self.on_idle: list[Callable[[], None]] = []
        self.side_outputs = SideOutputs()
        self._broker = broker
        self._session = session
        self._inbox = inbox
        self._consumer = consumer
        self._outbox = outbox
        self._limits = Limits()
        self._dropped = Losses("dropped")
        self._unpublished = outbox.unpublished if outbox else Losses("did not publish")
        self._connected = False
        self._finishing = False
        self._connections = 0
        self._health_due = self._announcement_due = 0.0

    async def run(self) -> None:
        """Serve until stopped. Raises if the broker refuses us, or is not there at first."""
        try:
            await self._keep_connected()
        finally:
            self._consumer.close()
            if self._outbox:
                self._outbox.give_up("the service stopped before the broker took it")

    async def run_until_signal(self) -> None:
        """Serve until SIGINT or SIGTERM. A second one ends the process at once."""
        loop = asyncio.get_running_loop()

        def stop(number: int, _frame: object) -> None:
            signal.signal(number, signal.SIG_DFL)
            loop.call_soon_threadsafe(self.stopping.set)

        # Not `loop.add_signal_handler`, which Windows lacks.
        before = {number: signal.signal(number, stop) for number in (signal.SIGINT, signal.SIGTERM)}
        try:
            await self.run()
        finally:
            for number, handler in before.items():
                signal.signal(number, handler)

    def counts(self) -> dict[str, int]:
        """What became of the messages since this start."""
        return self._consumer.counts() | self._own_counts()

    def problem(self) -> str | None:
        """Why the service is not working, if it is not."""
        return None if self._connected else "not connected to the broker"

    async def _keep_connected(self) -> None:
        delay = _FIRST_RETRY
        while not self.stopping.is_set():
            began, is_probe = time.monotonic(), self._limits.is_probing
            try:
                async with connect(self._broker, self._session, self._limits) as connection:
                    await self._use(connection, logging.DEBUG if is_probe else logging.INFO)
            except UnreachableError as error:
                if not (self.listening.is_set() or isinstance(error, BusyError)):
                    raise
                if self.stopping.is_set():
                    logger.warning("%s", error)
                    return
                if self._limits.is_probing:  # Each such hang-up narrows down a limit.
                    logger.log(logging.DEBUG if is_probe else logging.WARNING, "%s", error)
                    await self._pause(IDLE_EVERY)
                    continue
                # A connection that ends at once, as when two share a client id, resets nothing.
                if time.monotonic() - began > _LONGEST_RETRY:
                    delay = _FIRST_RETRY
                logger.warning("%s; trying again within %g s", error, delay)
                await self._pause(delay * random.uniform(0.5, 1))
                delay = min(2 * delay, _LONGEST_RETRY)

    async def _pause(self, seconds: float) -> None:
        until = time.monotonic() + seconds
        while time.monotonic() < until and not self.stopping.is_set():
            self._idle(caught_up=False)
            await asyncio.sleep(IDLE_EVERY)

    async def _use(self, connection: Connection, log_level: int) -> None:
        self._inbox.note_connection()
        if not connection.resumed:
            self._inbox.forget_session()
            if self._connections and self._session.persistent:
                logger.warning("the broker lost our session, and any messages it had kept for us")
        try:
            await connection.listen(self._inbox.subscriptions, self._inbox.optional_subscriptions)
            filters = ", ".join(self._inbox.subscriptions)
            logger.log(log_level, "listening to %s on %s", filters, self._broker)
            self._connected = True
            self._connections += 1
            self.listening.set()
            await self._serve(connection)
            await self._shut_down(connection)
        finally:
            self._connected = False
            if not self._finishing:
                self._take(connection, everything=True)  # QoS 0 will not come again.
            self._count_losses(connection)
            if self._outbox:
                self._outbox.put_back(connection.sender.unconfirmed())

    async def _serve(self, connection: Connection) -> None:
        self._health_due = self._announcement_due = 0.0
        backlog = BacklogDetector()
        while not self.stopping.is_set():
            backlog.begin_poll(connection.round_trip)
            if self._waits_for_output(connection) or self._take(connection) >= FULL_BATCH:
                backlog.expect_more(connection.round_trip)
            if backlog.is_check_due():
                has_paused = backlog.check()
                self._idle(caught_up=connection.is_responsive() and has_paused)
            self._count_losses(connection)
            self._send(connection)
            if connection.must_reconnect():
                await _linger(connection)
                raise UnreachableError(f"hung up on {self._broker} to fetch the rest of a backlog")
            await connection.wait(IDLE_EVERY)

    def _waits_for_output(self, connection: Connection) -> bool:
        """Intake gives way to output that is held up, but only while the broker is taking it."""
        if not (self._outbox and (self._outbox.is_congested() or connection.would_delay_trial())):
            return False
        return time.monotonic() - connection.sender.confirmed_at < _OUTPUT_STALL

    def _take(self, connection: Connection, *, everything: bool = False) -> int:
        deliveries = connection.take(everything=everything)
        if messages := self._inbox.accept(deliveries):
            self._consumer.take(messages)
        connection.acknowledge(deliveries)
        return len(messages)

    def _idle(self, *, caught_up: bool) -> None:
        self._consumer.idle(time.time_ns(), caught_up=caught_up)
        for callback in self.on_idle:
            callback()

    def _count_losses(self, connection: Connection) -> None:
        for topic in connection.take_dropped():
            self._inbox.counts["received"] += 1
            self._dropped.add(topic, "too many are waiting")
        for topic, reason in connection.sender.take_refused():
            # A warning about health must not hide that states are lost too.
            self._unpublished.add(topic, reason, kind=topic.rpartition("/")[2])

    def _send(self, connection: Connection) -> None:
        for topic, payload in self._inbox.take_requests():
            connection.sender.send_once(topic, payload)
        if not self._outbox:
            return
        if (now := time.monotonic()) >= self._announcement_due:
            # With nothing retained, a subscriber that comes later hears only a repetition.
            self._announcement_due = math.inf if self._limits.mode.retain else now + _ANNOUNCE_EVERY
            self._outbox.announce_online()
        if now >= self._health_due:
            self._health_due = now + _HEALTH_EVERY
            self._report(self._outbox)
        while connection.has_room() and (publication := self._outbox.pop()):
            connection.send(publication)

    async def _shut_down(self, connection: Connection) -> None:
        self._take(connection, everything=True)
        self._finishing = True
        with suppress(TimeoutError):
            async with asyncio.timeout(_SHUTDOWN_TIMEOUT) as limit:
                if outbox := self._outbox:
                    while not self._consumer.finish():
                        await connection.deliver(outbox.drain())
                        limit.reschedule(asyncio.get_running_loop().time() + _SHUTDOWN_TIMEOUT)
                    await connection.deliver(outbox.drain())
                    self._count_losses(connection)
                    self._report(outbox)
                    await connection.deliver([*outbox.drain(), outbox.status(online=False)])
                await _linger(connection)
                return
        raise UnreachableError(f"{self._broker} did not take the last messages")

    def _report(self, outbox: Outbox) -> None:
        for asset, make_report in self._consumer.health_reports().items():
            with self.side_outputs.guard("health"):
                health = make_report()
                if not asset:
                    health["counts"] |= self._own_counts()
                outbox.report(health, asset)

    def _own_counts(self) -> dict[str, int]:
        counts = self._inbox.counts | {"dropped": self._dropped.count}
        counts["reconnects"] = max(self._connections - 1, 0)
        if self._outbox:
            counts["unpublished"] = self._outbox.unpublished.count
        return counts | self.side_outputs.counts()


async def _linger(connection: Connection) -> None:
    """Hanging up at once could take the last acknowledgements with it."""
    await asyncio.sleep(2 * (IDLE_EVERY + connection.round_trip))
