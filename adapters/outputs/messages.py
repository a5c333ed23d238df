"""Estimates and readings as JSON."""

import json
import math
from collections.abc import Iterable, Iterator
from contextlib import suppress
from functools import lru_cache
from typing import Any, TypeAlias

import numpy as np
import orjson
from numpy.typing import NDArray

from streamkoop.adapters.parsing.timebase import SECOND, TimeBase
from streamkoop.adapters.pipeline import FATES, Pipeline
from streamkoop.adapters.readings.anomalies import ABNORMAL, blame, contributions_at
from streamkoop.adapters.readings.blocks import Reading
from streamkoop.records import Estimates, Quality

Document: TypeAlias = dict[str, Any]

KINDS = ("state", "forecast", "settled", "event")
_QUALITIES = {quality.value: quality.name.lower() for quality in Quality}
_ENCODER = json.JSONEncoder(allow_nan=False, separators=(",", ":"), check_circular=False)


def to_json(document: Document) -> str:
    """One line of strict JSON, in ASCII."""
    with suppress(TypeError):  # orjson is ten times as fast, but takes no lone surrogate.
        if (text := orjson.dumps(document)).isascii():
            return text.decode()
    return _ENCODER.encode(document)


def reading_document(reading: Reading, timebase: TimeBase) -> Document:
    """A reading in the form that the decoder takes."""
    return {"time": _time(reading.time_ns, timebase), "value": _number(reading.value)}


def health_document(pipeline: Pipeline, counts: dict[str, int]) -> Document:
    """These counts, and what became of each sensor's readings."""
    sensors = {
        name: {"quality": status.quality.name.lower(), "period": status.period}
        | {"delay": status.delay, "kind": status.kind}
        | {fate: getattr(status, fate) for fate in FATES}
        for name, status in pipeline.estimator.status().items()
    }
    totals = {"readings": pipeline.readings, "ticks": pipeline.ticks}
    return {"counts": totals | counts, "sensors": sensors}


class EstimateEncoder:
    """Describes a pipeline's ticks as documents: all, or the first of `every` so many seconds."""

    def __init__(
        self, pipeline: Pipeline, timebase: TimeBase, every: float = 0.0, asset: str = ""
    ) -> None:
        self._label = {"asset": asset} if asset else {}
        self._pipeline = pipeline
        self._timebase = timebase
        self._horizon = pipeline.estimator.settings["horizon"]
        self._states, self._settled = _Downsampler(every), _Downsampler(every)

    def documents(self, estimates: Estimates) -> Iterator[tuple[str, Document]]:
        """All there is to publish, each with its one of `KINDS`."""
        for event in self.events(estimates) if estimates.changes else ():
            yield "event", event
        for state, forecast in self.states(estimates):
            yield "state", state
            if forecast:
                yield "forecast", forecast
        if ticks := estimates.settled:
            for row, time_ns in self._settled.pick(ticks):
                yield "settled", self._document(ticks, row, time_ns)

    def states(self, ticks: Estimates) -> Iterator[tuple[Document, Document | None]]:
        """Yield each tick's state and, with a horizon, its forecast."""
        for row, time_ns in self._states.pick(ticks):
            state, forecast = self._document(ticks, row, time_ns), None
            codes = zip(ticks.sensors, ticks.quality[row].tolist(), strict=True)
            state["quality"] = {name: _QUALITIES[code] for name, code in codes if code}
            state["surprise"] = _by_sensor(ticks, ticks.surprise, row)
            contributions = contributions_at(ticks, row)
            score = sum(contributions.values(), 0.0)
            state["anomaly"] = _number(score)
            state["blame"] = blame(contributions) if score >= ABNORMAL else {}
            if ticks.forecast is not None:
                ahead_ns = self._horizon * round((self._pipeline.estimator.step or 0) * SECOND)
                forecast = self._heading(time_ns) | {
                    "target_time": _time(time_ns + ahead_ns, self._timebase),
                    "values": _by_sensor(ticks, ticks.forecast, row),
                    "sd": _by_sensor(ticks, ticks.forecast_sd, row),
                }
            yield state, forecast

    def events(self, estimates: Estimates) -> Iterator[Document]:
        """Every fault or change, however few ticks are let through."""
        for change in estimates.changes:
            size = None if change.size is None else _number(change.size)
            event = {"event": change.kind, "sensor": change.sensor, "size": size}
            yield self._heading(change.time_ns) | event

    def _heading(self, time_ns: int) -> Document:
        return {**self._label, "time": _time(time_ns, self._timebase)}

    def _document(self, ticks: Estimates, row: int, time_ns: int) -> Document:
        return {
            **self._label,
            "time": _time(time_ns, self._timebase),
            "values": _by_sensor(ticks, ticks.values, row),
            "sd": _by_sensor(ticks, ticks.sd, row),
        }


class _Downsampler:
    """Lets through the first tick of each interval on the stream's clock."""

    def __init__(self, every: float) -> None:
        self._every_ns = round(every * SECOND)
        self._interval: int | None = None

    def pick(self, ticks: Estimates) -> Iterable[tuple[int, int]]:
        """Rows, with their times."""
        for row, time_ns in enumerate(ticks.times_ns.tolist()):
            if not self._every_ns:
                yield row, time_ns
            elif (interval := time_ns // self._every_ns) != self._interval:
                self._interval = interval
                yield row, time_ns


def _time(time_ns: int, timebase: TimeBase) -> str | float:
    return _date(time_ns) if timebase.dated else time_ns / SECOND


@lru_cache(maxsize=1024)  # A fleet's assets have the same ticks.
def _date(time_ns: int) -> str:
    timebase = TimeBase()
    timebase.dated = True
    return timebase.format(time_ns)


def _number(value: float) -> float | None:
    """JSON has no NaN or infinity."""
    return value if math.isfinite(value) else None


def _by_sensor(ticks: Estimates, table: NDArray[np.float64] | None, row: int) -> Document:
    """One row of a table, without the sensors that have nothing in it."""
    cells = [] if table is None else table[row].tolist()
    named = zip(ticks.sensors, cells, strict=False)
    if math.isfinite(sum(cells)):
        return dict(named)
    return {name: _number(cell) for name, cell in named if not math.isnan(cell)}
