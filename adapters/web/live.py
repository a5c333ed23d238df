"""`--web`: the estimator's side of the live page."""

import logging
import math
import time
from collections import defaultdict, deque
from collections.abc import Callable, Container, Iterator, Mapping
from contextlib import contextmanager, suppress
from itertools import repeat
from typing import TypeVar

import numpy as np

from streamkoop.adapters.live.side_outputs import SideOutputs
from streamkoop.adapters.live.warm_up import warm_up
from streamkoop.adapters.parsing.timebase import TimeBase
from streamkoop.adapters.pipeline import Pipeline
from streamkoop.adapters.readings.anomalies import ABNORMAL, blame, contributions_at
from streamkoop.adapters.readings.blocks import Readings
from streamkoop.adapters.readings.skips import Skips
from streamkoop.adapters.web import live_page
from streamkoop.adapters.web.options import WebOptions
from streamkoop.adapters.web.routes import Routes, View
from streamkoop.adapters.web.sensor_record import SensorRecord
from streamkoop.adapters.web.server import Server
from streamkoop.adapters.web.snapshot import (
    AnomalySnapshot,
    ModelSnapshot,
    StreamSnapshot,
    TickRow,
)
from streamkoop.analysis.modal import ModalAnalysis
from streamkoop.errors import NotReadyError
from streamkoop.estimator import Estimator, engine_of
from streamkoop.records import Estimates, SensorStatus

logger = logging.getLogger(__name__)

_Number = TypeVar("_Number", int, float)

KEPT_TICKS = 300
_DEFAULT_FORECAST = 20
_STRETCHES_SHOWN = 5
_PAUSE = 0.25
_UNWATCHED_PAUSE = 1.0
_WATCHED_FOR = 3.0
_MODES_PAUSE = 10.0
"""Seconds for which the modes are shown before they are found anew."""
# After each piece of work for the page, the estimator is left alone for this many times as long.
_REST = 50
_LONGEST_PAUSE = 5.0


class LiveView:
    """Follows a pipeline in bounded memory, and keeps a `snapshot` that any thread may read.

    All else happens on the estimator's thread, the calls to `counts` and `problem` included.
    `counts` gives further counters; text from `problem` makes `/healthz` fail.
    """

    def __init__(
        self,
        title: str,
        pipeline: Pipeline,
        timebase: TimeBase,
        skips: Skips,
        counts: Callable[[], dict[str, int]] = dict,
        problem: Callable[[], str | None] = lambda: None,
        side_outputs: SideOutputs | None = None,
    ) -> None:
        self.title = title
        self.side_outputs = side_outputs or SideOutputs()
        self._pipeline, self._timebase, self._skips = pipeline, timebase, skips
        self._counts, self._problem = counts, problem
        self._ticks: deque[TickRow] = deque(maxlen=KEPT_TICKS)
        self._contributions: dict[str, float] = {}
        self._began = time.monotonic()
        self._records: dict[str, SensorRecord] = defaultdict(lambda: SensorRecord(self._began))
        self._watched_until = self._charted_until = -math.inf
        self._status: dict[str, SensorStatus] = {}
        self._snapshot_due = self._status_due = self._model_due = self._modes_due = -math.inf
        self._model = ModelSnapshot()
        self.snapshot = StreamSnapshot(taken=self._began)
        # As a decorator, a guard is made anew for each call.
        guarded = self.side_outputs.guard("the live page")
        self._tap, self._sink = guarded(self._add_readings), guarded(self._add_estimates)
        with self.side_outputs.guard("the live page"):
            self.snapshot = self._take_snapshot(self._began)
        pipeline.taps.append(self._tap)
        pipeline.sinks.append(self._sink)

    def refresh(self) -> None:
        """Renew the snapshot, if it is due. Call it every second or so while nothing arrives."""
        now = time.monotonic()
        watched = now < self._watched_until
        if now < self._snapshot_due or (
            not watched and now < self.snapshot.taken + _UNWATCHED_PAUSE
        ):
            return
        if now >= self._charted_until:
            self._model = ModelSnapshot()
        elif now >= self._model_due:
            with self.side_outputs.guard("the live page's forecast"):
                modes = self._model.modes if now < self._modes_due else None
                self._model = _snapshot_model(self._pipeline.estimator, modes)
                if modes is None:
                    self._modes_due = now + min(_MODES_PAUSE, now - self._began)
            self._model_due = now + _REST * (time.monotonic() - now)
        began = time.monotonic()
        with self.side_outputs.guard("the live page"):
            self._renew_status()
            began = time.monotonic()
            self.snapshot = self._take_snapshot(began)
        self._snapshot_due = now + max(_PAUSE, _rest_after(began))

    def contents(self, query: Mapping[str, list[str]]) -> dict[str, object]:
        """What the page shows, for any thread. After a chart, snapshots include the model."""
        charts, sparklines = (set(query.get(key, [])) for key in ("chart", "sparkline"))
        self._watched_until = time.monotonic() + _WATCHED_FOR
        if charts - {"anomaly"}:
            self._charted_until = self._watched_until
        return live_page.contents(self.snapshot, charts, sparklines)

    def detach(self) -> None:
        """Stop following the pipeline."""
        self._pipeline.taps.remove(self._tap)
        self._pipeline.sinks.remove(self._sink)

    def _add_readings(self, block: Readings) -> None:
        now = time.monotonic()
        columns = block.sensors.tolist(), block.times_ns.tolist(), block.values.tolist()
        for name, time_ns, value in zip(*columns, strict=True):
            self._records[name].add(time_ns, value, now)

    def _add_estimates(self, block: Estimates) -> None:
        if len(block):
            if self._ticks and block.times_ns[0] <= self._ticks[-1].time_ns:
                self._forget()
            last = slice(-KEPT_TICKS, None)
            # Copies, because a slice would keep all of a large block alive.
            values, sd = block.values[last].copy(), block.sd[last].copy()
            times_ns = block.times_ns[last].tolist()
            scores = repeat(math.nan) if (own := block.anomaly) is None else own[last].tolist()
            self._ticks.extend(map(TickRow, times_ns, repeat(block.sensors), values, sd, scores))
            self._contributions = contributions_at(block, -1)
        self._note_trouble(block)
        self.refresh()

    def _note_trouble(self, block: Estimates) -> None:
        now = time.monotonic()
        for change in block.changes:
            if change.sensor is not None:
                self._records[change.sensor].warn(change.kind, now)
        if len(block) and block.anomaly is not None:
            for row in np.flatnonzero(block.anomaly >= ABNORMAL)[-1:].tolist():
                for name in blame(contributions_at(block, row)):
                    self._records[name].warn("abnormal", now)

    def _forget(self) -> None:
        """Time has gone back, and what was kept would be drawn over what is to come."""
        self._ticks.clear()
        self._model = ModelSnapshot()
        for record in self._records.values():
            record.readings.clear()

    def _renew_status(self) -> dict[str, SensorStatus]:
        """The costliest part of a snapshot has its own pace, so that the values need not wait."""
        now = time.monotonic()
        if now >= self._status_due or self._records.keys() - self._status.keys():
            self._status = self._pipeline.estimator.status()
            for name in self._records.keys() - self._status.keys():  # It has given up its place.
                del self._records[name]
            self._status_due = now + _rest_after(now)
        return self._status

    def _take_snapshot(self, now: float) -> StreamSnapshot:
        pipeline, estimator = self._pipeline, self._pipeline.estimator
        status = self._renew_status()
        latest, unknown = {}, (math.nan, math.nan)
        if self._ticks:
            _, names, values, sd, _ = self._ticks[-1]
            latest = dict(zip(names, zip(values.tolist(), sd.tolist(), strict=True), strict=True))
        return StreamSnapshot(
            taken=now,
            dated=bool(self._timebase.dated),
            step=estimator.step,
            readings=pipeline.readings,
            ticks=pipeline.ticks,
            segments=estimator.segments,
            skipped=self._skips.count,
            counts=self._counts() | self.side_outputs.counts(),
            problem=self._problem(),
            sensors={
                name: self._records[name].snapshot(own, *latest.get(name, unknown), now)
                for name, own in status.items()
            },
            recent=tuple(self._ticks),
            model=self._model,
            events=pipeline.changes.lines(self._timebase),
            event_counts=_of_present(pipeline.changes.counts, status),
            event_sizes=_of_present(pipeline.changes.sizes, status),
            anomaly=self._anomaly(status),
        )

    def _anomaly(self, sensors: Container[str]) -> AnomalySnapshot:
        log, estimator = self._pipeline.anomalies, self._pipeline.estimator
        latest = list(log.latest)[-_STRETCHES_SHOWN:]
        return AnomalySnapshot(
            log.score,
            {name: part for name, part in self._contributions.items() if name in sensors},
            log.abnormal_ticks,
            estimator.reference_time,
            f"Since the start, {log.verdict(estimator, self._timebase)}.",
            tuple(stretch.in_words(self._timebase) for stretch in latest),
        )


def _rest_after(began: float) -> float:
    return min(_REST * (time.monotonic() - began), _LONGEST_PAUSE)


def _of_present(
    events: Mapping[tuple[str, str | None], _Number], sensors: Container[str]
) -> dict[tuple[str, str | None], _Number]:
    return {key: n for key, n in events.items() if key[1] is None or key[1] in sensors}


def _snapshot_model(estimator: Estimator, modes: ModalAnalysis | None = None) -> ModelSnapshot:
    forecast = None
    with suppress(NotReadyError):
        steps = estimator.settings["horizon"] or _DEFAULT_FORECAST
        forecast = estimator.forecast(min(steps, KEPT_TICKS))
    return ModelSnapshot(forecast, modes or engine_of(estimator).modal_analysis(), is_taken=True)


@contextmanager
def serving(view: View, web: WebOptions, method: str = "fused") -> Iterator[str]:
    """Serve the view from threads of its own for the length of the block. Gives the URL."""
    with Server(web, Routes(view).answer) as server:
        warm_up({"method": method}, live=True)
        view.refresh()
        with server.running():
            logger.info("live page at %s", server.url)
            yield server.url
