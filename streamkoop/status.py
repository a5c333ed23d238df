"""Each sensor's `SensorStatus`, read a column at a time, as single records are slow."""

from collections import Counter
from collections.abc import Iterator
from typing import Any

import numpy as np

from streamkoop._numba.records import column
from streamkoop.ingest.intake import Intake
from streamkoop.ingest.reorder import ReadingCounts
from streamkoop.ingest.times import SECOND
from streamkoop.methods.per_sensor.reconstruction import Reconstruction
from streamkoop.records import QUALITY, Quality, SensorStatus
from streamkoop.settings import Settings
from streamkoop.signals import description
from streamkoop.signals.kinds import SignalKind

_COUNTS = tuple(ReadingCounts.__annotations__)


def sensor_statuses(intake: Intake, base: Reconstruction) -> dict[str, SensorStatus]:
    learned, statuses = list(_learned(base)), {}
    undecided = Counter(reading[0] for reading in intake.undecided)
    rows = column(intake.queue.sensors, "counts").tolist()
    columns = column(intake.queue.sensors, "column").tolist()
    for name, number in intake.numbers.items():
        counts = dict(zip(_COUNTS, rows[number], strict=True))
        waiting = counts.pop("arrived") + undecided[number] - sum(counts.values())
        known = (
            learned[columns[number]] if columns[number] >= 0 else _declared(name, intake.settings)
        )
        statuses[name] = SensorStatus(**known, **counts, waiting=waiting)
    return statuses


def _learned(base: Reconstruction) -> Iterator[dict[str, Any]]:
    """By column."""
    clocks = column(base.sensors, "clock")[["period", "dead_time", "delay"]].tolist()
    kinds = column(base.sensors, "kind").view((np.record, SignalKind.dtype))
    rows = zip(clocks, base.now[QUALITY].tolist(), kinds, strict=True)
    for (period, dead_time, delay), quality, kind in rows:
        yield {
            "period": period / SECOND or None,
            "dead_time": dead_time / SECOND,
            "delay": delay / SECOND,
            "quality": Quality(int(quality)),
            **description.found(kind),
        }


def _declared(name: str, settings: Settings) -> dict[str, Any]:
    """For a sensor that has not reached the models."""
    period, dead_time = (
        float(declared[name]) if name in declared else None
        for declared in (settings.periods, settings.dead_times)
    )
    clock = {"period": period, "dead_time": dead_time, "quality": Quality.ABSENT}
    return clock | description.declared(name, settings)
