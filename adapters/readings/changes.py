"""The account of a run's faults and changes, in bounded memory."""

from collections import Counter, deque
from collections.abc import Collection, Iterable

from streamkoop.adapters.parsing.timebase import TimeBase
from streamkoop.records import Change

KEPT = 20
_WORDS = {
    "stuck": "{} is stuck",
    "drift": "{} is drifting",
    "offset": "{} has jumped",
    "dynamics": "the dynamics changed",
}


def in_words(change: Change) -> str:
    """What happened, and how large the fault is where that is known.

    >>> in_words(Change(0, "offset", "level", -2.5))
    'level has jumped down by 2.5'
    >>> in_words(Change(0, "drift", "level", 1234.5))
    'level is drifting, and reads 1230 too high'
    """
    words = _WORDS[change.kind].format(change.sensor)
    if not change.size:
        return words
    size = float(f"{abs(change.size):.3g}")
    if change.kind == "offset":  # It may have jumped back to where it should be.
        return f"{words} {'up' if change.size > 0 else 'down'} by {size:g}"
    return f"{words}, and reads {size:g} too {'high' if change.size > 0 else 'low'}"


class ChangeLog:
    def __init__(self) -> None:
        self.counts: Counter[tuple[str, str | None]] = Counter()
        """By kind and sensor."""
        self.sizes: dict[tuple[str, str | None], float] = {}
        """The latest that was known, likewise."""
        self.latest: deque[Change] = deque(maxlen=KEPT)

    def add(self, changes: Iterable[Change]) -> None:
        for change in changes:
            self.counts[change.kind, change.sensor] += 1
            if change.size is not None:
                self.sizes[change.kind, change.sensor] = change.size
            self.latest.append(change)

    def forget(self, sensors: Collection[str]) -> None:
        for key in [key for key in self.counts if key[1] in sensors]:
            del self.counts[key]
            self.sizes.pop(key, None)
        self.latest = deque((own for own in self.latest if own.sensor not in sensors), KEPT)

    def lines(self, timebase: TimeBase) -> list[str]:
        """The latest events in words, oldest first."""
        earlier = self.counts.total() - len(self.latest)
        return [f"{earlier:,} earlier events"] * bool(earlier) + [
            f"at {timebase.in_words(c.time_ns)}, {in_words(c)}" for c in self.latest
        ]
