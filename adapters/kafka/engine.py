"""A worker on Quix Streams, which shares out the partitions and recovers their state."""

import logging
from pathlib import Path
from typing import Any

from confluent_kafka import KafkaException
from quixstreams import Application, message_context
from quixstreams.exceptions import QuixException
from quixstreams.sinks import BaseSink
from quixstreams.state.rocksdb import RocksDBOptions

from streamkoop.adapters.kafka.asset import KafkaOutput
from streamkoop.adapters.kafka.cluster import Cluster, check_name
from streamkoop.adapters.kafka.producer import KafkaProducer
from streamkoop.adapters.kafka.records import KafkaRecord
from streamkoop.adapters.kafka.worker import Worker
from streamkoop.adapters.outputs.messages import KINDS, to_json
from streamkoop.adapters.readings.skips import Skips
from streamkoop.errors import InputError, StreamkoopError

logger = logging.getLogger(__name__)

_MEGABYTE = 2**20
# By default, each partition's store and the queue of fetched records may each take 64 MB or more.
_SMALL_STORES = RocksDBOptions(write_buffer_size=8 * _MEGABYTE, block_cache_size=32 * _MEGABYTE)
# Tansu gives a partition's end as the start of its last batch. Quix Streams would then find its
# own store ahead of the changelog, and stop at every rebalance.
_UNBATCHED = {"batch.num.messages": "1"}
_SMALL_QUEUES = {"queued.max.messages.kbytes": "8192"}


class KafkaEngine:
    """Connects at once. `run` serves until SIGINT or SIGTERM, and then commits."""

    def __init__(
        self, cluster: Cluster, worker: Worker, prefix: str, group: str, folder: Path
    ) -> None:
        check_name("--publish", prefix)
        check_name("--group", group)
        topics = {kind: f"{prefix}.{kind}" for kind in (*KINDS, "health")}
        if cluster.topic in topics.values():
            raise InputError(f"--publish {prefix} would write to the topic of readings")
        self._cluster, self._worker, self._group, self._folder = cluster, worker, group, folder
        producer = KafkaProducer(cluster)
        partitions = producer.ensure([cluster.topic, *topics.values()])
        self._changelog_config = {
            "compression.type": "lz4",
            **(_UNBATCHED if "tansu" in producer.cluster_id else {}),
            **cluster.properties,
        }
        self._sink = _Sink(producer, topics, partitions, worker.skips)

    def run(self) -> None:
        # The engine warns of what only it can see, such as readings that expired unread.
        engine_log, relay = logging.getLogger("quixstreams"), _Relay(logging.WARNING)
        engine_log.addHandler(relay)
        try:
            application = self._application()
            logger.info("listening to %s in the group %s", self._cluster, self._group)
            application.run()
        except (QuixException, KafkaException) as error:
            raise StreamkoopError(f"Kafka: {' '.join(str(error).split())}") from None
        finally:
            engine_log.removeHandler(relay)

    def _application(self) -> Application:
        application = Application(
            self._cluster.servers,
            consumer_group=self._group,
            auto_offset_reset="earliest",
            consumer_extra_config={**_SMALL_QUEUES, **self._cluster.properties},
            producer_extra_config=self._changelog_config,
            state_dir=self._folder,
            rocksdb_options=_SMALL_STORES,
            on_processing_error=_raise_unlogged,
            on_consumer_error=_raise_unlogged,
            loglevel=None,
        )
        readings = application.topic(self._cluster.topic, value_deserializer="bytes")
        outputs = application.dataframe(readings).apply(self._take, stateful=True, metadata=True)
        outputs.sink(self._sink)
        return application

    def _take(
        self, value: Any, key: Any, time_ms: int, headers: Any, state: Any
    ) -> list[KafkaOutput]:
        record = KafkaRecord(key or b"", value or b"", headers or [], time_ms)
        return self._worker.take(record, message_context().offset, state)


class _Sink(BaseSink):
    """Keys outputs by asset and tick, yet keeps an asset's in one partition, and so in order."""

    def __init__(
        self,
        producer: KafkaProducer,
        topics: dict[str, str],
        partitions: dict[str, int],
        skips: Skips,
    ) -> None:
        super().__init__()
        self._producer, self._topics, self._partitions = producer, topics, partitions
        self._skips = skips

    def add(
        self,
        value: list[KafkaOutput],
        key: Any,
        timestamp: int,
        headers: Any,
        topic: str,
        partition: int,
        offset: int,
    ) -> None:
        for output in value:
            target = self._topics[output.kind]
            try:
                self._producer.send(
                    target,
                    output.key().encode(),
                    to_json(output.document).encode(),
                    partition=partition % self._partitions[target],
                )
            except InputError as error:
                self._skips.add(f"the {output.kind} of {output.key()!r}", error)

    def flush(self) -> None:
        """The engine calls this before it commits."""
        self._producer.flush()


class _Relay(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        # One file serves producers and consumers, and each would complain of the other's settings.
        if not (message := record.getMessage()).startswith("CONFWARN"):
            logger.warning("Kafka: %s", message)


def _raise_unlogged(*_: object) -> bool:
    """The command reports the error, once."""
    return False
