"""What a report remembers of a run. Its size does not grow with the run's length."""

import heapq
import re
from collections import defaultdict
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field
from itertools import groupby

import numpy as np
from numpy.typing import NDArray

from streamkoop.adapters.evaluation.arrivals import SensorSeries
from streamkoop.adapters.evaluation.recorded import BAND
from streamkoop.adapters.readings.blocks import Readings
from streamkoop.adapters.web.scoring import StreamScore
from streamkoop.adapters.web.trace import Points, Trace
from streamkoop.records import Estimates, Quality

# Work is done sensor by sensor, which is quick only on long runs. So small blocks are pooled,
# up to this many numbers. Each block counts for some more, as it has a size of its own.
_POOL = 2**19
_PER_BLOCK = 64
_MOST_GAPS = 200


@dataclass
class SensorHistory:
    """One sensor's traces, errors, and ticks by `Quality`."""

    score: StreamScore
    readings: Trace = field(default_factory=Trace)
    state: Trace = field(default_factory=Trace)
    lower: Trace = field(default_factory=Trace)
    upper: Trace = field(default_factory=Trace)
    forecast: Trace = field(default_factory=Trace)
    """By the tick at which each was made."""
    qualities: NDArray[np.int64] = field(default_factory=lambda: np.zeros(len(Quality), np.int64))


class History:
    """Collects readings and estimates. Call `catch_up` before looking at it."""

    def __init__(
        self,
        horizon: int,
        turns: Mapping[str, float] | None = None,
        lateness_ns: int = 0,
        discrete: Callable[[], Collection[str]] = set,
    ) -> None:
        self._discrete = discrete
        self.horizon, self._turns, self.lateness_ns = horizon, turns or {}, lateness_ns
        self.sensors: dict[str, SensorHistory] = defaultdict(
            lambda: SensorHistory(StreamScore(horizon))
        )
        self.anomaly = Trace()
        self.readings = 0
        self.ticks = 0
        self.span_ns: tuple[int, int] | None = None
        self.gaps_ns: list[tuple[int, int]] = []
        """The ticks on either side of the longest breaks between segments."""
        self.departed = 0
        """Sensors that gave up their place in the estimator, and so here."""
        self._columns: tuple[str, ...] = ()
        self._step_ns = 0
        self._readings: list[Readings] = []
        self._estimates: list[Estimates] = []
        self._pooled = 0

    def add_readings(self, block: Readings) -> None:
        """Take readings, before the estimates that they lead to."""
        self.readings += len(block)
        # A copy, because a slice would keep all of its source alive.
        self._readings.append(block[np.arange(len(block))])
        self._note_pooled(len(block))

    def add_estimates(self, block: Estimates) -> None:
        """Take the next ticks."""
        if len(block):
            self.ticks += len(block)
            self._estimates.append(block)
            self._note_pooled(block.values.size)

    def catch_up(self) -> None:
        """Work through the pooled blocks."""
        self._digest_readings(Readings.joined(self._readings))
        if self._estimates:
            self._digest_estimates(self._estimates)
        self._readings, self._estimates, self._pooled = [], [], 0

    def names(self) -> list[str]:
        """The sensors in alphabetical order, with T2 before T10."""
        return sorted(
            self.sensors, key=lambda name: re.sub(r"\d+", lambda n: n[0].zfill(20), name.casefold())
        )

    def _note_pooled(self, numbers: int) -> None:
        self._pooled += numbers + _PER_BLOCK
        if self._pooled >= _POOL:
            self.catch_up()

    def _digest_readings(self, block: Readings) -> None:
        pooled = SensorSeries.of(block, self.lateness_ns)
        for name, rows in block.rows_by_sensor().items():
            own = pooled.pick(rows)
            self.sensors[name].readings.add(Points(own.times_ns, own.values).in_order())
            self.sensors[name].score.add_readings(own)

    def _digest_estimates(self, blocks: list[Estimates]) -> None:
        ticks_ns = np.concatenate([block.times_ns for block in blocks])
        self._note_ticks(ticks_ns)
        if scores := [s for block in blocks if (s := block.anomaly) is not None]:
            self.anomaly.add(Points(ticks_ns, np.concatenate(scores)))
        names, discrete = blocks[-1].sensors, self._discrete()
        self._drop_departed(blocks)
        values, sd, quality, forecast, forecast_sd = (
            _by_sensor(blocks, table, names)
            for table in ("values", "sd", "quality", "forecast", "forecast_sd")
        )
        for row, name in enumerate(names):
            sensor = self.sensors[name]
            sensor.qualities += [np.count_nonzero(quality[row] == code) for code in Quality]
            sensor.state.add(Points(ticks_ns, values[row]))
            with np.errstate(over="ignore", invalid="ignore"):
                sensor.lower.add(Points(ticks_ns, values[row] - BAND * sd[row]))
                sensor.upper.add(Points(ticks_ns, values[row] + BAND * sd[row]))
            sensor.forecast.add(Points(ticks_ns, forecast[row]))
            sensor.score.turn, sensor.score.is_discrete = self._turns.get(name), name in discrete
            cells = np.array([table[row] for table in (values, sd, forecast, forecast_sd)])
            sensor.score.add_ticks(ticks_ns, cells, self._step_ns or 1)

    def _drop_departed(self, blocks: list[Estimates]) -> None:
        earlier = set(self._columns).union(*{block.sensors for block in blocks})
        self._columns = blocks[-1].sensors
        for name in earlier.difference(self._columns):
            self.departed += self.sensors.pop(name, None) is not None

    def _note_ticks(self, ticks_ns: NDArray[np.int64]) -> None:
        first, previous = self.span_ns or (int(ticks_ns[0]),) * 2
        self.span_ns = first, int(ticks_ns[-1])
        ticks_ns = np.append(previous, ticks_ns)
        strides = np.diff(ticks_ns)
        self._step_ns = int(np.gcd.reduce(strides, initial=self._step_ns))
        breaks = np.flatnonzero(strides > self._step_ns)
        self.gaps_ns += zip(ticks_ns[breaks].tolist(), ticks_ns[breaks + 1].tolist(), strict=True)
        self.gaps_ns = heapq.nlargest(_MOST_GAPS, self.gaps_ns, key=lambda gap: gap[1] - gap[0])


def _by_sensor(blocks: list[Estimates], table: str, names: tuple[str, ...]) -> NDArray[np.float64]:
    """One table of all the blocks, a row per name; NaN where a block has no such column."""
    # The columns of sensors that have left go to a spare last row.
    joined = np.full((len(names) + 1, sum(map(len, blocks))), np.nan)
    places = {name: row for row, name in enumerate(names)}
    start = 0
    for sensors, alike in groupby(blocks, key=lambda block: block.sensors):
        rows = np.array([places.get(name, -1) for name in sensors], np.intp)
        for block in alike:
            if (cells := getattr(block, table)) is not None:
                joined[rows, start : start + len(block)] = cells.T
            start += len(block)
    return joined[:-1]
