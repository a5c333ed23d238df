"""A stream's kind of time, and how it is written out."""

import reprlib
from datetime import UTC, timedelta, tzinfo

from streamkoop.adapters.parsing.dates import SECOND as SECOND
from streamkoop.adapters.parsing.dates import UNIX_EPOCH
from streamkoop.adapters.parsing.times import LATEST_NS as LATEST_NS
from streamkoop.adapters.parsing.times import TimeParser
from streamkoop.errors import InputError


class TimeBase:
    """One stream's kind of time: plain seconds, or dates. Its first timestamp decides.

    A source and its sinks share one, so that times go out as they came in.

    >>> timebase = TimeBase()
    >>> timebase.format(timebase.parse("1772352005250"))
    '2026-03-01T08:00:05.250000Z'
    """

    def __init__(self, zone: tzinfo | None = None) -> None:
        self.dated: bool | None = None
        self.zone = zone or UTC
        self.saw_local_time = False
        """Set by a date that names no zone. Whoever asks clears it."""
        self.saw_bare_number = False
        """Likewise, by a number that states no unit."""

    def parse(self, text: str) -> int:
        """Read one time on its own. Of an hour that comes twice, the first is taken."""
        return TimeParser(self).parse(text)

    def accept(self, time_ns: int, dated: bool, text: str) -> int:
        """Check that a time, which was spelled `text`, can belong to this stream."""
        if abs(time_ns) > LATEST_NS:
            raise InputError(f"time {reprlib.repr(text)} is outside the years 1678 to 2261")
        if not self._admits(dated):
            kind = "dates" if self.dated else "plain seconds"
            raise InputError(f"time {reprlib.repr(text)} does not fit the earlier times, {kind}")
        return time_ns

    def from_wall_clock(self, time_ns: int) -> int:
        """Accept the wall clock's time for a reading that has none of its own."""
        if not self._admits(dated=True):
            raise InputError("it has no time, and the earlier readings count plain seconds")
        return time_ns

    def format(self, time_ns: int) -> str:
        """Spell a time exactly: in plain seconds, or as ISO 8601 in UTC."""
        if not self.dated:
            whole, rest = divmod(abs(time_ns), SECOND)
            return f"{'-' if time_ns < 0 else ''}{whole}.{rest:09d}".rstrip("0").rstrip(".")
        whole, rest = divmod(time_ns, SECOND)
        # A steady number of digits lets other programs parse a column with one format.
        fraction = f"{rest:09d}".removesuffix("000")
        return f"{UNIX_EPOCH + timedelta(seconds=whole):%Y-%m-%dT%H:%M:%S}.{fraction}Z"

    def in_words(self, time_ns: int) -> str:
        """For people to read: seconds with their unit, or a date without a fraction of zero."""
        text = self.format(time_ns)
        return text.replace(".000000Z", "Z") if self.dated else f"{text} s"

    def _admits(self, dated: bool) -> bool:
        if self.dated is None:
            self.dated = dated
        return self.dated == dated
