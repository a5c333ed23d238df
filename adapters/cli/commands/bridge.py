"""`streamkoop bridge`."""

from typing import Annotated

import typer

from streamkoop.adapters.cli.options.broker import (
    BrokerUrl,
    CleanSession,
    ClientId,
    Filters,
    RequestRebirth,
    default_client_id,
    with_broker_options,
)
from streamkoop.adapters.cli.options.config import ConfigPath
from streamkoop.adapters.cli.options.kafka import KAFKA_URL, KafkaConfig, Partitions, kafka_imports
from streamkoop.adapters.kafka.cluster import DEFAULT_PARTITIONS, Cluster
from streamkoop.adapters.live.options import StreamOptions
from streamkoop.adapters.mqtt.broker import Access, Broker
from streamkoop.adapters.readings.assets import PLACE, AssetPattern


@with_broker_options
def bridge(
    url: BrokerUrl,
    access: Access,
    to: Annotated[str, typer.Option(metavar="URL", help=f"Where they go: {KAFKA_URL}.")],
    assets: Annotated[
        str, typer.Option(metavar="PATTERN", help=f"Tells each one's machine: 'plant/{PLACE}/#'.")
    ],
    topic: Filters = None,
    config: ConfigPath = None,
    client_id: ClientId = None,
    clean_session: CleanSession = False,
    request_rebirth: RequestRebirth = False,
    kafka_config: KafkaConfig = None,
    partitions: Partitions = DEFAULT_PARTITIONS,
) -> None:
    """Pass messages from MQTT to Kafka for `fleet`, until interrupted."""
    from streamkoop.adapters.cli import terminal
    from streamkoop.adapters.mqtt.connection import run
    from streamkoop.adapters.mqtt.inbox import Inbox
    from streamkoop.adapters.mqtt.packets import Session
    from streamkoop.adapters.mqtt.service import Service
    from streamkoop.adapters.readings.skips import Skips

    with kafka_imports():
        from streamkoop.adapters.kafka.bridge import Bridge

    broker, cluster = Broker.at(url, access), Cluster.at(to, kafka_config, partitions)
    pattern, skips = AssetPattern(assets), Skips()
    filters = topic or [pattern.topic_filter]
    inbox = Inbox(filters, StreamOptions(), skips, request_rebirth=request_rebirth)
    client_id = client_id or default_client_id("bridge", sorted(filters), cluster.topic)
    session = Session(client_id, persistent=not clean_session)
    service = Service(broker, session, inbox, Bridge(cluster, pattern, skips))
    try:
        run(service.run_until_signal())
    finally:
        if service.listening.is_set():
            terminal.print_counts(service.counts())
