"""LabVIEW measurement files: a header, then segments that may each have one of their own."""

import math
import re
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from decimal import Decimal
from itertools import chain

from streamkoop.adapters.logs.files import LogFile
from streamkoop.adapters.parsing.dates import SECOND, parse_date
from streamkoop.adapters.parsing.numbers import parse_value
from streamkoop.adapters.parsing.times import FIRST_EPOCH_NS, exact_number
from streamkoop.adapters.readings.blocks import Reading, Readings
from streamkoop.errors import InputError

_MARK, _X_TITLE = "LabVIEW Measurement", "X_Value"
_TAGS = ("Date", "Time", "X0", "Delta_X", "X_Dimension")
_BLOCK = 20_000
_MOST_COLUMNS = 10_000
_FROM_1904_TO_1970 = 2_082_844_800 * SECOND
_YEAR_2000_FROM_1904 = 3_029_529_600 * SECOND


def recognizes(file: LogFile) -> bool:
    """Not if the options say which column is the time: then it is a table like any other."""
    is_table = file.options.time_columns or file.options.header_row is not None
    return not is_table and "".join(file.first_lines[:1]).lstrip('"').startswith(_MARK)


def read(file: LogFile) -> Iterator[Readings]:
    segments, block, count, faults = _Segments(), [], 0, 0
    for number, cells in _rows(file):
        place = f"{file.name}, line {number}"
        if segments.takes_as_header(cells, place):
            continue
        for channel in segments.channels:
            try:
                if reading := channel.read(cells, file):
                    block.append(reading)
                    count += 1
            except InputError as error:
                file.skips.add(place, f"{channel.name}: {error}")
                faults += 1
        if len(block) >= _BLOCK:
            yield Readings.of(block)
            block = []
    if not count or faults > count:
        raise InputError(f"{file.name} has few or no readings under a row of {_X_TITLE} and names")
    yield Readings.of(block)


def _rows(file: LogFile) -> Iterator[tuple[int, list[str]]]:
    text, opening = file.as_text(), "".join(file.first_lines[:20])
    stated = re.search(r'^"?Separator"?([\t,;])', opening, re.MULTILINE)
    delimiter = file.options.delimiter or (stated[1] if stated else "\t")
    file.guesses["delimiter"], is_special = repr(delimiter), False
    for number, line in enumerate(chain.from_iterable(text.chunks()), 1):
        cells = [cell.strip().strip('"') for cell in line.split(delimiter)]
        if cells[0] in ("***Start_Special***", "***End_Special***"):
            is_special = "Start" in cells[0]
        elif any(cells) and not is_special:
            yield number, cells


@dataclass
class _LvmChannel:
    """One column, and its clock from segment to segment."""

    name: str
    column: int = 0
    x_column: int = 0
    x0: Decimal | None = None
    delta_x: Decimal | None = None
    start_ns: int | None = None
    """The segment's date and time."""
    row: int = 0
    _origin_ns: int | None = None
    """The date and time of the first segment's x = 0."""
    _last_ns: int | None = None
    _first_x_ns: int | None = None
    _offset_ns: int = 0

    def read(self, cells: list[str], file: LogFile) -> Reading | None:
        self.row += 1
        if self.column >= len(cells) or not (text := cells[self.column]):
            return None
        time_ns = self._carried_on(round(self._x(cells) * SECOND))
        if time_ns >= _YEAR_2000_FROM_1904:  # LabVIEW's own timestamps.
            time_ns -= _FROM_1904_TO_1970
        file.timebase.accept(time_ns, time_ns >= FIRST_EPOCH_NS, cells[self.x_column])
        is_missing = text in file.options.missing
        value = math.nan if is_missing else parse_value(text.replace(",", "."))
        return Reading(self.name, time_ns, value)

    def _x(self, cells: list[str]) -> Decimal:
        if text := cells[self.x_column]:
            if (x := exact_number(text)) is None:
                raise InputError(f"the time {text[:40]!r} is not a number")
            return x
        if not self.delta_x:
            raise InputError("it has no time, and the header has no Delta_X above 0")
        return (self.x0 or 0) + (self.row - 1) * self.delta_x

    def _carried_on(self, x_ns: int) -> int:
        """Where x starts afresh, the segment's date places it; or else it follows the last."""
        if self._last_ns is None:
            self._origin_ns = None if self.start_ns is None else self.start_ns - x_ns
        elif x_ns + self._offset_ns <= self._last_ns and self._restarts(x_ns):
            time_ns = self._last_ns + round((self.delta_x or 0) * SECOND)
            if self.start_ns is not None and self._origin_ns is not None:
                by_date_ns = self.start_ns - self._origin_ns
                time_ns = by_date_ns if by_date_ns > self._last_ns else time_ns
            self._offset_ns = time_ns - x_ns
        if self.row == 1:
            self._first_x_ns = x_ns
        self._last_ns = x_ns + self._offset_ns
        return self._last_ns

    def _restarts(self, x_ns: int) -> bool:
        return self.row == 1 or (
            x_ns == self._first_x_ns and x_ns + self._offset_ns < (self._last_ns or 0)
        )


class _Segments:
    """Follows the headers, and gives each column its channel."""

    def __init__(self) -> None:
        self.channels: list[_LvmChannel] = []
        self._known: dict[str, _LvmChannel] = {}
        self._tags: dict[str, list[str]] = {}
        self._in_header = True

    def takes_as_header(self, cells: list[str], place: str) -> bool:
        tag = cells[0]
        if tag == _X_TITLE:
            self._begin(cells, place)
            self._in_header = False
            return True
        self._in_header |= tag in (_MARK, "Channels", "Notes", *_TAGS) or tag.startswith("UUT_")
        if self._in_header and tag in _TAGS:
            self._tags[tag] = cells
        elif (
            self._in_header
            and self.channels
            and exact_number(tag or "".join(cells[1:2])) is not None
        ):
            self._in_header = False  # Rows under the earlier names.
        return self._in_header

    def _begin(self, titles: list[str], place: str) -> None:
        if len(titles) > _MOST_COLUMNS:
            raise InputError(f"{place}: more columns than the limit of {_MOST_COLUMNS:,}")
        self.channels, x_column, seen = [], 0, Counter[str]()
        for at, title in enumerate(titles):
            if title == _X_TITLE:
                x_column = at
            elif title != "Comment" and any(titles[at:]):
                seen[title] += 1
                name = f"{title} {seen[title]}" if seen[title] > 1 else title
                name = name if title else f"column {at + 1}"
                if (dimension := self._tag("X_Dimension", at)).lower() not in ("", "time"):
                    raise InputError(f"{place}: {name!r} runs over {dimension[:40]!r}, not time")
                channel = self._known.setdefault(name, _LvmChannel(name))
                channel.column, channel.x_column, channel.row = at, x_column, 0
                channel.x0, channel.start_ns = exact_number(self._tag("X0", at)), self._start_ns(at)
                channel.delta_x = max(
                    exact_number(self._tag("Delta_X", at)) or Decimal(), Decimal()
                )
                self.channels.append(channel)

    def _tag(self, tag: str, column: int) -> str:
        return "".join(self._tags.get(tag, [])[column : column + 1])

    def _start_ns(self, column: int) -> int | None:
        clock = re.sub(r"(?<=\.\d{9})\d+", "", self._tag("Time", column).replace(",", "."))
        with suppress(InputError):
            return parse_date(f"{self._tag('Date', column)} {clock}", "ymd").local_ns
        return None
