"""What the logs of messages share: each record goes through the payloads' decoder."""

import logging
import re
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import chain, islice
from typing import TypeAlias

import numpy as np

from streamkoop.adapters.logs.boot_counts import warn_of_assumed_unit
from streamkoop.adapters.logs.files import LogFile
from streamkoop.adapters.logs.text import LONGEST_LINE
from streamkoop.adapters.parsing.date_order import needs_order, settle_order
from streamkoop.adapters.parsing.field_names import unit_in
from streamkoop.adapters.parsing.numbers import is_missing
from streamkoop.adapters.parsing.times import TimeFormat, TimeParser
from streamkoop.adapters.payloads.decoder import PayloadDecoder
from streamkoop.adapters.readings.blocks import Reading, Readings
from streamkoop.errors import InputError

logger = logging.getLogger(__name__)

_BLOCK = 20_000
SAMPLED_RECORDS = 300
_LOCAL_DATE = re.compile(r'"\d\d?[-/.] ?\d\d?[-/.] ?\d\d')
_CLASSIC_QUALITY = re.compile(r'"(?:q|quality)\\?"\s*:\s*192\b', re.IGNORECASE)
# Comments, Markdown's fences, and the statement that opens InfluxDB's exports.
_NOT_RECORDS = ("#", "//", "```", "CREATE DATABASE ")

LoggedMessage: TypeAlias = tuple[str, object, int | None]
"""A topic or "", a payload, and the arrival if it was logged."""


class MessageLog(ABC):
    """A format says how to take one record apart."""

    advice = "see the lines skipped above"
    """What to try if no reading has a time."""
    longest_line = LONGEST_LINE
    arrival_text = ""
    """`unpack` leaves here what the record has under the key that `--arrival-column` names."""

    def __init__(self, file: LogFile) -> None:
        self.file = file
        self._text = file.as_text()
        self._arrival_parser = TimeParser(file.timebase, _time_format(file))

    @abstractmethod
    def unpack(self, record: str) -> LoggedMessage:
        """Raises `InputError` at a record that is to be skipped."""

    def records(self) -> Iterator[tuple[int, str]]:
        """Each record's line number and text. By default a record is a line."""
        return _content(chain.from_iterable(self._text.chunks(self.longest_line)))

    def read(self) -> Iterator[Readings]:
        """Yield the readings in blocks, in the file's order."""
        name, skips, decoder = self.file.name, self.file.skips, self._prepared_decoder()
        block: list[Reading] = []
        arrivals: list[int] = []
        is_empty, skipped_before = True, skips.count
        self.file.timebase.saw_bare_number = False
        for number, text in self.records():
            place = f"{name}, line {number}"
            try:
                readings = decoder.read(*self.unpack(text), place).readings
                arrivals += self._arrivals_of(readings)
                block += readings
            except InputError as error:
                skips.add(place, error)
            if len(block) >= _BLOCK:
                yield replace(Readings.of(block), arrivals_ns=np.array(arrivals, np.int64))
                block, arrivals, is_empty = [], [], False
        if block:
            yield replace(Readings.of(block), arrivals_ns=np.array(arrivals, np.int64))
        elif is_empty and skips.count > skipped_before:
            raise InputError(f"{name} has no readings with a time; {self.advice}")
        if self.file.timebase.saw_bare_number and not decoder.restamped:
            warn_of_assumed_unit(self._first_times(), self.file)
        if ignored := decoder.ignored:
            logger.info("%s: ignored %d messages of commands, settings or status", name, ignored)
        if restamped := decoder.restamped:
            logger.warning("%s: %d messages took their arrival time", name, restamped)
        if bad := decoder.bad_quality:
            logger.warning("%s: left out %d values that their source marks as bad", name, bad)

    def _prepared_decoder(self) -> PayloadDecoder:
        """A decoder that knows what only later records tell."""
        head = [text for _, text in islice(self.records(), SAMPLED_RECORDS)]
        time_format = _time_format(self.file)
        is_local = time_format is None and any(map(_LOCAL_DATE.search, head))
        if is_local and (order := self._date_order()):
            time_format = TimeFormat(order=order, zone=self.file.options.zone())
            self.file.guesses["time format"] = f"date, {order}"
            self._arrival_parser = TimeParser(self.file.timebase, time_format)
        decoder = _decoder(self.file, time_format)
        for text in filter(_CLASSIC_QUALITY.search, head):
            with suppress(InputError):
                decoder.sources.has_classic_quality(self.unpack(text)[0], shows_it=True)
        return decoder

    def _first_times(self) -> list[str]:
        decoder = _decoder(self.file, None)
        times: list[str] = []
        for _, text in islice(self.records(), SAMPLED_RECORDS):
            with suppress(InputError):
                times += decoder.times_in(*self.unpack(text))
            if len(times) >= SAMPLED_RECORDS:
                break
        return times

    def _date_order(self) -> str | None:
        """The order of day and month that all the file's times show."""
        decoder, has_arrivals = _decoder(self.file, None), True

        def times() -> Iterator[str]:
            nonlocal has_arrivals
            for _, text in self.records():
                with suppress(InputError):
                    message = self.unpack(text)
                    has_arrivals &= message[2] is not None
                    yield from filter(needs_order, decoder.times_in(*message))

        local = times()
        if (first := next(local, None)) is None:
            return None
        try:
            return settle_order(chain([first], local), self.file.name)
        except InputError:
            if has_arrivals:
                return None  # They stand in, with a warning.
            raise

    def _arrivals_of(self, readings: list[Reading]) -> list[int]:
        if not readings or is_missing(self.arrival_text):
            return [reading.time_ns for reading in readings]
        unit, near_ns = unit_in(str(self.file.options.arrival_column)), readings[0].time_ns
        try:
            arrival_ns = self._arrival_parser.parse(self.arrival_text, unit=unit, near_ns=near_ns)
        except InputError as error:
            raise InputError(f"arrival {error}") from None
        return [arrival_ns] * len(readings)


def first_records(file: LogFile) -> list[str]:
    """The first lines, trimmed and without comments."""
    return [line for _, line in _content(file.first_lines)]


def most(test: Callable[[str], object], lines: list[str]) -> bool:
    """Whether over half of the lines pass."""
    return 2 * sum(bool(test(line)) for line in lines) > len(lines)


def _time_format(file: LogFile) -> TimeFormat | None:
    options = file.options
    unit, order, pattern = options.time_unit, options.date_order, options.time_format
    kind = "pattern" if pattern else "number" if unit else "date" if order else None
    return TimeFormat(kind, unit, order, options.zone(), pattern) if kind else None


def _decoder(file: LogFile, time_format: TimeFormat | None) -> PayloadDecoder:
    options = file.options
    return PayloadDecoder(
        file.timebase,
        file.skips,
        time_field=options.time_columns[0] if options.time_columns else None,
        time_format=time_format,
        zone=options.zone(),
    )


def _content(lines: Iterable[str]) -> Iterator[tuple[int, str]]:
    for number, line in enumerate(lines, start=1):
        if (text := line.strip().lstrip("\ufeff")) and not text.startswith(_NOT_RECORDS):
            yield number, text
