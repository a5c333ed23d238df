"""The state before there are ticks: each sensor's latest reading."""

import math
from dataclasses import dataclass

import numpy as np

from streamkoop.adapters.parsing.timebase import SECOND
from streamkoop.adapters.readings.blocks import Readings
from streamkoop.estimator import Estimator
from streamkoop.ingest.jumps import MAX_MAGNITUDE
from streamkoop.ingest.reorder import OUTAGE_GAPS
from streamkoop.output import HELD, STALE, new_rows, wrap_angles
from streamkoop.records import CONTRIBUTION, QUALITY, SD, VALUE, Estimates
from streamkoop.results import as_arrays

_LEAST_STALE_NS = 3600 * SECOND
"""With no period known, only a long silence shows that a sensor has gone."""


@dataclass(slots=True)
class _Held:
    time_ns: int
    value: float
    least: float
    most: float
    longest_gap_ns: int = 0


class HeldValues:
    """Follows the readings, and describes the latest as a tick would."""

    def __init__(self) -> None:
        self._sensors: dict[str, _Held] = {}

    def add(self, readings: Readings) -> None:
        for name, time_ns, value in readings.rows():
            if abs(value) <= MAX_MAGNITUDE:
                held = self._sensors.setdefault(name, _Held(time_ns, value, value, value))
                held.least, held.most = min(held.least, value), max(held.most, value)
                if time_ns > held.time_ns:
                    held.longest_gap_ns = max(held.longest_gap_ns, time_ns - held.time_ns)
                    held.time_ns, held.value = time_ns, value

    def newest_ns(self) -> int | None:
        return max((held.time_ns for held in self._sensors.values()), default=None)

    def at(self, time_ns: int, estimator: Estimator) -> Estimates:
        """One row, within the estimator's bounds and turns.

        The `sd` is half the range so far; as in a tick, a lone value's is its own size.
        """
        status, angles = estimator.status(), estimator.settings["angles"]
        self._sensors = {name: held for name, held in self._sensors.items() if name in status}
        names = tuple(self._sensors)
        rows = new_rows(1, len(names), CONTRIBUTION)
        rows.filled[0], rows.times[0], rows.cells[0, CONTRIBUTION] = 1, time_ns, 0.0
        for cell, (name, held) in zip(rows.cells[0].T, self._sensors.items(), strict=True):
            low, high = status[name].bounds
            patience_ns = max(_LEAST_STALE_NS, OUTAGE_GAPS * held.longest_gap_ns)
            cell[VALUE] = np.clip(held.value, -math.inf if low is None else low, high)
            cell[SD] = (held.most - held.least) / 2 or abs(held.value)
            cell[QUALITY] = STALE if time_ns - held.time_ns > patience_ns else HELD
        wrap_angles(rows, {at: angles[name] for at, name in enumerate(names) if name in angles})
        return as_arrays([rows], names)
