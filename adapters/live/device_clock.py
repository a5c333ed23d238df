"""One device's clock, and the evidence that it is wrong.

An old time may be a result that took its time, or a backlog, so it is believed. Only evidence
shifts a clock: a time in the future, a zone's offset, or a date from before it was ever set.
"""

from dataclasses import dataclass

from streamkoop.adapters.parsing.timebase import SECOND

WIDEST_ZONE = 15 * 3600 * SECOND
STEADY_SPAN = 5 * SECOND
"""A clock runs in real time if its skew stays steady for this long."""
_STEADY_SPREAD = 5 * SECOND // 4  # Many count whole seconds.
_QUARTER_HOUR = 900 * SECOND
_NEVER_SET = 365 * 86_400 * SECOND
"""A running clock that is this far behind has started from its maker's date."""
_WESTERN_ZONES = frozenset(
    round(-4 * hours) * _QUARTER_HOUR for hours in (*range(1, 13), 2.5, 3.5, 9.5)
)
_ZONE_TOLERANCE = 60 * SECOND


@dataclass(frozen=True, slots=True)
class Tolerances:
    """How far a right clock's time may be behind its arrival, and ahead of it.

    An epoch is in no zone, so a round lag of up to `longest_delay` is a delay, not local time.
    """

    lateness: int
    lead: int
    longest_delay: int

    def is_in_time(self, skew: int) -> bool:
        return -self.lateness - SECOND <= skew <= self.lead


class DeviceClock:
    """A skew is the device's time less the arrival. `most` is the highest while it was steady."""

    def __init__(self, time: int, arrival: int, tolerances: Tolerances) -> None:
        self.skew = self.first_skew = self.most = self._least = self._last_skew = time - arrival
        self.is_running = self.is_fast = self.is_steady = self._is_local = False
        self._time, self._arrival, self._since = time, arrival, arrival
        self._tolerances = tolerances

    def observe(self, time: int, arrival: int, is_local: bool) -> None:
        """Take its next message. `is_local` if that has a date which names no zone."""
        self.is_running = time > self._time
        self.is_fast = time - self._time > 1.5 * (arrival - self._arrival)
        self._time, self._arrival, self._is_local = time, arrival, is_local
        self._last_skew, self.skew = self.skew, time - arrival
        if self.skew < self._least:
            self._least = self.skew
        elif self.skew > self.most:
            self.most = self.skew
        if self.most - self._least > _STEADY_SPREAD:
            self._since, self._least, self.most = arrival, self.skew, self.skew
        self.is_steady = arrival - self._since >= STEADY_SPAN

    def next_offset(self, offset: int, *, is_late: bool, caught_up: bool) -> int:
        """By how much it is ahead, given the `offset` so far and whether that makes it late."""
        skew, limits = self.skew, self._tolerances
        if skew - offset > limits.lead:
            return self._rounded(skew) if shows_wrong_clock(skew) else 0
        if offset and is_late and self._has_been_set(offset):
            return 0
        if self.is_running and max(skew, skew - offset) < -_NEVER_SET:
            return skew
        if self.is_steady and caught_up:
            best = self.most - offset
            is_behind = not limits.is_in_time(best) or (is_late and best < -limits.lateness)
            if is_behind and ((offset and shows_wrong_clock(self.most)) or self.is_in_west()):
                return self._rounded(self.most)
        return offset

    def is_in_west(self) -> bool:
        """Whether local time explains its steady lag."""
        if (zone := _near_zone(self.most)) not in _WESTERN_ZONES:
            return False
        limits = self._tolerances
        is_exact = zone < -limits.longest_delay and limits.is_in_time(self.most - zone)
        return self._is_local or is_exact

    def _has_been_set(self, offset: int) -> bool:
        limits = self._tolerances
        if not _near_zone(offset):
            return -_NEVER_SET <= self.skew <= limits.lead
        # A backlog in local time also passes the present, but it does not stay there.
        has_stayed = limits.is_in_time(self._last_skew) and not self.is_fast
        return has_stayed and limits.is_in_time(self.skew)

    def _rounded(self, skew: int) -> int:
        zone, limits = round(skew / _QUARTER_HOUR) * _QUARTER_HOUR, self._tolerances
        fits = abs(zone) < WIDEST_ZONE and -limits.lateness <= skew - zone <= limits.lead
        return zone if fits else skew


def shows_wrong_clock(skew: int) -> bool:
    return skew > 0 or skew < -_NEVER_SET or _near_zone(skew) in _WESTERN_ZONES


def is_zone(offset: int) -> bool:
    return offset % _QUARTER_HOUR == 0 and abs(offset) < WIDEST_ZONE


def _near_zone(skew: int) -> int:
    """The whole quarter hours that a skew is close to; 0 if there are none."""
    zone = round(skew / _QUARTER_HOUR) * _QUARTER_HOUR
    return zone if abs(zone) < WIDEST_ZONE and abs(skew - zone) <= _ZONE_TOLERANCE else 0
