"""`streamkoop mqtt`."""

from dataclasses import replace
from pathlib import Path
from typing import Annotated

import typer

from streamkoop.adapters.cli.options.assets import with_live_fleet_options
from streamkoop.adapters.cli.options.broker import (
    BrokerUrl,
    CleanSession,
    ClientId,
    Filters,
    RequestRebirth,
    with_broker_options,
)
from streamkoop.adapters.cli.options.client_id import service_client_id
from streamkoop.adapters.cli.options.common import Settings, duration_option, with_estimator_options
from streamkoop.adapters.cli.options.config import ConfigPath
from streamkoop.adapters.cli.options.live import (
    DEFAULT_LATENESS,
    Lateness,
    PublishEvery,
    with_payload_options,
)
from streamkoop.adapters.cli.options.web import with_web_options
from streamkoop.adapters.fleet.options import FleetOptions
from streamkoop.adapters.live.options import StreamOptions
from streamkoop.adapters.mqtt.broker import Access, Broker
from streamkoop.adapters.web.options import WebOptions


@with_web_options
@with_broker_options
@with_estimator_options
@with_live_fleet_options
@with_payload_options
def mqtt(
    url: BrokerUrl,
    settings: Settings,
    options: StreamOptions,
    fleet: FleetOptions | None,
    access: Access,
    web: WebOptions | None,
    topic: Filters = None,
    config: ConfigPath = None,
    publish: Annotated[
        str | None,
        typer.Option(metavar="PREFIX", help="Publish under PREFIX. Default: print JSON Lines."),
    ] = None,
    publish_every: PublishEvery = None,
    home_assistant: Annotated[
        bool, typer.Option("--home-assistant", help="Announce the states to Home Assistant.")
    ] = False,
    lateness: Lateness = DEFAULT_LATENESS,
    record: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Append the readings to a log for replay.")
    ] = None,
    checkpoint: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Save to this folder, and resume from it.")
    ] = None,
    checkpoint_every: Annotated[
        float, duration_option("Time between saves.")
    ] = StreamOptions.checkpoint_every,
    learn_from: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Start with what this log or saved model has taught."),
    ] = None,
    request_rebirth: RequestRebirth = False,
    client_id: ClientId = None,
    clean_session: CleanSession = False,
) -> None:
    """Estimate states live from an MQTT broker, until interrupted."""
    from streamkoop.adapters.cli.listening import PublishOptions, listen
    from streamkoop.adapters.mqtt.packets import Session

    if not (filters := topic or ([fleet.pattern.topic_filter] if fleet else [])):
        raise typer.BadParameter("give --topic or --assets")
    options = replace(
        options, record=record, checkpoint=checkpoint, checkpoint_every=checkpoint_every
    )
    output = PublishOptions(publish, publish_every or 0.0, home_assistant)
    broker, settings = Broker.at(url, access), {"lateness": lateness, **settings}
    client_id = client_id or service_client_id(filters, publish, settings, options)
    session = Session(client_id, persistent=not clean_session)
    listen(
        broker,
        session,
        filters,
        settings,
        options,
        fleet,
        output,
        web,
        learn_from=learn_from,
        request_rebirth=request_rebirth,
    )
