"""Estimates on their way to the broker."""

from collections import deque
from collections.abc import Iterable, Iterator
from typing import TypeAlias

from streamkoop.adapters.mqtt import discovery
from streamkoop.adapters.mqtt.addresses import check_prefix
from streamkoop.adapters.mqtt.losses import Losses
from streamkoop.adapters.mqtt.packets import Publication, footprint
from streamkoop.adapters.outputs.messages import KINDS, Document, EstimateEncoder, to_json
from streamkoop.adapters.pipeline import Sink
from streamkoop.records import Estimates

_Queue: TypeAlias = deque[tuple[int, Publication]]
_LEVELS = (*KINDS, "health", "status")
_CAPACITY = 32 * 2**20


class Outbox:
    """Holds estimates as messages under a prefix. When full, it drops the oldest.

    Settled ticks come in bursts, those of a whole fleet at once, so all else overtakes them.
    With `by_asset`, each asset has a level of its own below the prefix.
    """

    def __init__(
        self,
        prefix: str,
        *,
        by_asset: bool = False,
        home_assistant: bool = False,
        capacity: int = _CAPACITY,
    ) -> None:
        self._prefix = prefix.rstrip("/")
        check_prefix(self._prefix)
        self.unpublished = Losses("did not publish")
        self._by_asset = by_asset
        self._home_assistant = home_assistant
        self._capacity = capacity
        # Each message has a serial number, which tells the oldest of both queues.
        self._queue: _Queue = deque()
        self._settled: _Queue = deque()
        self._serial = self._bytes = 0
        # Status, health and discovery go first, and only the latest on each topic matters.
        self._notices: dict[str, Publication] = {}
        self._announced: dict[str, tuple[str, ...]] = {}

    def sink(self, encoder: EstimateEncoder, asset: str = "") -> Sink:
        """Takes one machine's estimates."""
        parent = self._parent(asset)
        topics = {kind: f"{parent}/{kind}" for kind in KINDS}

        def add(estimates: Estimates) -> None:
            if self._home_assistant and estimates.sensors != (
                old := self._announced.get(parent, ())
            ):
                self._announce(parent, (name for name in estimates.sensors if name not in old))
                for name in set(old).difference(estimates.sensors):
                    self._notify(discovery.withdrawal(parent, name))
                self._announced[parent] = estimates.sensors
            for kind, document in encoder.documents(estimates):
                self._add(topics[kind], document)

        return add

    def owns(self, topic: str) -> bool:
        """Whether this outbox publishes on the topic."""
        parent, _, level = topic.rpartition("/")
        parents = (parent, parent.rpartition("/")[0]) if self._by_asset else (parent,)
        return (self._prefix in parents and level in _LEVELS) or discovery.is_announcement(topic)

    def status(self, *, online: bool) -> Publication:
        return Publication(f"{self._prefix}/status", "online" if online else "offline", True)

    def announce_online(self) -> None:
        """Say again what a restarted broker may have forgotten."""
        self._notify(self.status(online=True))
        for parent, sensors in self._announced.items():
            self._announce(parent, sensors)

    def report(self, health: Document, asset: str = "") -> None:
        self._notify(Publication(f"{self._parent(asset)}/health", to_json(health)))

    def is_congested(self) -> bool:
        """Whether estimates come faster than they leave."""
        return self._bytes > self._capacity // 2

    def pop(self) -> Publication | None:
        """The next message to send."""
        if self._notices:
            return self._notices.pop(next(iter(self._notices)))
        queue = self._queue or self._settled
        return self._pop_from(queue) if queue else None

    def drain(self) -> Iterator[Publication]:
        return iter(self.pop, None)

    def put_back(self, publications: Iterable[Publication]) -> None:
        """Take back what a lost connection may not have delivered."""
        for publication in reversed(list(publications)):
            if not publication.payload:  # A withdrawal, which nothing would repeat.
                self._notices.setdefault(publication.topic, publication)
            elif not publication.retain and not publication.topic.endswith("/health"):
                self._queue.appendleft((0, publication))
                self._bytes += footprint(publication.topic, publication.payload)

    def give_up(self, reason: str) -> None:
        """Count every waiting estimate as lost."""
        while self._queue or self._settled:
            self._drop_oldest(reason)

    def _parent(self, asset: str) -> str:
        return f"{self._prefix}/{asset}" if asset else self._prefix

    def _add(self, topic: str, document: Document) -> None:
        publication = Publication(topic, to_json(document))
        self._serial += 1
        queue = self._settled if topic.endswith("/settled") else self._queue
        queue.append((self._serial, publication))
        self._bytes += footprint(publication.topic, publication.payload)
        while self._bytes > self._capacity:
            self._drop_oldest("the queue to the broker is full")

    def _drop_oldest(self, reason: str) -> None:
        queue = min(filter(None, (self._queue, self._settled)), key=lambda queue: queue[0][0])
        self.unpublished.add(self._pop_from(queue).topic, reason)

    def _pop_from(self, queue: _Queue) -> Publication:
        _, publication = queue.popleft()
        self._bytes -= footprint(publication.topic, publication.payload)
        return publication

    def _announce(self, parent: str, sensors: Iterable[str]) -> None:
        status_topic = f"{self._prefix}/status"
        for sensor in sensors:
            self._notify(discovery.announcement(parent, sensor, status_topic))
        self._notify(discovery.anomaly_announcement(parent, status_topic))

    def _notify(self, publication: Publication) -> None:
        self._notices[publication.topic] = publication
