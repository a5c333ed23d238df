"""The way in: knows the sensors by name, and turns their readings into events."""

import logging
from collections.abc import Iterable, Sequence
from typing import Any, cast

import numpy as np

from streamkoop._numba.records import Table, column, resized
from streamkoop.arrays import Floats, Ints
from streamkoop.errors import NotReadyError
from streamkoop.ingest.jumps import (
    ASIDE_CAPACITY,
    BlockSummary,
    ClockJumps,
    JumpDetector,
    admit,
    advance,
    conclude,
)
from streamkoop.ingest.reorder import (
    LATE_GAPS,
    LATE_STEPS,
    Event,
    IncomingSensor,
    QueuedReading,
    ReorderQueue,
    Timeline,
)
from streamkoop.ingest.times import NO_TIME, infer_step, nanoseconds
from streamkoop.settings import MAX_SENSORS, Settings

logger = logging.getLogger(__name__)

STEP_EVIDENCE = 33
"""The step is inferred once a sensor has reported at this many different times."""
MAX_UNDECIDED = STEP_EVIDENCE * MAX_SENSORS


class Intake:
    """Each call that takes readings or time leaves `events` new ones in `queue.events`.

    They close `ticks` ticks, and need `width` columns.
    """

    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self.numbers: dict[str, int] = {}
        """By name, each sensor's row in `queue.sensors`."""
        self.step = nanoseconds(settings.step or 0)
        self.line = Timeline.new()
        self.line.config.step = self.step
        self.line.config.lateness = nanoseconds(settings.lateness)
        self.queue = ReorderQueue(
            self.line, IncomingSensor.table(0), QueuedReading.table(0), Event.table(0)
        )
        detector = JumpDetector.new()
        detector.config.max_gap = nanoseconds(settings.max_gap or 0)
        self.jumps = ClockJumps(detector, QueuedReading.table(0))
        self.events = self.ticks = self.width = self._kept = 0
        self._least_room = self._most_room = 0
        """For so many readings, the tables are neither too small nor far too large."""
        self.undecided: list[tuple[int, int, float]] = []
        """Readings kept back until there is a step."""
        self._times_seen: dict[int, set[int]] = {}
        self._warned: dict[str, int] = {}

    def register(self, names: Iterable[str]) -> None:
        """Make room for the names that are new; for all of them or for none."""
        new = [name for name in names if name not in self.numbers]
        if not new:
            return
        self.settings.check_sensors(self.numbers, new)
        sensors = resized(self.queue.sensors, len(self.numbers) + len(new))
        for name in new:
            self.numbers[str(name)] = index = len(self.numbers)
            sensors[index].config.on_change = self.settings.is_held(name)
            low, high = self.settings.angles.get(name, (0.0, 0.0))
            sensors[index].config.turn = high - low
            sensors[index].newest, sensors[index].column = NO_TIME, -1
        ranked = [self.numbers[name] for name in sorted(self.numbers)]
        column(sensors, "config.rank")[ranked] = np.arange(len(ranked))
        self.queue = self.queue._replace(sensors=sensors)

    def numbered(self, names: Sequence[str]) -> Ints:
        """Their rows, after registering those that are new."""
        try:
            return np.fromiter(map(self.numbers.__getitem__, names), np.int64, len(names))
        except KeyError:
            pass
        self.register(dict.fromkeys(names))
        return self.numbered(names)

    def columns(self) -> tuple[str, ...]:
        """The sensors that have reached the models, in that order."""
        columns = column(self.queue.sensors, "column").tolist()
        used = [name for name, index in self.numbers.items() if columns[index] >= 0]
        return tuple(sorted(used, key=lambda name: columns[self.numbers[name]]))

    def admit(self, sensors: Ints, times: Ints, values: Floats) -> None:
        if not self.step:
            sensors, times, values = self._await_step(sensors, times, values)
        if not self._least_room <= len(times) + self._kept < self._most_room:
            self._reserve(len(times))
        self.events, self.ticks, self.width, self._kept, expired = admit(
            self.queue, self.jumps, sensors, times, values
        )
        if expired:
            self._warn_of_expired()

    def keep(self, names: Sequence[str], times: Ints, values: Floats) -> None:
        """Keep readings back until `release`, however many they become."""
        columns = self.numbered(names).tolist(), times.tolist(), values.tolist()
        self.undecided += zip(*columns, strict=True)

    def kept(self) -> tuple[Ints, Ints, Floats]:
        """The readings that wait for a step."""
        return _arrays(self.undecided)

    def release(self, step: int) -> tuple[Ints, Ints, Floats]:
        """Set the step, and hand over the readings kept back."""
        kept, self.undecided, self._times_seen = self.kept(), [], {}
        self.step = self.line.config.step = step
        return kept

    def decide_step(self) -> tuple[Ints, Ints, Floats]:
        """Infer the step from the readings kept back, and hand those over."""
        sensors, times, _ = self.kept()
        declared = [nanoseconds(period) for period in self.settings.periods.values()]
        steps = [step for step in (infer_step(sensors, times), *declared) if step]
        if not steps:
            raise NotReadyError("no sensor has two readings to infer a step from; give step")
        return self.release(min(steps))

    def advance(self, time: int) -> None:
        self._reserve(0)
        self._note(advance(self.queue, self.jumps, time))

    def conclude(self, *, restart: bool) -> None:
        self._reserve(0)
        self._note(conclude(self.queue, self.jumps, restart))

    def resume(self, waiting: Table[QueuedReading], aside: Table[QueuedReading]) -> None:
        """Take back a checkpoint's readings. `waiting` is in order of arrival."""
        column(waiting, "arrival")[:] = np.arange(len(waiting))
        ranks = column(self.queue.sensors, "config.rank")[column(waiting, "sensor")]
        heap = cast(Any, waiting)[
            np.lexsort((ranks, column(waiting, "time")))
        ]  # as any sorted list is
        self.queue, self.jumps = self.queue._replace(heap=heap), self.jumps._replace(aside=aside)
        self.line.waiting = self.line.arrivals = len(waiting)
        self.jumps.detector.held, self._kept = len(aside), len(waiting) + len(aside)
        self._least_room = self._most_room = 0
        self.step = int(self.line.config.step)
        self.width = self.line.columns = len(self.columns())
        for sensor, time, _ in self.undecided:
            self._times_seen.setdefault(sensor, set()).add(time)

    def _note(self, summary: BlockSummary) -> None:
        self.events, self.ticks, self.width, self._kept, expired = summary
        if expired:
            self._warn_of_expired()

    def _warn_of_expired(self) -> None:
        for name, number in self.numbers.items():
            count = int(self.queue.sensors[number].counts.expired)
            if count > 10 * self._warned.get(name, 0):
                self._warned[name] = count
                logger.warning(
                    "readings of %r are too old to use (%d so far): over %d steps and %d of its "
                    "periods late; a longer step reaches further back",
                    *(name, count, LATE_STEPS, LATE_GAPS),
                )

    def _await_step(self, sensors: Ints, times: Ints, values: Floats) -> tuple[Ints, Ints, Floats]:
        # Reading by reading, so that the step does not depend on how the stream was cut.
        for taken, reading in enumerate(zip(sensors, times, values, strict=True), 1):
            self.undecided.append(reading)
            seen = self._times_seen.setdefault(reading[0], set())
            seen.add(reading[1])
            if len(seen) >= STEP_EVIDENCE or len(self.undecided) >= MAX_UNDECIDED:
                kept = self.decide_step()
                return (
                    np.concatenate((kept[0], sensors[taken:])),
                    np.concatenate((kept[1], times[taken:])),
                    np.concatenate((kept[2], values[taken:])),
                )
        return _arrays([])

    def _reserve(self, arriving: int) -> None:
        """Fit the tables to this block, so that one large block costs no memory for good."""
        room = arriving + self._kept + 1
        if not room <= len(self.queue.heap) <= 16 * room + 64:
            # At worst a reading brings four events: ticks before and after, and a restart.
            self.queue = self.queue._replace(
                heap=resized(self.queue.heap, 2 * room), events=Event.table(8 * room + MAX_SENSORS)
            )
            aside = resized(self.jumps.aside, min(2 * room, ASIDE_CAPACITY))
            self.jumps = self.jumps._replace(aside=aside)
        self._least_room, self._most_room = (len(self.queue.heap) - 64) // 16, len(self.queue.heap)


def _arrays(readings: list[tuple[int, int, float]]) -> tuple[Ints, Ints, Floats]:
    sensors, times, values = zip(*readings, strict=True) if readings else ((), (), ())
    return np.array(sensors, np.int64), np.array(times, np.int64), np.array(values, np.float64)
