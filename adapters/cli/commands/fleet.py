"""`streamkoop fleet`."""

import gc
import tempfile
from contextlib import ExitStack
from pathlib import Path
from typing import Annotated

import typer

from streamkoop.adapters.cli.options.common import Settings, with_estimator_options
from streamkoop.adapters.cli.options.config import ConfigPath
from streamkoop.adapters.cli.options.kafka import KAFKA_URL, KafkaConfig, Partitions, kafka_imports
from streamkoop.adapters.cli.options.live import (
    DEFAULT_LATENESS,
    Lateness,
    PublishEvery,
    with_payload_options,
)
from streamkoop.adapters.fleet.options import FleetOptions
from streamkoop.adapters.kafka.cluster import DEFAULT_PARTITIONS, Cluster
from streamkoop.adapters.live.options import StreamOptions


@with_estimator_options
@with_payload_options
def fleet(
    url: Annotated[
        str, typer.Argument(metavar="URL", help=f"The readings, keyed by asset: {KAFKA_URL}.")
    ],
    settings: Settings,
    options: StreamOptions,
    publish: Annotated[
        str, typer.Option(metavar="PREFIX", help="Write to the topics PREFIX.state and so on.")
    ],
    config: ConfigPath = None,
    publish_every: PublishEvery = None,
    lateness: Lateness = DEFAULT_LATENESS,
    group: Annotated[
        str | None,
        typer.Option(metavar="NAME", help="Its workers share the assets. Default: the PREFIX."),
    ] = None,
    state: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="This worker's copy of its state. Default: temporary."),
    ] = None,
    max_assets: Annotated[
        int, typer.Option(metavar="N", help="The most assets in this worker's memory.")
    ] = FleetOptions.max_assets,
    kafka_config: KafkaConfig = None,
    partitions: Partitions = DEFAULT_PARTITIONS,
) -> None:
    """Estimate many machines on Kafka, as one of a group of workers."""
    from streamkoop.adapters.cli import terminal
    from streamkoop.adapters.fleet.stats import sensors_of

    with kafka_imports():
        from streamkoop.adapters.kafka.engine import KafkaEngine
        from streamkoop.adapters.kafka.worker import Worker

    cluster = Cluster.at(url, kafka_config, partitions)
    worker = Worker({"lateness": lateness, **settings}, options, publish_every or 0.0, max_assets)
    with ExitStack() as stack:
        folder = state or Path(stack.enter_context(tempfile.TemporaryDirectory()))
        engine = KafkaEngine(cluster, worker, publish, group or publish, folder)
        terminal.load_kernels(settings.get("method", "fused"))
        gc.freeze()
        stack.callback(gc.unfreeze)
        engine.run()
    worker.close()
    terminal.warn_of_unmatched(settings, sensors_of(worker.asset_stats))
    terminal.print_fleet_summary(worker.asset_stats, worker.skips)
