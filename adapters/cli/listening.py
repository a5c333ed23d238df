"""The work of `streamkoop mqtt`, for one machine or for a fleet."""

import gc
import sys
from contextlib import ExitStack
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING

from streamkoop.adapters.cli import terminal
from streamkoop.adapters.cli.learning import Learning
from streamkoop.adapters.cli.options.common import Settings
from streamkoop.adapters.fleet.live import Fleet
from streamkoop.adapters.fleet.options import FleetOptions
from streamkoop.adapters.fleet.stats import sensors_of
from streamkoop.adapters.live.options import StreamOptions
from streamkoop.adapters.live.single import SingleStream
from streamkoop.adapters.live.stream import LiveStream
from streamkoop.adapters.live.warm_up import warm_up
from streamkoop.adapters.mqtt.broker import Broker
from streamkoop.adapters.mqtt.connection import run
from streamkoop.adapters.mqtt.inbox import Inbox
from streamkoop.adapters.mqtt.outbox import Outbox
from streamkoop.adapters.mqtt.packets import Session
from streamkoop.adapters.mqtt.service import Service
from streamkoop.adapters.mqtt.stored_session import keep_session
from streamkoop.adapters.outputs.json_lines import JsonLinesWriter
from streamkoop.adapters.outputs.messages import EstimateEncoder
from streamkoop.adapters.readings.skips import Skips
from streamkoop.adapters.web.options import WebOptions
from streamkoop.errors import InputError
from streamkoop.settings import check_seconds

if TYPE_CHECKING:
    from streamkoop.adapters.web.routes import View


@dataclass(frozen=True)
class PublishOptions:
    """Where estimates go: under a prefix, or else to standard output."""

    prefix: str | None
    every: float
    home_assistant: bool

    def __post_init__(self) -> None:
        check_seconds("--publish-every", self.every, least=0.0)
        if self.home_assistant and self.prefix is None:
            raise InputError("--home-assistant needs --publish")


def listen(
    broker: Broker,
    session: Session,
    filters: list[str],
    settings: Settings,
    options: StreamOptions,
    fleet: FleetOptions | None,
    output: PublishOptions,
    web: WebOptions | None,
    *,
    learn_from: Path | None = None,
    request_rebirth: bool = False,
) -> None:
    """Serve until a signal, then print the summary."""
    skips, outbox, method = Skips(), None, settings.get("method", "fused")
    inbox = Inbox(filters, options, skips, request_rebirth=request_rebirth)
    if output.prefix is not None:
        outbox = Outbox(output.prefix, by_asset=bool(fleet), home_assistant=output.home_assistant)
        inbox.is_own, session = outbox.owns, replace(session, will=outbox.status(online=False))

    def add_sink(asset: str, stream: LiveStream) -> None:
        encoder = EstimateEncoder(stream.pipeline, stream.timebase, output.every, asset)
        sink = outbox.sink(encoder, asset) if outbox else JsonLinesWriter(sys.stdout, encoder)
        stream.pipeline.outputs.append(sink)

    with ExitStack() as stack:
        consumer: Fleet | SingleStream
        if fleet:
            consumer = Fleet(settings, options, fleet, skips)
            consumer.on_load.append(add_sink)
        else:
            consumer = SingleStream(settings, options, skips)
            add_sink("", consumer)
        stack.callback(consumer.close)
        if options.checkpoint:
            session = keep_session(options.checkpoint, session, inbox.subscriptions)
        service = Service(broker, session, inbox, consumer, outbox)
        warm_up(settings, live=True)
        if learn_from:
            _learn(Learning(learn_from, settings, options), consumer, fleet, service, stack)
        if web:
            from streamkoop.adapters.web.live import serving

            view = _view_of(consumer, ", ".join(filters), service, skips)
            service.on_idle.append(view.refresh)
            stack.enter_context(serving(view, web, method))
        consumer.resume()
        gc.freeze()  # A full collection would stop the stream to look through all of numba.
        stack.callback(gc.unfreeze)
        try:
            run(service.run_until_signal())
        finally:
            if service.listening.is_set():
                _print_summary(consumer, service, settings, skips)


def _learn(
    learning: Learning,
    consumer: Fleet | SingleStream,
    fleet: FleetOptions | None,
    service: Service,
    stack: ExitStack,
) -> None:
    if isinstance(consumer, SingleStream):
        learning.start_single(consumer)
    elif fleet:
        learning.prepare_fleet(fleet, stack)
        consumer.on_load.insert(0, learning.start_asset)
    service.on_idle.append(learning.unheard.check)
    stack.callback(learning.unheard.check, at_end=True)


def _view_of(consumer: Fleet | SingleStream, title: str, service: Service, skips: Skips) -> "View":
    from streamkoop.adapters.web.fleet import FleetView
    from streamkoop.adapters.web.live import LiveView

    figures = skips, service.counts, service.problem, service.side_outputs
    if isinstance(consumer, SingleStream):
        return LiveView(title, consumer.pipeline, consumer.timebase, *figures)
    view = FleetView(title, consumer.asset_stats, *figures)
    consumer.on_load.append(lambda asset, new: view.add(asset, new.pipeline, new.timebase))
    consumer.on_unload.append(view.remove)
    return view


def _print_summary(
    consumer: Fleet | SingleStream, service: Service, settings: Settings, skips: Skips
) -> None:
    terminal.print_counts(service.counts())
    if isinstance(consumer, Fleet):
        terminal.warn_of_unmatched(settings, sensors_of(consumer.asset_stats))
        terminal.print_fleet_summary(consumer.asset_stats, skips)
    else:
        terminal.warn_of_unmatched(settings, consumer.pipeline.estimator.status())
        terminal.print_summary(consumer.pipeline, skips, consumer.timebase)
