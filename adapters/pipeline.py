"""The one path from any source, through the estimator, to any sinks."""

import logging
from collections.abc import Callable, Iterable, Iterator
from dataclasses import fields, replace
from itertools import chain, pairwise
from typing import TypeAlias

import numpy as np

from streamkoop.adapters.readings.anomalies import AnomalyLog
from streamkoop.adapters.readings.blocks import Readings
from streamkoop.adapters.readings.changes import ChangeLog, in_words
from streamkoop.adapters.readings.skips import Skips
from streamkoop.adapters.readings.stale import StaleSpans
from streamkoop.estimator import Estimator, engine_of
from streamkoop.ingest.jumps import LEAST_GAP_STEPS, MOST_GAP_STEPS
from streamkoop.ingest.times import LIMIT_SECONDS, NO_TIME, SECOND, nanoseconds
from streamkoop.records import Estimates, SensorStatus

logger = logging.getLogger(__name__)

Sink: TypeAlias = Callable[[Estimates], None]
Tap: TypeAlias = Callable[[Readings], None]

_STATUS_FIELDS = [field.name for field in fields(SensorStatus) if field.type is int]
FATES = _STATUS_FIELDS[_STATUS_FIELDS.index("used") :]
"""What can become of a reading."""
_TICKS_AT_ONCE = 8192
_LONG_AGO_NS = -(2**61)
_SAFE_NS = (LIMIT_SECONDS - 1) * SECOND
_FEW = 64
"""For fewer readings than this, plain Python is quicker than NumPy."""


class Pipeline:
    """Feeds blocks of readings to an estimator, and hands every result to each sink.

    Before a late reading, the ticks that would have closed by its arrival are closed. With
    `replays_record`, arrivals also tell through which silences the service's ticks went on.
    """

    def __init__(
        self, estimator: Estimator, sinks: Iterable[Sink] = (), *, replays_record: bool = False
    ) -> None:
        self.estimator = estimator
        self.sinks = list(sinks)
        self.outputs: list[Sink] = []
        """Sinks that also get held values, and then no tick from before those."""
        self.held_until_ns = NO_TIME
        self.taps: list[Tap] = []
        """Each sees the readings before the estimator does."""
        self.readings = 0
        self.ticks = 0
        self.changes = ChangeLog()
        self.anomalies = AnomalyLog()
        self.stale = StaleSpans()
        self.logs_changes = True
        self.skips = Skips()
        """Readings whose arrival is too far off to wait for."""
        self._replays_record = replays_record
        self._reached_ns = NO_TIME

    def feed(self, block: Readings) -> None:
        """Take the next readings, in order of arrival."""
        if block.arrivals_ns is None or not self.estimator.step or not len(block):
            return self._update(block)
        times, arrivals, start = block.times_ns, block.arrivals_ns, 0
        is_valid, backlog_ns = np.isfinite(block.values), backlog_age_ns(self.estimator)
        if self._replays_record:
            waits = arrivals != times
        else:
            step_ns = nanoseconds(self.estimator.step)
            lateness_ns = nanoseconds(engine_of(self.estimator).settings.lateness)
            waits = is_valid & (-(-times // step_ns) * step_ns < arrivals - lateness_ns)
        newest = np.maximum.accumulate(np.where(is_valid & ~waits, times, NO_TIME))
        for row in np.flatnonzero(waits).tolist():
            self._reached_ns = max(self._reached_ns, int(newest[row]))
            is_due = arrivals[row] > self._reached_ns
            is_backlog = arrivals[row] - times[row] > backlog_ns
            if is_due or is_backlog:
                self._update(block[start:row])
                reading, start = block[row : row + 1], row + 1
                if is_due:
                    self._update_on_arrival(reading, int(arrivals[row]))
                else:
                    self._update(reading)
            if is_backlog:
                self.keep_clock()
        self._update(block[start:])
        self._reached_ns = max(self._reached_ns, int(newest[-1]))

    def keep(self, block: Readings) -> None:
        """Take readings that wait in the estimator for `set_step`, however many they become."""
        for tap in self.taps:
            tap(block)
        self.stale.note(block)
        engine_of(self.estimator).intake.keep(block.sensors.tolist(), block.times_ns, block.values)
        self.readings += len(block)

    def kept(self) -> Readings:
        """The readings that wait for a step."""
        intake = engine_of(self.estimator).intake
        numbers, times_ns, values = intake.kept()
        return Readings(np.array(list(intake.numbers), object)[numbers], times_ns, values)

    def set_step(self, step_ns: int, began_ns: int | None = None) -> None:
        """Give the estimator a step as if it had inferred it, and work through what waited.

        On the wall clock, say when the stream began: readings from long before are taken as late.
        """
        block = self.kept()
        engine_of(self.estimator).intake.release(step_ns)
        # Held values that bore a stray time must not silence the ticks.
        latest_ns = max(block.times_ns[-_FEW:].tolist(), default=NO_TIME)
        self.held_until_ns = min(self.held_until_ns, latest_ns + step_ns)
        oldest_ns = NO_TIME if began_ns is None else began_ns - backlog_age_ns(self.estimator)
        is_backlog = block.times_ns < oldest_ns
        for part in self._parts(block[~is_backlog]):
            self._deliver(self._estimate(part))
        for row in np.flatnonzero(is_backlog):
            self._deliver(self._estimate(block[row : row + 1]))
            self.keep_clock()

    def finish(self) -> None:
        """Close the ticks that are still open."""
        self._deliver(self.estimator.flush())

    def advance(self, time_ns: int) -> None:
        """Let time pass with no reading."""
        self._deliver(self.estimator.advance(np.datetime64(time_ns, "ns")))

    def keep_clock(self) -> None:
        """Say that the last reading, however old, was late: the clock has not been set back."""
        self.advance(_LONG_AGO_NS)

    def restart(self) -> None:
        """Close the open ticks, and begin a new segment."""
        self._deliver(self.estimator.restart())

    def _update(self, block: Readings) -> None:
        for part in self._parts(block) if len(block) else ():
            for tap in self.taps:
                tap(part)
            self.stale.note(part)
            estimates = self._estimate(part)
            self.readings += len(part)
            self._deliver(estimates)

    def _estimate(self, block: Readings) -> Estimates:
        times = block.times_ns.view("datetime64[ns]")
        if not 0 < len(block) < _FEW or max(map(abs, block.times_ns.tolist())) >= _SAFE_NS:
            return self.estimator.update_many(block.sensors, times, block.values)
        # The checks of `update_many` take longer than a tick does. Kernels need plain arrays.
        readings = (
            block.sensors.tolist(),
            block.times_ns.astype(np.int64),
            block.values.astype(np.float64),
        )
        return engine_of(self.estimator).take(*readings, times)

    def _update_on_arrival(self, reading: Readings, arrival_ns: int) -> None:
        time_ns, step_ns = int(reading.times_ns[0]), nanoseconds(self.estimator.step)
        if not self._replays_record:
            if arrival_ns - max(time_ns, self._reached_ns) > MOST_GAP_STEPS * step_ns:
                reason = f"it arrives over {MOST_GAP_STEPS:,} steps after any other reading"
                return self.skips.add(f"a reading of {reading.sensors[0]!r}", reason)
            if time_ns > self._reached_ns:  # After a long silence, this ends the segment.
                self.advance(time_ns)
                self._reached_ns = time_ns
        segments = self.estimator.segments
        for estimates in self._ticks_between(self._reached_ns, arrival_ns):
            self._deliver(estimates)
        self._update(reading)
        if self.estimator.segments > segments and not self._replays_record:
            # It has begun a segment at its own time. Until it arrived, no tick knew anything.
            for _ in self._ticks_between(time_ns, arrival_ns):
                pass
        self._reached_ns = max(arrival_ns, time_ns)

    def _ticks_between(self, start_ns: int, end_ns: int) -> Iterator[Estimates]:
        """Advance as the wall clock would, in strides too short to end the segment."""
        if start_ns == NO_TIME:
            return
        stride_ns = _gap_ns(self.estimator)
        for time_ns in chain(range(start_ns + stride_ns, end_ns, stride_ns), [end_ns]):
            yield self.estimator.advance(np.datetime64(time_ns, "ns"))

    def _parts(self, block: Readings) -> Iterable[Readings]:
        """Cut a block so that sparse readings at a short step do not make a huge result."""
        step_ns = (self.estimator.step or np.inf) * 1e9
        if 0 < len(block) < _FEW:
            times_ns = block.times_ns.tolist()
            if max(times_ns) - min(times_ns) < _TICKS_AT_ONCE * step_ns:
                return [block]
        spans = np.maximum.accumulate(block.times_ns / step_ns) // _TICKS_AT_ONCE
        cuts = [0, *(np.flatnonzero(np.diff(spans)) + 1), len(block)] if len(block) else []
        return (block[start:stop] for start, stop in pairwise(cuts))

    def _deliver(self, estimates: Estimates) -> None:
        estimates = self.stale.marked(estimates)
        self.ticks += len(estimates)
        self.anomalies.add(estimates)
        if estimates.changes:
            self.changes.add(estimates.changes)
            for change in estimates.changes if self.logs_changes else ():
                logger.warning("%s", in_words(change))
        for sink in self.sinks:
            sink(estimates)
        if self.held_until_ns != NO_TIME and len(estimates):
            later = estimates[estimates.times_ns > self.held_until_ns]
            estimates = replace(later, settled=estimates.settled, changes=estimates.changes)
            if len(estimates):
                self.held_until_ns = NO_TIME
        for output in self.outputs:
            output(estimates)


def backlog_age_ns(estimator: Estimator) -> int:
    """Readings of under this age are surely never taken for a clock that was set back."""
    return _gap_ns(estimator) // 2


def _gap_ns(estimator: Estimator) -> int:
    """No gap of up to this ends a segment."""
    engine = engine_of(estimator)
    least_ns, max_gap = LEAST_GAP_STEPS * engine.intake.step, engine.settings.max_gap
    return min(least_ns, nanoseconds(max_gap)) if max_gap else least_ns


def unused(status: SensorStatus) -> dict[str, int]:
    """The counts, where not zero, of a sensor's readings that never reached the models."""
    counts = {fate: getattr(status, fate) for fate in FATES if fate not in ("used", "late")}
    return {fate: count for fate, count in counts.items() if count}
