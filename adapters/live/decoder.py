"""From messages to readings that are wanted, named and on one clock."""

import logging
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from operator import attrgetter, itemgetter

from streamkoop.adapters.live.admission import Admission
from streamkoop.adapters.live.cached import CACHED_AGE, DatedMessage
from streamkoop.adapters.live.clocks import DeviceClocks
from streamkoop.adapters.live.formats import Entry
from streamkoop.adapters.live.options import StreamOptions
from streamkoop.adapters.live.sensor_filter import SensorFilter
from streamkoop.adapters.parsing.timebase import SECOND, TimeBase
from streamkoop.adapters.parsing.zones import find_zone
from streamkoop.adapters.payloads.decoder import Message, PayloadDecoder
from streamkoop.adapters.readings.blocks import Reading
from streamkoop.adapters.readings.skips import Skips
from streamkoop.estimator import Estimator
from streamkoop.ingest.jumps import LEAST_GAP_STEPS
from streamkoop.ingest.reorder import LATE_STEPS
from streamkoop.settings import MAX_SENSORS

logger = logging.getLogger(__name__)

_SENSOR = itemgetter(0)


class StreamDecoder:
    """Turns messages into journal entries, which also carry the changes to its own state.

    With `trusts_clocks`, no device's time is shifted, however it compares with its arrival.
    """

    def __init__(
        self,
        options: StreamOptions,
        estimator: Estimator,
        skips: Skips,
        own_name: Callable[[str], str],
        *,
        trusts_clocks: bool = False,
    ) -> None:
        self.sensor_filter = SensorFilter(options, own_name)
        self.admission = Admission(estimator, skips)
        self._trusts_clocks = trusts_clocks
        settings = estimator.settings
        max_gap = settings["max_gap"] or LEAST_GAP_STEPS * (settings["step"] or 0)
        spans = settings["lateness"], max_gap, LATE_STEPS * (settings["step"] or 0)
        self.clocks = DeviceClocks(*(round(seconds * SECOND) for seconds in spans))
        self.clocks.cached.know(self.admission.sensors)
        self._has_zone = bool(options.timezone)
        self._probe = TimeBase(find_zone(options.timezone) if options.timezone else None)
        self._decoder = PayloadDecoder(
            self._probe, skips, time_field=options.time_field, arrival_time=options.arrival_time
        )
        self._skips = skips
        self._messages = 0
        self._shifted = 0
        self._dated: bool | None = None
        self._plain_topics: set[str] = set()
        self._untimed_topics: set[str] = set()
        self._conflicting: set[str] = set()
        self._changed = False

    def entries(self, messages: Iterable[Message]) -> Iterator[Entry]:
        """Usually one entry, or none. Each must be applied before the next is asked for."""
        rows: list[Reading] = []
        for message in messages:
            self._messages += 1
            for part in self._decode(message):
                if isinstance(part, list):
                    rows += part
                else:
                    yield from self._entry(rows)
                    yield part
                    rows = []
            if self._decoder.stale and (known := self._declared_stale()):
                yield from self._entry(rows)
                yield {"stale": known}
                rows = []
        yield from self._entry(rows)

    def state(self, *, only_new: bool = False) -> Entry:
        """What a restart needs, fit for JSON."""
        state = self._decoder.sparkplug.state(only_new=only_new)
        state |= self._decoder.sources.state(only_new=only_new)
        if self._changed or self.clocks.changed or not only_new:
            state["clocks"] = self.clocks.state()
            state["plain_topics"] = sorted(self._plain_topics)
            self._changed = self.clocks.changed = False
        cached = self.clocks.cached
        if cached.changed or (not only_new and cached.state()):
            state["cached"], cached.changed = cached.state(), False
        return state

    def restore(self, entry: Entry) -> None:
        """Take back what `state` or `entries` gave."""
        self._decoder.sparkplug.restore_state(entry)
        self._decoder.sources.restore(entry)
        self._dated = entry.get("dated", self._dated)
        if "clocks" in entry:
            self.clocks.restore(entry["clocks"])
            self._plain_topics = set(entry["plain_topics"])
        if "cached" in entry:
            self.clocks.cached.restore(entry["cached"])
        self.admission.sensors.difference_update(entry.get("evict", ()))
        if rows := entry.get("readings"):
            self.clocks.cached.know(row[0] for row in rows)
            self.admission.sensors.update(row[0] for row in rows)
            if self._dated:
                self.clocks.reach(max(row[1] for row in rows))

    def counts(self) -> dict[str, int]:
        occasional = Counter(self._decoder.sparkplug.counts())
        occasional += Counter(bad_quality=self._decoder.bad_quality)
        return {
            "messages": self._messages,
            "ignored": self._decoder.ignored,
            "not_numbers": self._decoder.not_numbers,
            "excluded": self.sensor_filter.excluded,
            "evicted": self.admission.evicted,
            "restamped": self._decoder.restamped,
            "shifted": self._shifted,
            "frozen": self.clocks.cached.frozen,
        } | occasional

    def _decode(self, message: Message) -> Iterator[list[Reading] | Entry]:
        """A message's readings, and the breaks that must come before them."""
        # Until the stream is dated, each message may show its own kind of time.
        self._probe.dated, self._probe.saw_local_time = self._dated or None, False
        decoded, own_time = self._decoder.decode_one(message)
        if not (readings := self.sensor_filter.select(decoded)):
            return
        if self._dated is False and self._probe.dated:
            if not self._outweighs_plain_seconds(message.topic, own_time):
                self._skips.add(f"a message on {message.topic!r}", _NOT_PLAIN)
                return
            yield {"break": "reset"}
            self.admission.sensors.clear()
        if not self._dated:
            self._note_kind(message.topic)
        if left := self.admission.make_room(map(_SENSOR, readings), message.arrival_ns):
            yield {"evict": left}
        if not (admitted := [row for row in readings if self.admission.admits(row.sensor)]):
            return
        if len(admitted) > 1:
            self._sort_batch(admitted)
        if self._trusts_clocks or not self._dated:
            yield admitted
            return
        for placed in self._on_one_clock(message, decoded[0].sensor, admitted, own_time):
            if self.clocks.needs_segment:
                self.clocks.needs_segment = False
                yield {"break": "segment"}
                placed.insert(0, placed.pop())  # The first reading sets the segment's time.
            yield placed

    def _declared_stale(self) -> list[str]:
        """The sensors that the last message declared dead or bad."""
        names = map(self.sensor_filter.name_for, self._decoder.stale)
        return [name for name in names if name in self.admission.sensors]

    def _entry(self, rows: list[Reading]) -> tuple[Entry, ...]:
        """One, or none."""
        entry = self.state(only_new=True)
        if rows:
            entry["dated"], entry["readings"] = self._dated, rows
        return (entry,) if entry else ()

    def _note_kind(self, topic: str) -> None:
        self._dated = self._probe.dated
        topics = self._plain_topics
        if not self._dated and topic not in topics and len(topics) < MAX_SENSORS:
            topics.add(topic)
            self._changed = True

    def _outweighs_plain_seconds(self, topic: str, own_time: bool) -> bool:
        """Whether this message shows that the seconds so far were only some device's uptime."""
        if topic in self._plain_topics:
            return False
        self._untimed_topics.add(topic)
        if not own_time and len(self._untimed_topics) < len(self._plain_topics):
            return False
        logger.warning(
            "%r is on the calendar, so the plain seconds on %r are taken for an uptime; "
            "estimation starts again, and such messages get their arrival time",
            topic,
            min(self._plain_topics, default=""),
        )
        return True

    def _on_one_clock(
        self, message: Message, sensor: str, readings: list[Reading], own_time: bool
    ) -> Iterator[list[Reading]]:
        """The readings to use now, by the message that they came in."""
        clocks, arrival = self.clocks, message.arrival_ns
        # Several devices may share a topic. The names of their sensors then tell them apart.
        device = message.topic
        if sensor != device:
            device = max(device, sensor.rpartition("/")[0], key=len)
        was_on_wall_clock = clocks.is_on_wall_clock()
        if own_time and self._decoder.is_historical:  # It tells nothing of the clock.
            newest = readings[-1].time_ns
            yield self._moved(readings, newest, newest - clocks.offsets.get(device, 0))
        elif own_time:
            is_local = self._probe.saw_local_time and not self._has_zone
            for dated in clocks.screen(DatedMessage(device, readings, arrival, is_local)):
                yield self._placed(dated, arrival)
        else:
            yield self._moved(readings, arrival, clocks.place_untimed(device, arrival))
        if not was_on_wall_clock and clocks.is_on_wall_clock():
            for dated in clocks.cached.release(CACHED_AGE):
                yield self._placed(dated, arrival)

    def _placed(self, dated: DatedMessage, now: int) -> list[Reading]:
        return self._moved(
            dated.readings, dated.readings[-1].time_ns, self.clocks.place(dated, now)
        )

    def _moved(self, readings: list[Reading], latest: int, to: int) -> list[Reading]:
        if readings[-1].time_ns <= latest == to:
            return readings
        self._shifted += 1
        shift = to - latest
        return [Reading(name, min(time, latest) + shift, value) for name, time, value in readings]

    def _sort_batch(self, readings: list[Reading]) -> None:
        """A batch may list its newest first, or go sensor by sensor, which would make some late."""
        readings.sort(key=attrgetter("time_ns"))
        values: dict[tuple[str, int], float] = {}
        for sensor, time_ns, value in readings:
            differs = abs(values.setdefault((sensor, time_ns), value) - value) > 0
            if differs and sensor not in self._conflicting and len(self._conflicting) < MAX_SENSORS:
                self._conflicting.add(sensor)
                logger.warning(
                    "a message has several values of %r for one time, and only the first is used; "
                    "give each its own date or epoch, or name the time's key with --time-field",
                    sensor,
                )


_NOT_PLAIN = "the stream counts plain seconds, and this does not; see --arrival-time"
