"""From a stream's journal entries to its record's rows.

`replay` gives the rows to an estimator in their order, with the same lateness. It then lacks only
the wall clock, so each row says how far that had taken the ticks, wherever it makes a difference.
"""

import logging
import math
from collections.abc import Iterator
from contextlib import contextmanager

from streamkoop.adapters.live.formats import Entry
from streamkoop.adapters.live.recorder import RecordRow, RecordWriter
from streamkoop.adapters.live.tick_closing import last_closed_tick
from streamkoop.adapters.parsing.timebase import SECOND
from streamkoop.adapters.pipeline import Pipeline, backlog_age_ns
from streamkoop.ingest.jumps import LEAST_GAP_STEPS, USUAL_GAPS
from streamkoop.ingest.times import NO_TIME, nanoseconds
from streamkoop.records import Estimates

logger = logging.getLogger(__name__)

_HARMLESS_GAP_STEPS = LEAST_GAP_STEPS / USUAL_GAPS
"""A silence of up to this many steps has no bearing on where segments end."""


class Recording:
    """Call `mark` before an entry is journalled, `write` before it is applied, and `note` after."""

    def __init__(self, writer: RecordWriter, pipeline: Pipeline, state: Entry) -> None:
        self._writer, self._pipeline = writer, pipeline
        settings = pipeline.estimator.settings
        self._lateness, self._max_gap = settings["lateness"], settings["max_gap"] or math.inf
        self._lateness_ns = nanoseconds(self._lateness)
        self._step_is_told = settings["step"] is not None
        self._tick_ns, self._reached_ns, self._reading_ns = state.get("progress", [NO_TIME] * 3)
        self._replayed: list[RecordRow] | None = None
        self._start: int | None = None
        self._dated = False
        pipeline.sinks.append(self._note_ticks)

    def state(self) -> Entry:
        return {"progress": [self._tick_ns, self._reached_ns, self._reading_ns]}

    def mark(self, entry: Entry) -> None:
        """Note where its rows will begin, so that a restart can write each exactly once."""
        if "readings" in entry:
            entry["record_at"] = self._writer.size(entry["dated"])

    def write(self, entry: Entry) -> None:
        if "readings" not in entry:
            return
        rows = self._rows(entry)
        if self._replayed is None:
            return self._writer.write(rows, entry["dated"])
        if "record_at" in entry or self._start is not None or entry["dated"] != self._dated:
            self._replayed.clear()
        self._replayed += rows
        self._start, self._dated = entry.get("record_at"), entry["dated"]

    def note(self, entry: Entry) -> None:
        """Follow how far the entry has taken the ticks."""
        if "readings" in entry:
            times = (time_ns for _, time_ns, value in entry["readings"] if math.isfinite(value))
            self._reach(newest_ns := max(times, default=NO_TIME))
            self._reading_ns = max(self._reading_ns, newest_ns)
        elif "advance" in entry and self._tick_ns == NO_TIME:
            self._reached_ns = entry["advance"]
        elif "advance" in entry:
            self._reach(entry["advance"])
        elif "flush" in entry and self._tick_ns != NO_TIME:
            self._reach(self._tick_ns + self._lateness_ns + 1)
        elif "break" in entry:
            self._tick_ns = self._reached_ns = self._reading_ns = NO_TIME
        if not self._step_is_told and (step := self._pipeline.estimator.step):
            self._step_is_told = True
            logger.info("replay the record with --step %s", step)

    @contextmanager
    def replaying(self) -> Iterator[None]:
        """Only a journal's last readings may have missed the record."""
        self._replayed = []
        yield
        rows, self._replayed = self._replayed, None
        if self._start is None:
            # Release 0.1 recorded readings as their tick closed. A repeat of these does no harm.
            since_ns = self._tick_ns - nanoseconds(self._pipeline.estimator.step or 0)
            rows = [row for row in rows if row.time_ns > since_ns]
        if rows:
            self._writer.write(rows, self._dated, self._start)

    def _rows(self, entry: Entry) -> list[RecordRow]:
        reached_ns, closed_ns, long_after_ns = self._reached_ns, NO_TIME, math.inf
        oldest_ns = NO_TIME
        if reached_ns != NO_TIME and (step := self._pipeline.estimator.step):
            closed_ns = last_closed_tick(reached_ns, self._lateness_ns, step)
            if "backlog_before" not in entry:  # An older time may be a clock that was set back.
                oldest_ns = reached_ns - backlog_age_ns(self._pipeline.estimator)
            if reached_ns > self._reading_ns != NO_TIME:
                gap = min(_HARMLESS_GAP_STEPS * step, self._max_gap)
                long_after_ns = self._reading_ns + round(gap * SECOND)
        rows = []
        for sensor, time_ns, value in entry["readings"]:
            arrival_ns = reached_ns if oldest_ns <= time_ns <= closed_ns else None
            ticked_to_ns = reached_ns if time_ns > max(closed_ns, long_after_ns) else None
            rows.append(RecordRow(time_ns, sensor, value, arrival_ns, ticked_to_ns, self._lateness))
        return rows

    def _reach(self, time_ns: int) -> None:
        """A time counts once the ticks have followed, as they do not a stray or too long a leap."""
        step = self._pipeline.estimator.step
        if step and last_closed_tick(time_ns, self._lateness_ns, step) <= self._tick_ns:
            self._reached_ns = max(self._reached_ns, time_ns)

    def _note_ticks(self, estimates: Estimates) -> None:
        if len(estimates):
            if (tick_ns := int(estimates.times_ns[-1])) < self._tick_ns:  # The clock was set back.
                self._reached_ns = self._reading_ns = NO_TIME
            self._tick_ns = tick_ns
