"""From a message to its readings, whether it comes live or from a capture."""

import logging
import re
from collections.abc import Sequence
from contextlib import suppress
from datetime import tzinfo
from typing import NamedTuple

from streamkoop.adapters.parsing.timebase import TimeBase
from streamkoop.adapters.parsing.times import TimeFormat
from streamkoop.adapters.payloads.formats import FORMATS
from streamkoop.adapters.payloads.formats.sparkplug.reader import Sparkplug
from streamkoop.adapters.payloads.payload import Payload
from streamkoop.adapters.payloads.samples import (
    MOST_FIELDS_IN_A_FILE,
    Samples,
    Timestamp,
    check_size,
)
from streamkoop.adapters.payloads.sources import Sources
from streamkoop.adapters.payloads.stamper import Decoded as Decoded
from streamkoop.adapters.payloads.stamper import Stamper, is_stored, shown
from streamkoop.adapters.payloads.topics import is_housekeeping
from streamkoop.adapters.readings.blocks import Reading
from streamkoop.adapters.readings.skips import Skips
from streamkoop.errors import InputError

logger = logging.getLogger(__name__)

_MOST_WARNINGS = 10
_NUMBER = rb"-?\d{1,30}(?:\.\d{1,30})?(?:[eE][+-]?\d{1,3})?"
_BARE = re.compile(_NUMBER)
_TIMED = re.compile(
    rb'\{"(?:time|ts|timestamp)": ?(?:(%b)|"([\w:.+ -]{1,40})"), ?"value": ?(%b)\}'
    % ((_NUMBER,) * 2)
)


class Message(NamedTuple):
    """A payload, its topic, and the wall clock's time when it arrived."""

    topic: str
    payload: bytes
    arrival_ns: int


class PayloadDecoder:
    """Reads a message in the first of `FORMATS` that fits. What cannot be read goes to `skips`.

    Parameters
    ----------
    time_field
        The JSON key that holds the time, or keys joined with `/`, in place of the usual ones.
    arrival_time
        Stamp every reading with its message's arrival, whatever the payload says.
    zone
        The zone of times that name none. By default, the time base's.
    time_format
        How times are written, zone included, if the user has said so.

    Attributes
    ----------
    ignored
        The number of messages that were commands, settings or status.
    not_numbers
        The number of fields with text or null, under keys that have never held a number.
    bad_quality
        The number of values in JSON that their source marked as bad.
    sources
        What decides names and qualities, and so must outlast a restart.
    stale
        The sensors whose values no longer hold, by the last message: dead, or of bad quality.
    is_historical
        Whether the last message says that all its readings are stored ones.
    """

    def __init__(
        self,
        timebase: TimeBase,
        skips: Skips,
        *,
        time_field: str | None = None,
        arrival_time: bool = False,
        zone: tzinfo | None = None,
        time_format: TimeFormat | None = None,
    ) -> None:
        self.ignored = 0
        self.not_numbers = 0
        self.bad_quality = 0
        self.sources = Sources()
        self.stale: Sequence[str] = ()
        self.is_historical = False
        self._timebase = timebase
        self._skips = skips
        self._time_field = time_field
        self._stamper = Stamper(timebase, arrival_time, zone, time_format)
        self._formats = [format() for format in FORMATS]
        self.sparkplug = next(format for format in self._formats if isinstance(format, Sparkplug))
        self._sensors: set[str] = set()
        self._sensor_topics: set[str] = set()
        self._warned_sensors: set[str] = set()

    @property
    def restamped(self) -> int:
        """The number of messages whose unset or unreadable time gave way to their arrival."""
        return self._stamper.restamped

    def decode_one(self, message: Message) -> Decoded:
        """One message's readings, and where their time came from."""
        topic, payload, arrival_ns = message
        self.stale, self.is_historical = (), False
        # A known sensor's number, bare or timed, is the bulk of fast streams and needs no parser.
        if topic in self._sensor_topics or self._is_sensor(topic):
            try:
                if _BARE.fullmatch(payload):
                    time_ns = self._timebase.from_wall_clock(arrival_ns)
                    return Decoded([Reading(topic, time_ns, float(payload))], False)
                if not self._time_field and (timed := _TIMED.fullmatch(payload)):
                    stamp = Timestamp((timed[1] or timed[2]).decode())
                    own_ns = self._stamper.own_time(topic, stamp, arrival_ns)
                    time_ns = self._stamper.arrival(None, arrival_ns) if own_ns is None else own_ns
                    return Decoded([Reading(topic, time_ns, float(timed[3]))], own_ns is not None)
            except InputError:
                pass  # The general way reports it.
        return self.read(topic, payload, arrival_ns)

    def read(self, topic: str, payload: object, arrival_ns: int | None, place: str = "") -> Decoded:
        """Decode a logged message, which may lack a topic and an arrival time.

        The payload is bytes, text, or what `parse_json` gave. Skips are reported at `place`.
        """
        samples = self._samples_for(topic, payload)
        decoded = None
        try:
            if is_housekeeping(topic):
                samples.may_be_empty = True
            else:
                has_arrival = arrival_ns is not None
                self._collect(Payload(topic, payload, self._time_field, has_arrival), samples)
                samples.settle()
            if samples.bad:
                self._note_bad(samples.bad)
            if samples.rows:
                decoded = self._stamper.stamp(topic, arrival_ns, samples)
            elif not samples.faults:
                if not samples.may_be_empty:
                    raise InputError("it holds no numbers")
                self.ignored += not samples.bad
        except InputError as error:
            samples.faults = [str(error)]
        self.not_numbers += samples.not_numbers
        self.stale = list(samples.stale)
        rows = samples.rows
        self.is_historical = (
            bool(rows) and is_stored(rows[0][1]) and all(is_stored(row[1]) for row in rows)
        )
        for fault in samples.faults:
            self._skips.add(
                place or (f"a message on {shown(topic)}" if topic else "a message"), fault
            )
        return decoded or Decoded([], False)

    def times_in(self, topic: str, payload: object, arrival_ns: int | None) -> list[str]:
        """A logged message's own times, as it spells them. Its faults are left to `read`."""
        samples = self._samples_for(topic, payload)
        with suppress(InputError):
            if not is_housekeeping(topic):
                has_arrival = arrival_ns is not None
                self._collect(Payload(topic, payload, self._time_field, has_arrival), samples)
        stamps = dict.fromkeys(stamp for _, stamp, _ in samples.rows)
        return [stamp.text for stamp in stamps if isinstance(stamp, Timestamp)]

    def _is_sensor(self, topic: str) -> bool:
        """Whether it is a known sensor's own topic."""
        if is_sensor := topic in self._sensors and not is_housekeeping(topic):
            self._sensor_topics.add(topic)
        return is_sensor

    def _samples_for(self, topic: str, payload: object) -> Samples:
        if topic or not isinstance(payload, dict | list):
            return Samples(self._sensors, self.sources)
        return Samples(self._sensors, self.sources, MOST_FIELDS_IN_A_FILE)

    def _collect(self, payload: Payload, samples: Samples) -> None:
        # Sparkplug checks for itself, as it must know of a birth that is too large to read.
        if isinstance(payload.body, bytes | str) and not self.sparkplug.recognizes(payload):
            check_size(payload.body)
        for format in self._formats:
            if format.recognizes(payload):
                return format.read(payload, samples)

    def _note_bad(self, sensors: Sequence[str]) -> None:
        self.bad_quality += len(sensors)
        for sensor in sensors:
            if sensor not in self._warned_sensors and len(self._warned_sensors) < _MOST_WARNINGS:
                self._warned_sensors.add(sensor)
                logger.warning("not using values of %r while their quality is bad", sensor)
