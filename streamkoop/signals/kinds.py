"""One sensor's kind, declared or guessed, and the values that it allows an estimate.

The models know nothing of kinds. Their estimates are moved to the nearest possible value.
"""

import math

from streamkoop._numba.decorators import kernel
from streamkoop._numba.records import Record
from streamkoop.ingest.ring import CAPACITY, RingBuffer, count_later, earlier, latest
from streamkoop.settings import KINDS, Settings
from streamkoop.signals import counters, levels, limits
from streamkoop.signals.counters import Counter
from streamkoop.signals.levels import MAX_LEVELS, Levels
from streamkoop.signals.limits import Floor

CONTINUOUS, DISCRETE, COUNTER, UNDECLARED = range(len(KINDS) + 1)


class KindConfig(Record):
    declared: int
    is_held: bool
    low: float
    high: float
    """The declared bounds. NaN leaves one to be found."""


class SignalKind(Record):
    config: KindConfig
    levels: Levels
    counter: Counter
    floor: Floor
    ceiling: Floor
    last_nowcast: float
    last_settled: float
    """A counter's latest totals, below which the next may not be."""


def declaration(name: str, settings: Settings) -> tuple[int, bool, float, float]:
    """The fields of the sensor's `KindConfig`."""
    kind = settings.kind_of(name)
    open_end = math.inf if kind == "continuous" else math.nan
    low, high = bounds = settings.bounds_of(name) or (-open_end, open_end)
    open_end = math.inf if tuple(bounds) == (None, None) else open_end
    ends = -open_end if low is None else low, open_end if high is None else high
    return KINDS.index(kind) if kind else UNDECLARED, settings.is_held(name), *ends


@kernel
def kind_of(kind: SignalKind) -> int:
    if kind.config.declared != UNDECLARED:
        return kind.config.declared
    if kind.levels.are_plausible and not kind.levels.is_new:
        return DISCRETE
    return COUNTER if counters.is_found(kind.counter) else CONTINUOUS


@kernel
def bounds(kind: SignalKind) -> tuple[float, float]:
    low, high = kind.config.low, kind.config.high
    may_rest = kind_of(kind) == CONTINUOUS and not kind.config.is_held
    if math.isnan(low):
        low = min(kind.floor.value, math.inf if math.isnan(high) else high)
        low = low if may_rest and limits.is_found(kind.floor) else -math.inf
    if math.isnan(high):
        high = max(-kind.ceiling.value, low)
        high = high if may_rest and limits.is_found(kind.ceiling) else math.inf
    return low, high


@kernel
def observe(kind: SignalKind, time: int, value: float, is_newest: bool) -> float:
    """Test the guesses on a reading. Returns it as the models are to see it."""
    counter, config = kind.counter, kind.config
    levels.note(kind.levels, value)
    width = -kind.ceiling.value - kind.floor.value
    limits.note(kind.floor, value, width)
    limits.note(kind.ceiling, -value, width)
    if not is_newest:
        return value + counters.offset_at(counter, time)
    if config.declared in (COUNTER, UNDECLARED):
        offset, had_risen = counter.offset, counter.rises > 0
        counters.note(counter, time, value, config.declared == COUNTER)
        counter.offset *= not config.is_held  # It is never estimated, and a plan is in its units.
        if counter.offset != offset or not had_risen:
            kind.last_nowcast, kind.last_settled = -math.inf, -math.inf
    return value + counter.offset


@kernel
def nowcast(
    kind: SignalKind, ring: RingBuffer, time: int, step: int, value: float
) -> tuple[float, float]:
    """The possible value nearest to an estimate, and how far that lies from it."""
    found, (read_at, reading) = kind_of(kind), latest(ring)
    if (found == DISCRETE and time - read_at < step) or (found == COUNTER and time == read_at):
        value = reading
    possible = forecast(kind, ring, value, kind.last_nowcast)
    kind.last_nowcast = possible if found == COUNTER else -math.inf
    return possible, possible - value


@kernel
def forecast(kind: SignalKind, ring: RingBuffer, value: float, previous: float) -> float:
    """The possible value nearest to an estimate, given that an earlier tick had `previous`."""
    found, counter = kind_of(kind), kind.counter
    if kind.config.is_held:
        pass
    elif found == COUNTER:
        # Only a reading can tell that it has wrapped.
        value = min(value, (1.0 - 1e-9) * counter.top + counter.offset) if counter.top else value
        value = max(value, previous, latest(ring)[1])
    elif found == DISCRETE and kind.levels.count <= MAX_LEVELS:
        value = levels.nearest(kind.levels, value)
    elif has_levels(kind):
        value = latest(ring)[1]  # Whether it has one more level or none at all, this is possible.
    return value


@kernel
def between_readings(kind: SignalKind, ring: RingBuffer, time: int, value: float) -> float:
    """The possible value nearest to `value`, given the readings on both sides of a past time.

    NaN if the ring no longer holds them.
    """
    later = count_later(ring, time)
    if later >= min(ring.count, CAPACITY):
        return math.nan
    before_time, before = earlier(ring, later)
    if before_time == time:
        return before
    if later == 0:
        return forecast(kind, ring, value, -math.inf)
    after = earlier(ring, later - 1)[1]
    if kind_of(kind) == COUNTER:
        return min(max(value, min(before, after)), max(before, after))
    return before if abs(value - before) <= abs(value - after) else after


@kernel
def has_levels(kind: SignalKind) -> bool:
    """Also while a reading at a new level leaves it in doubt."""
    is_guessed = kind.levels.are_plausible and kind.config.declared == UNDECLARED
    return is_guessed or kind.config.declared == DISCRETE


@kernel
def is_counting(kind: SignalKind) -> bool:
    return kind_of(kind) == COUNTER and not kind.config.is_held


@kernel
def is_constrained(kind: SignalKind) -> bool:
    """Whether more than its bounds limits it between two readings."""
    return is_counting(kind) or (has_levels(kind) and not kind.config.is_held)


@kernel
def settled(kind: SignalKind, ring: RingBuffer, time: int, refined: float, plain: float) -> float:
    """`plain` is the sensor's own interpolation, and `refined` draws on the others too."""
    value = refined
    if is_constrained(kind):
        value = between_readings(kind, ring, time, refined)
        value = plain if math.isnan(value) else value
    is_counter = is_counting(kind)
    if is_counter:  # Without a later reading it was a nowcast, which may have gone too far.
        value = max(value, kind.last_settled)
    kind.last_settled = value if is_counter else -math.inf
    return value


@kernel
def shown(kind: SignalKind, value: float, offset: float) -> float:
    """From what the models see to what users do. `offset` is the counter's at that tick."""
    if offset:
        value -= offset
        # Rounding must not show a whole reading, or a zero, as a hair beside itself.
        if abs(value - kind.counter.last) <= 1e-15 * abs(offset):
            value = kind.counter.last
    low, high = bounds(kind)
    return min(max(value, low), high) if value == value else value
