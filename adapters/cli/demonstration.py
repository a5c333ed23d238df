"""The demonstration: chaotic Lorenz sensors, through a broker, scored against the truth."""

import asyncio
import math
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from typing import TextIO, TypeAlias

import numpy as np
from numpy.typing import NDArray

from streamkoop.adapters.live.options import StreamOptions
from streamkoop.adapters.live.single import SingleStream
from streamkoop.adapters.mqtt.broker import Broker
from streamkoop.adapters.mqtt.connection import run
from streamkoop.adapters.mqtt.embedded import embedded_broker
from streamkoop.adapters.mqtt.feed import publish_readings
from streamkoop.adapters.mqtt.inbox import Inbox
from streamkoop.adapters.mqtt.packets import Session
from streamkoop.adapters.mqtt.service import Service
from streamkoop.adapters.parsing.timebase import TimeBase
from streamkoop.adapters.pipeline import Pipeline
from streamkoop.adapters.readings.pacing import paced_blocks
from streamkoop.adapters.readings.simulated import readings_of
from streamkoop.adapters.readings.skips import Skips
from streamkoop.adapters.web.findings import Truth
from streamkoop.adapters.web.report import Report
from streamkoop.errors import StreamkoopError
from streamkoop.records import Estimates
from streamkoop.simulators import Faults, simulate

DURATION = 60.0
# The models start from nothing, so the first third is left out of the score.
SCORED_FROM = DURATION / 3
NOISE = 0.002
HORIZON = 10

_DELIVERY_TIMEOUT = 10.0

Watch: TypeAlias = Callable[[Pipeline, TimeBase, Skips], AbstractContextManager[object]]
"""Makes a context that lasts for as long as readings flow."""


@dataclass(frozen=True)
class DemoScore:
    """One sensor's root-mean-square errors: the nowcast's, and that of holding its last value."""

    sensor: str
    nowcast: float
    hold: float


class Demo:
    """One run. Feed it one way or the other, then ask for its scores or its report."""

    def __init__(
        self,
        *,
        duration: float = DURATION,
        speed: float = math.inf,
        watch: Watch = lambda *_: nullcontext(),
    ) -> None:
        self._speed, self._watch = speed, watch
        self._simulation = simulate(
            "lorenz", duration=duration, schedule="jittered", faults=Faults(noise=NOISE)
        )
        self._results: list[Estimates] = []
        self.readings, self._arrivals_ns = readings_of(self._simulation)
        self.timebase = TimeBase()
        self.skips = Skips()
        settings = {"step": self._simulation.step, "horizon": HORIZON}
        self._stream = SingleStream(settings, StreamOptions(), self.skips)
        self.pipeline = self._stream.pipeline
        self.pipeline.sinks.append(self._results.append)
        self._report = Report("the chaotic Lorenz system", self.timebase, self.pipeline)

    def feed_in_process(self) -> None:
        """Hand the readings straight to the estimator."""
        with self._watch(self.pipeline, self.timebase, self.skips):
            for block in paced_blocks([self.readings], self._speed):
                self.pipeline.feed(block)
            self.pipeline.finish()

    def feed_through_broker(self) -> None:
        """Publish the readings to an embedded broker, where the live service picks them up."""
        with self._watch(self.pipeline, self.timebase, self.skips):
            run(self._through_broker())

    def scores(self) -> list[DemoScore]:
        """Each sensor's errors at every tick from `SCORED_FROM` on."""
        ticks = [tick for block in self._results for tick in block if tick.time >= SCORED_FROM]
        truth = self._simulation.truth([tick.time for tick in ticks])
        ticks_ns = [tick.time_ns for tick in ticks]
        scores = []
        for name, true in zip(self._simulation.names, truth.T, strict=True):
            own = self.readings[np.flatnonzero(self.readings.sensors == name)]
            held = own.values[np.searchsorted(own.times_ns, ticks_ns, side="right") - 1]
            key = next(key for key in ticks[-1].values if _variable(key) == name)
            nowcast = np.array([tick.values[key] for tick in ticks])
            errors = np.sqrt(np.mean(np.square([nowcast - true, held - true]), axis=1))
            scores.append(DemoScore(name, *errors.tolist()))
        return scores

    def write_report(self, file: TextIO) -> None:
        """Write the run's page, with the true state beside the estimated one."""

        def true_state(sensor: str, times: NDArray[np.float64]) -> NDArray[np.float64]:
            return self._simulation.truth(times)[:, self._simulation.names.index(_variable(sensor))]

        errors = {score.sensor: (score.nowcast, score.hold) for score in self.scores()}
        truth = Truth(true_state, errors, SCORED_FROM)
        self._report.write(file, self.skips, truth=truth)

    async def _through_broker(self) -> None:
        async with embedded_broker() as address:
            broker, inbox = Broker(address), Inbox(["lorenz/#"], StreamOptions(), self.skips)
            service = Service(broker, Session(), inbox, self._stream)

            async def send_then_stop() -> None:
                await service.listening.wait()
                await publish_readings(
                    broker, "lorenz", self.readings, self._arrivals_ns, self._speed
                )
                await self._wait_until_delivered()
                service.stopping.set()

            await asyncio.gather(service.run(), send_then_stop())

    async def _wait_until_delivered(self) -> None:
        seen, idle, poll = 0, 0.0, 0.05
        while (received := self.pipeline.readings + self.skips.count) < len(self.readings):
            idle = idle + poll if received == seen else 0.0
            if idle > _DELIVERY_TIMEOUT:
                raise StreamkoopError(
                    f"the embedded broker delivered {received} of {len(self.readings)} readings"
                )
            seen = received
            await asyncio.sleep(poll)


def _variable(sensor: str) -> str:
    """Through the broker, a sensor is named by its topic, which ends in the variable's name."""
    return sensor.rpartition("/")[2]
