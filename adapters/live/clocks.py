"""Brings a stream and its devices onto the wall clock, by the rules in docs/payloads.md."""

import logging
import math
from typing import Any

from streamkoop.adapters.live.cached import CACHED_AGE, CachedStates, DatedMessage
from streamkoop.adapters.live.device_clock import (
    STEADY_SPAN,
    WIDEST_ZONE,
    DeviceClock,
    Tolerances,
    is_zone,
    shows_wrong_clock,
)
from streamkoop.adapters.parsing.timebase import SECOND

logger = logging.getLogger(__name__)

_NEVER = -(2**63)
_LEAST_TOLERANCE = SECOND // 20
_RUNAWAY = 2 * SECOND
_LONG_LEAP = 600 * SECOND
_LONG_DELAY = 4 * 3600 * SECOND
_LEAST_STEP_BACK = 5 * SECOND
"""Ticks wait out a smaller step of the host's clock."""
_MOST_DEVICES = 4096


class DeviceClocks:
    """Decides whether a dated stream follows the wall clock, and if so, each device's offset.

    Attributes
    ----------
    offsets
        Nanoseconds by which a device is ahead, for those that are corrected.
    cached
        The old times that may be no news.
    changed
        Set when `state` has news. The reader clears it.
    needs_segment
        Set when the stream needs a new segment to keep to the wall clock. The reader clears it.
    caught_up
        Whether no backlog is on its way, as last heard.
    came_in_time
        Whether the latest message with an uncorrected time was fresh. The reader clears it.
    has_dates
        Whether any device has sent a time of its own.
    newest
        The time that the stream has reached.
    """

    def __init__(self, lateness_ns: int, max_gap_ns: int, usable_delay_ns: int) -> None:
        self.offsets: dict[str, int] = {}
        self.cached = CachedStates()
        self.changed = self.needs_segment = self.caught_up = self.has_dates = False
        self.came_in_time: bool | None = None
        self.newest = _NEVER
        self._lateness = max(lateness_ns, _LEAST_TOLERANCE)
        lead = max(lateness_ns // 2, _LEAST_TOLERANCE)
        self._limits = Tolerances(self._lateness, lead, max(usable_delay_ns, _LONG_DELAY))
        self._max_gap = max_gap_ns or _LONG_LEAP
        # A reading that is older than this would open a segment too far from the present.
        self._recent = min(max(self._max_gap // 2, self._lateness + SECOND), _LONG_LEAP)
        # unknown, or racing: by timestamps alone. likely, or proven: on the wall clock.
        self._mode = "unknown"
        self._lag: int | None = None
        self._interrupted = False
        self._backlog_ends = self._last_arrival = _NEVER
        self._step_back, self._least_age = 0, _LONG_LEAP
        self._first_near: tuple[int, int] | None = None
        self._clocks: dict[str, DeviceClock] = {}
        self._reported: set[str] = set()

    def state(self) -> dict[str, Any]:
        """What a restart needs, fit for JSON."""
        return {
            "mode": self._mode,
            "has_dates": self.has_dates,
            "newest": self.newest,
            "offsets": dict(self.offsets),
            "lag": self._lag,
        }

    def restore(self, state: dict[str, Any]) -> None:
        self._mode, self.has_dates = state["mode"], state["has_dates"]
        self.newest, self._lag = state["newest"], state.get("lag")
        # Release 0.1 took any steady delay for a slow clock.
        self.offsets = {name: by for name, by in state["offsets"].items() if shows_wrong_clock(by)}
        self._interrupted = True

    def is_on_wall_clock(self) -> bool:
        return self._mode in ("likely", "proven")

    def lag(self) -> int | None:
        """How far the stream's time keeps behind the wall clock; None if it does not keep pace."""
        return 0 if self.is_on_wall_clock() else self._lag

    def reach(self, time: int) -> None:
        """Note that the stream has come as far as this."""
        self.newest = max(self.newest, time)

    def time_in_silence(self, now: int, *, caught_up: bool) -> int | None:
        """The stream's time by the wall clock, if it keeps pace and no message is on its way."""
        self.caught_up = caught_up
        self.cached.warn_of_waiting(now)
        if self.is_on_wall_clock():
            self._interrupted = not caught_up and now - self.newest > self._lateness + 2 * SECOND
        if caught_up and self._keeps_pace(now):
            self._lower_lag(self._least_age)
        if not caught_up or (lag := self.lag()) is None:
            return None
        # Only a reading can begin a segment. Until one comes, ticks go on from where they were.
        if (ahead := self.newest - (now - lag)) <= 0:
            self._step_back = 0
        elif ahead - self._step_back > self._lateness + _LEAST_STEP_BACK:
            self._step_back = ahead
        return now - lag + self._step_back

    def screen(self, message: DatedMessage) -> list[DatedMessage]:
        """The messages to `place` now, in place of this one, which may be a cached state."""
        if self.newest != _NEVER:
            return self.cached.screen(message, CACHED_AGE if self.lag() is not None else None)
        # Old times open a stream only once they move. They are then a replay, or a backlog.
        messages = self.cached.screen(message, self._recent)
        if not messages or message.age <= self._recent:
            return messages[::-1]
        messages += self.cached.release(math.inf)
        return sorted(messages, key=lambda one: (one.arrival, -one.age))

    def place_untimed(self, device: str, arrival: int) -> int:
        """The time for a message with none: its arrival, unless it is amid older ones."""
        self._follow_host(arrival)
        if self._interrupted and self.has_dates and self._backlog_ends < self.newest:
            self._backlog_ends = arrival + SECOND
        is_slip = device in self._clocks and not self.is_on_wall_clock()
        if is_slip or arrival < self._backlog_ends:
            return self.newest
        self._join_wall_clock("proven", arrival)
        self.reach(arrival)
        return arrival

    def place(self, message: DatedMessage, now: int) -> int:
        """The stream's time for a message's newest reading. It may have waited until `now`."""
        device, readings, arrival, is_local = message
        time = readings[-1].time_ns
        if now - (time - self.offsets.get(device, 0)) - (self.lag() or 0) <= self._recent:
            self._follow_host(now)
        clock = self._clocks.get(device) or self._add_clock(device, time, arrival)
        clock.observe(time, arrival, is_local)
        if self._mode != "proven":
            self._choose_mode(clock, self.offsets.get(device, 0), now)
        offset = self.offsets.get(device, 0)
        if self.is_on_wall_clock():
            is_late = self.newest - (time - offset) > self._lateness
            before = offset
            offset = clock.next_offset(offset, is_late=is_late, caught_up=self.caught_up)
            if offset != before:
                self._set_offset(device, offset, readings[-1].sensor)
        time -= offset
        self._note_age(arrival - time, now)
        is_in_time = self._limits.is_in_time(time - arrival)
        self.came_in_time = None if offset else is_in_time
        if time > self.newest:
            self.newest = time
            if is_in_time and self._mode != "racing":
                self._backlog_ends, self._interrupted = _NEVER, False
            elif clock.is_fast or not self.caught_up:
                self._backlog_ends = now + SECOND
        return time

    def _add_clock(self, device: str, time: int, arrival: int) -> DeviceClock:
        if len(self._clocks) >= _MOST_DEVICES:
            del self._clocks[oldest := next(iter(self._clocks))]
            self._reported.discard(oldest)
        self.changed |= not self.has_dates
        self.has_dates = True
        return self._clocks.setdefault(device, DeviceClock(time, arrival, self._limits))

    def _note_age(self, age: int, now: int) -> None:
        """Follow the least age of times that are only a little behind the wall clock."""
        if self._mode == "unknown" and 0 < age < self._least_age:
            self._least_age, self._first_near = age, self._first_near or (now, age)

    def _keeps_pace(self, now: int) -> bool:
        """Whether such times, however few or jittery, have not gained as a replay's would."""
        if self._mode != "unknown" or not self._first_near:
            return False
        since, first_age = self._first_near
        return now - since > max(STEADY_SPAN, 2 * (first_age - self._least_age))

    def _lower_lag(self, lag: int) -> None:
        if not self.is_on_wall_clock() and (self._lag is None or lag < self._lag):
            self._lag, self.changed = lag, True

    def _follow_host(self, arrival: int) -> None:
        """Begin a segment if the host's clock has been set back."""
        before = self.newest if self.is_on_wall_clock() else self._last_arrival
        self._last_arrival, self._step_back = arrival, 0
        if before - arrival > self._lateness + _LEAST_STEP_BACK and (lag := self.lag()) is not None:
            logger.warning(
                "this host's clock has gone back by about %s s, so a new segment begins",
                f"{(before - arrival) / SECOND:,.0f}",
            )
            self.needs_segment = self.changed = True
            self.newest, self._backlog_ends, self._interrupted = arrival - lag, _NEVER, False
            self._clocks.clear()

    def _choose_mode(self, clock: DeviceClock, offset: int, now: int) -> None:
        skew, earliest = clock.skew - offset, -self._lateness - SECOND
        if clock.is_steady and self.caught_up and abs(clock.skew) < WIDEST_ZONE:
            if clock.most >= earliest or clock.is_in_west():
                self._join_wall_clock("proven", now)
            else:
                self._lower_lag(-clock.most)
        if self._mode in ("proven", "racing") or skew < earliest or abs(offset) > WIDEST_ZONE:
            return
        # Until a clock has kept to real time, a fast replay may merely be passing the present.
        has_gained = clock.skew - clock.first_skew > _RUNAWAY or (clock.is_fast and not offset)
        if skew > self._limits.lead and has_gained and clock.first_skew < WIDEST_ZONE:
            self._set_mode("racing")
            self.offsets = {name: by for name, by in self.offsets.items() if is_zone(by)}
        elif clock.skew < WIDEST_ZONE:
            self._join_wall_clock("likely", now)

    def _join_wall_clock(self, mode: str, now: int) -> None:
        is_near = self.newest == _NEVER or -self._max_gap < self.newest - now <= self._lateness
        if not (is_near or self.is_on_wall_clock()):
            self.needs_segment, self.newest = True, now
        self._set_mode(mode)

    def _set_mode(self, mode: str) -> None:
        if mode != self._mode:
            self._mode, self._lag, self.changed = mode, None, True

    def _set_offset(self, device: str, offset: int, sensor: str) -> None:
        self.changed = True
        if not offset:
            del self.offsets[device]
            return
        self.offsets[device] = offset
        if device not in self._reported:
            self._reported.add(device)
            logger.warning(
                "the clock of %r is %s s %s, so the times of %r are shifted; %s",
                device,
                f"{abs(offset) / SECOND:,.2f}",
                "ahead" if offset > 0 else "behind",
                sensor,
                "if it sends local time, give --timezone"
                if is_zone(offset)
                else "set that clock, or this host's",
            )
