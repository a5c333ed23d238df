"""Everything between a batch of messages and the estimator, for any transport and any store."""

import copy
import logging
from collections.abc import Callable, Iterable, Mapping
from contextlib import nullcontext
from operator import itemgetter
from typing import Any

from streamkoop.adapters.live.admission import Admission
from streamkoop.adapters.live.applier import JournalApplier
from streamkoop.adapters.live.decoder import StreamDecoder
from streamkoop.adapters.live.formats import Entry
from streamkoop.adapters.live.options import StreamOptions
from streamkoop.adapters.live.recorder import RecordWriter
from streamkoop.adapters.live.recording import Recording
from streamkoop.adapters.live.startup import Startup
from streamkoop.adapters.live.store import Store
from streamkoop.adapters.live.tick_closing import TickTimer
from streamkoop.adapters.outputs.messages import Document, health_document
from streamkoop.adapters.payloads.decoder import Message
from streamkoop.adapters.readings.blocks import Readings
from streamkoop.adapters.readings.skips import Skips
from streamkoop.errors import NotReadyError
from streamkoop.estimator import Estimator
from streamkoop.ingest.jumps import OLDEST_BACKLOG
from streamkoop.ingest.times import NO_TIME

logger = logging.getLogger(__name__)

_TIME = itemgetter(1)


class LiveStream:
    """One machine's estimator, with its devices' clocks, its record and its checkpoints.

    Call `resume` once, then `take`, `follow_wall_clock` and `save_if_due`, and lastly `close`.
    Whatever changes the estimator is first written down as an entry of the journal, and a
    restart applies the same entries, so it reaches the same bits.

    `own_name` takes an asset's part off a sensor's name. With `trusts_clocks`, no device's time
    is shifted, and the estimator infers its own step, as no wall clock is followed.
    """

    def __init__(
        self,
        settings: Mapping[str, Any],
        options: StreamOptions,
        skips: Skips,
        store: Store | None = None,
        *,
        record: RecordWriter | None = None,
        own_name: Callable[[str], str] = str,
        trusts_clocks: bool = False,
    ) -> None:
        self.store, self._skips = store, skips
        self._applier = applier = JournalApplier(settings, skips)
        self.pipeline, self.timebase = applier.pipeline, applier.timebase
        self.feed_waiting = applier.feed_waiting
        self._resumed = self._finished = False
        state: Entry = {}
        if store and (loaded := store.load(applier.functions)):
            estimator, state = loaded
            applier.restore(estimator, state, store.place, store.option)
        self.has_checkpoint = bool(state)
        self._is_taught = False
        self._decoder = StreamDecoder(
            options, self.pipeline.estimator, skips, own_name, trusts_clocks=trusts_clocks
        )
        self._decoder.restore(state)
        self.clocks = self._decoder.clocks
        self._timer = TickTimer(self.clocks, applier.lateness_ns)
        self._record = Recording(record, self.pipeline, state) if record else None
        self._has_startup = not (trusts_clocks or settings.get("step"))
        self._startup: Startup | None = None
        self._begin_startup()
        self.pipeline.taps.append(self._hold)

    def start_from(self, taught: Estimator) -> None:
        """Before `resume`, take a copy of an estimator that is between segments."""
        self._applier.new_estimator = lambda: copy.deepcopy(taught)
        self.pipeline.estimator, self._is_taught = copy.deepcopy(taught), True
        self._decoder.admission = Admission(taught, self._skips)

    def resume(self) -> None:
        """Replay the journal. Its ticks go to the sinks that `pipeline` has by now."""
        if not self.store or self._resumed:
            return
        with self._record.replaying() if self._record else nullcontext():
            for entry in self.store.entries():
                self._decoder.restore(entry)
                self._apply(entry, can_wait=True)
            self.feed_waiting()
        self._resumed = True
        if self._is_taught:
            self._save(self.store)
        self.save_now()

    def take(self, messages: Iterable[Message], *, can_wait: bool = False) -> None:
        """Estimate from the next messages. What cannot be used is counted.

        Readings that close no tick may reach the pipeline only at the next `feed_waiting`. With
        `can_wait` so may others, unless a record has to say when their ticks closed.
        """
        messages = list(messages)
        for entry in self._decoder.entries(messages):
            if entry.get("break") == "segment" and self._has_only_a_backlog():
                continue
            self._mark_backlog(entry)
            if self._startup and "readings" in entry:
                self._startup.hear(messages)
                if not self.pipeline.estimator.step:
                    entry["awaits_step"] = True
            self._commit(entry, can_wait=can_wait and not self._record)
        if self._startup and self._startup.is_full():
            self._force_step()

    @property
    def has_ticks_due(self) -> bool:
        """Whether `feed_waiting` would close a tick."""
        return self._applier.has_ticks_due

    def follow_wall_clock(self, now_ns: int, *, caught_up: bool) -> None:
        """Let ticks go on through a silence, if no message is on its way."""
        if self._startup and not self.pipeline.estimator.step:
            self._set_step(self._startup.step(now_ns, caught_up=caught_up))
        step = self.pipeline.estimator.step
        if (time_ns := self._timer.advance_to(now_ns, step, caught_up=caught_up)) is not None:
            self._commit({"advance": time_ns})
        if self._startup and self._startup.is_over():
            self._startup = None
        elif self._startup and self._startup.is_output_due(now_ns):
            self._put_out_held(self._startup, now_ns)

    def save_if_due(self, now_ns: int) -> bool:
        """Whether a save has begun."""
        sensors = len(self._decoder.admission.sensors)
        if not (self.store and self.store.is_save_due(now_ns, sensors)):
            return False
        self._save(self.store)
        return True

    def save_now(self) -> bool:
        """Wait for a save, if one is needed. Whether the store then has all there is."""
        if not self.store:
            return False
        if self._resumed and self.store.needs_save():
            self._save(self.store)
        return self.store.wait()

    def counts(self) -> dict[str, int]:
        """Totals since this start, beside those of `Skips` and of the estimator's `status`."""
        counts = self._decoder.counts() | {"abandoned": self._applier.abandoned}
        return counts | self.store.counts() if self.store else counts

    def health(self) -> Document:
        """What became of the messages and of each sensor's readings."""
        return health_document(self.pipeline, {"skipped": self._skips.count} | self.counts())

    def finish(self) -> bool:
        """Close the open ticks, unless a checkpoint will keep them. Always leaves nothing to do."""
        if not self._finished:
            self._finished = True
            self.feed_waiting()
            try:
                if not self.store:
                    self._force_step()
                    if self.pipeline.estimator.step or self.pipeline.held_until_ns == NO_TIME:
                        self.pipeline.finish()
            except NotReadyError as error:
                logger.warning("no states: %s", error)
        return True

    def close(self) -> None:
        """Finish and save."""
        try:
            self.finish()
            self.save_now()
        finally:
            if self.store:
                self.store.wait()

    def _save(self, store: Store) -> None:
        self.feed_waiting()
        state = self._decoder.state() | self._applier.state()
        state |= self._record.state() if self._record else {}
        store.save(self.pipeline.estimator, state)

    def _begin_startup(self) -> None:
        if self._has_startup and not (self.pipeline.ticks and self.pipeline.estimator.step):
            self._startup = Startup(self.pipeline)

    def _has_only_a_backlog(self) -> bool:
        """Whether all readings so far wait for a step, and can then be taken as late."""
        if not self._startup or self.pipeline.estimator.step:
            return False
        newest_ns = self._startup.held.newest_ns()
        return newest_ns is not None and 0 <= self.clocks.newest - newest_ns <= OLDEST_BACKLOG

    def _hold(self, readings: Readings) -> None:
        if self._startup:
            self._startup.held.add(readings)

    def _set_step(self, step_ns: int | None) -> None:
        if step_ns and self._startup:
            began_ns, lag_ns = self._startup.began_ns, self.clocks.lag()
            began_ns = None if began_ns is None or lag_ns is None else began_ns - lag_ns
            self._commit({"step": step_ns, "began": began_ns})

    def _force_step(self) -> None:
        if self._startup and not self.pipeline.estimator.step:
            self._set_step(self._startup.forced_step())

    def _put_out_held(self, startup: Startup, now_ns: int) -> None:
        self.feed_waiting()
        time_ns = startup.output_time(now_ns, self.clocks.lag())
        if time_ns is not None and not startup.is_over():
            self._commit({"held": time_ns})
            held = self.pipeline.stale.marked(startup.held.at(time_ns, self.pipeline.estimator))
            for output in self.pipeline.outputs:
                output(held)

    def _mark_backlog(self, entry: Entry) -> None:
        """A stream that keeps pace with the wall clock never goes back."""
        if "readings" in entry and (age_ns := self._applier.backlog_age_ns()):
            before_ns = self.clocks.newest - age_ns
            if min(map(_TIME, entry["readings"])) < before_ns and self.clocks.lag() is not None:
                entry["backlog_before"] = before_ns

    def _commit(self, entry: Entry, *, can_wait: bool = False) -> None:
        if self.store:
            if self._record:
                self._record.mark(entry)
            self.store.append(entry)
        self._apply(entry, can_wait=can_wait)

    def _apply(self, entry: Entry, *, can_wait: bool) -> None:
        estimator = self.pipeline.estimator
        if self._record:
            self._record.write(entry)
        self._applier.apply(entry, can_wait=can_wait)
        if self._record:
            self._record.note(entry)
        if "advance" in entry:
            self.clocks.reach(entry["advance"])
        elif self.pipeline.estimator is not estimator:
            self._timer.reset()
            if "break" in entry:
                self._begin_startup()
