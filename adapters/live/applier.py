"""From the journal's entries to the estimator."""

import logging
import reprlib
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from typing import Any, TypeAlias

import numpy as np

from streamkoop.adapters.live.changed_settings import log_changes, refuse_voiding_changes
from streamkoop.adapters.live.formats import Entry
from streamkoop.adapters.live.tick_closing import last_closed_tick
from streamkoop.adapters.parsing.timebase import SECOND, TimeBase
from streamkoop.adapters.pipeline import Pipeline, backlog_age_ns
from streamkoop.adapters.readings.blocks import Readings
from streamkoop.adapters.readings.pacing import BLOCK_SIZE
from streamkoop.adapters.readings.skips import Skips
from streamkoop.dictionary import Dictionary
from streamkoop.errors import NotReadyError
from streamkoop.estimator import Estimator, engine_of
from streamkoop.ingest.times import NO_TIME
from streamkoop.reconfiguration import reconfigured

logger = logging.getLogger(__name__)

Row: TypeAlias = tuple[str, int, float]
"""A `Reading`, or the list that the journal has made of one."""


class JournalApplier:
    """Applies entries, new or replayed. The same entries lead to the same bits.

    Attributes
    ----------
    pipeline
        Its estimator is replaced if the stream turns out to have begun on a wrong clock.
    abandoned
        The number of readings that were forgotten with it.
    has_ticks_due
        Whether the readings that were kept back will close a tick.
    new_estimator
        Makes the replacement.
    functions
        The dictionary's own functions, which a checkpoint needs to load.
    """

    def __init__(self, settings: Mapping[str, Any], skips: Skips) -> None:
        self.pipeline = Pipeline(Estimator(**settings))
        self.timebase = TimeBase()
        self.abandoned = 0
        self.new_estimator: Callable[[], Estimator] = lambda: Estimator(**settings)
        self.functions = Dictionary.parse(settings.get("dictionary") or []).functions
        self._settings, self._skips = settings, skips
        self.lateness_ns = round(self.pipeline.estimator.settings["lateness"] * SECOND)
        self.has_ticks_due = False
        self._closed_ns, self._backlog_age_ns = NO_TIME, 0
        self._step = 0.0
        self._step_source: Estimator | None = None
        """The estimator whose step and backlog's age those are."""
        self._waiting: list[Row] = []

    def state(self) -> Entry:
        """What a restart needs beside the estimator. Call `feed_waiting` first."""
        totals = [self.pipeline.readings, self.pipeline.ticks]
        state = {"held": self.pipeline.held_until_ns, "stale_spans": self.pipeline.stale.state()}
        return {"dated": self.timebase.dated, "totals": totals} | state

    def restore(self, estimator: Estimator, state: Entry, place: object, option: str) -> None:
        """Go on from a checkpoint, which was found at a `place` that `option` chooses."""
        saved, given = estimator.settings, self.pipeline.estimator.settings
        refuse_voiding_changes(saved | {"step": estimator.step}, given, place, option)
        if saved != given:
            log_changes(saved, given, place, has_reference=estimator.reference_time is not None)
            estimator = reconfigured(estimator, self._settings)
        self.pipeline.estimator = estimator
        self.pipeline.readings, self.pipeline.ticks = state["totals"]
        self.timebase.dated = state["dated"]
        self.pipeline.held_until_ns = state.get("held", NO_TIME)
        self.pipeline.stale.restore(state.get("stale_spans", {}))

    def apply(self, entry: Entry, *, can_wait: bool = False) -> None:
        """Readings that close no tick are kept back; with `can_wait`, others are too."""
        self.timebase.dated = entry.get("dated", self.timebase.dated)
        if "awaits_step" in entry and not self.pipeline.estimator.step:
            return self.pipeline.keep(_block_of(entry["readings"]))
        if "backlog_before" in entry:
            for reading in entry["readings"]:
                self._waiting.append(reading)
                if reading[1] < entry["backlog_before"]:
                    self.feed_waiting()
                    self.pipeline.keep_clock()
            self.feed_waiting()
            return
        if "readings" in entry:
            return self._gather(entry["readings"], can_wait)
        self.feed_waiting()
        if "advance" in entry:
            self.pipeline.advance(entry["advance"])
        elif "evict" in entry:
            self._evict(entry["evict"])
        elif "stale" in entry:
            self.pipeline.stale.begin(entry["stale"])
        elif "held" in entry:
            self.pipeline.held_until_ns = entry["held"]
        elif "step" in entry and not self.pipeline.estimator.step:
            self.pipeline.set_step(entry["step"], entry["began"])
        elif "flush" in entry:  # Release 0.1 made the estimator infer its step in this way.
            self.pipeline.finish()
        elif entry.get("break") == "segment" and self._has_learned():
            with suppress(NotReadyError):
                self.pipeline.restart()
        elif "break" in entry:
            self._start_again()

    def feed_waiting(self) -> None:
        """Hand over the readings that were kept back."""
        if not self._waiting:
            return
        block, self._waiting, self.has_ticks_due = _block_of(self._waiting), [], False
        try:
            self.pipeline.feed(block)
        except NotReadyError as error:
            for _ in range(len(block) - 1):  # The estimator has kept the first.
                self._skips.add("a reading", error)

    def backlog_age_ns(self) -> int:
        """As the function of that name; 0 while there is no step."""
        self._follow_step()
        return self._backlog_age_ns

    def _gather(self, rows: Sequence[Row], can_wait: bool) -> None:
        """A call of the estimator costs as much as dozens of readings."""
        self._waiting += rows
        if not self._follow_step():
            return self.feed_waiting()
        closed_ns = last_closed_tick(max([row[1] for row in rows]), self.lateness_ns, self._step)
        if closed_ns != self._closed_ns:
            self._closed_ns, self.has_ticks_due = closed_ns, True
        if (self.has_ticks_due and not can_wait) or len(self._waiting) >= BLOCK_SIZE:
            self.feed_waiting()

    def _follow_step(self) -> float:
        """The step, or 0. An estimator keeps the one that it has."""
        if (estimator := self.pipeline.estimator) is not self._step_source or not self._step:
            self._step_source, self._step = estimator, estimator.step or 0.0
            self._backlog_age_ns = backlog_age_ns(estimator)
        return self._step

    def _evict(self, names: list[str]) -> None:
        logger.warning(
            "forgot the sensors that came and left, to make room: %r and %d more",
            *(names[0], len(names) - 1),
        )
        self.pipeline.estimator = reconfigured(self.pipeline.estimator, self._settings, set(names))
        self.pipeline.changes.forget(names)
        self.pipeline.stale.forget(names)

    def _has_learned(self) -> bool:
        """An estimator that started trained has, even before the stream's first tick."""
        return bool(self.pipeline.ticks or engine_of(self.pipeline.estimator).names)

    def _start_again(self) -> None:
        """Forget readings on a wrong clock, and the step and the models that came from them."""
        if self.pipeline.readings:
            logger.warning(
                "%d readings of %s were on another clock and are forgotten; "
                "give --step to keep such readings, or --arrival-time",
                *(self.pipeline.readings, reprlib.repr(list(self.pipeline.estimator.status()))),
            )
        self.abandoned += self.pipeline.readings
        self.pipeline.readings, self.pipeline.held_until_ns = 0, NO_TIME
        self.pipeline.stale.restore({})
        self.pipeline.estimator = self.new_estimator()


def _block_of(rows: Sequence[Row]) -> Readings:
    sensors, times_ns, values = zip(*rows, strict=True)
    return Readings(
        np.array(sensors, object), np.array(times_ns, np.int64), np.array(values, float)
    )
