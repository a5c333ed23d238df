"""From the journal's entries to the estimator."""

import logging
import reprlib
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any

from streamkoop.adapters.live.changed_settings import log_changes, refuse_voiding_changes
from streamkoop.adapters.live.formats import Entry
from streamkoop.adapters.live.tick_closing import last_closed_tick
from streamkoop.adapters.parsing.timebase import SECOND, TimeBase
from streamkoop.adapters.pipeline import Pipeline
from streamkoop.adapters.readings.blocks import Reading, Readings
from streamkoop.adapters.readings.pacing import BLOCK_SIZE
from streamkoop.adapters.readings.skips import Skips
from streamkoop.dictionary import Dictionary
from streamkoop.errors import NotReadyError
from streamkoop.estimator import Estimator, engine_of
from streamkoop.ingest.times import NO_TIME
from streamkoop.reconfiguration import reconfigured

logger = logging.getLogger(__name__)


class JournalApplier:
    """Applies entries, new or replayed. The same entries lead to the same bits.

    Attributes
    ----------
    pipeline
        Its estimator is replaced if the stream turns out to have begun on a wrong clock.
    abandoned
        The number of readings that were forgotten with it.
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
        self._fed_tick: int | None = None
        self._waiting: list[Reading] = []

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
            return self.pipeline.keep(Readings.of([*map(Reading._make, entry["readings"])]))
        if "backlog_before" in entry:
            for reading in map(Reading._make, entry["readings"]):
                self._waiting.append(reading)
                if reading.time_ns < entry["backlog_before"]:
                    self.feed_waiting()
                    self.pipeline.keep_clock()
            self.feed_waiting()
            return
        if "readings" in entry:
            self._waiting += map(Reading._make, entry["readings"])
            # A call costs as much as dozens of readings.
            step, newest = self.pipeline.estimator.step, max([row[1] for row in entry["readings"]])
            tick = last_closed_tick(newest, self.lateness_ns, step) if step else None
            can_wait = tick is not None and (can_wait or tick == self._fed_tick)
            if not can_wait or len(self._waiting) >= BLOCK_SIZE:
                self._fed_tick = tick
                self.feed_waiting()
            return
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
        block, self._waiting = Readings.of(self._waiting), []
        try:
            self.pipeline.feed(block)
        except NotReadyError as error:
            for _ in range(len(block) - 1):  # The estimator has kept the first.
                self._skips.add("a reading", error)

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
