"""The one parser of timestamps: from a log's or a payload's text to whole nanoseconds."""

import re
import reprlib
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta, tzinfo
from decimal import Decimal
from itertools import repeat
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from streamkoop.adapters.parsing.dates import (
    DAY,
    SECOND,
    UNIX_EPOCH,
    LocalTime,
    parse_clock,
    parse_date,
)
from streamkoop.adapters.parsing.field_names import UNITS_NS
from streamkoop.errors import InputError

if TYPE_CHECKING:
    from streamkoop.adapters.parsing.timebase import TimeBase

LATEST_NS = 2**63 - 1
# From 2²⁸ seconds (8.5 years, or 1978) on, a number is an epoch, as in SenML. The ranges of
# epochs in s, ms, µs and ns then do not overlap, so the size tells the unit.
FIRST_EPOCH_NS = 2**28 * SECOND
NUMBER = re.compile(r"[+-]?(\d{1,40}(\.\d*)?|\.\d+)([eE][+-]?\d{1,3})?")
_PLAIN_SECONDS = re.compile(r"([0-8]?\d{1,9})(?:\.(\d{1,9}))?")
_SPREADSHEET_1970 = 25_569
_EXACT_IN_A_FLOAT = 2**50
_ISO_SHAPE = re.compile(r"0000-00-00[T ]00:00:00(?:\.0{1,9})?(Z|[+-]00:00)?")
_TO_ZEROS = str.maketrans("123456789", "0" * 9)


@dataclass(frozen=True)
class TimeFormat:
    """What is known about how a source writes its times."""

    kind: str | None = None
    """`number`, `date`, `clock` (without a date) or `pattern`. None takes numbers and dates."""
    unit: str | None = None
    order: str | None = None
    zone: tzinfo | None = None
    pattern: str | None = None


class TimeParser:
    """Reads one source's times, in the source's order."""

    def __init__(self, timebase: "TimeBase", format: TimeFormat | None = None) -> None:
        self._format = format = format or TimeFormat()
        self._timebase = timebase
        self._zone = format.zone or timebase.zone
        self._latest: dict[str, tuple[int, int]] = {}  # By series: its time, and the step to it.
        self._last_date_ns = 0

    def parse(
        self,
        text: str,
        *,
        unit: str | None = None,
        series: str = "",
        near_ns: int | None = None,
        zone: tzinfo | None = None,
    ) -> int:
        """Read one time. `unit` is the one in its field's name, and yields to the format's.

        Autumn repeats an hour of local time. Of the two instants, the one nearer to `near_ns` is
        taken, where 0 means the last date read; without it, the one that carries the `series` on.
        """
        format = self._format
        if not (unit or format.kind) and (seconds := _PLAIN_SECONDS.fullmatch(text)):
            # The bulk of live messages: exact, and quicker than a Decimal.
            self._timebase.saw_bare_number = True
            time_ns = int(seconds[1] + (seconds[2] or "").ljust(9, "0"))
            return self._timebase.accept(time_ns, time_ns >= FIRST_EPOCH_NS, text)
        text, accept = text.strip(), self._timebase.accept
        number = text.replace(",", ".") if format.kind == "number" else text
        unit = format.unit or unit
        if format.pattern:
            local = _by_pattern(text, format.pattern)
        elif format.kind == "clock":
            return accept(self._on_the_clock(text, series), False, text)
        elif format.kind == "date" or not NUMBER.fullmatch(number):
            local = parse_date(text, format.order)
        elif unit == "excel":
            # A spreadsheet keeps whole milliseconds; further digits are rounding.
            milliseconds = round((Decimal(number) - _SPREADSHEET_1970) * DAY / 10**6)
            local = LocalTime(milliseconds * 10**6, None)
        else:
            self._timebase.saw_bare_number |= unit is None
            time_ns = _nanoseconds(number, UNITS_NS.get(unit or ""))
            return accept(time_ns, time_ns >= FIRST_EPOCH_NS, text)
        if abs(local.local_ns) > LATEST_NS:
            raise InputError(f"time {text[:40]!r} is outside the years 1678 to 2261")
        self._timebase.saw_local_time |= local.zone is None
        instants = local.instants(zone or self._zone)
        if near_ns is None:
            return accept(self._follow(instants, series), True, text)
        near_ns = near_ns or self._last_date_ns
        self._last_date_ns = accept(min(instants, key=lambda time: abs(time - near_ns)), True, text)
        return self._last_date_ns

    def parse_column(
        self, texts: list[str], series: Sequence[str], zones: Sequence[tzinfo | None] = ()
    ) -> tuple[NDArray[np.int64], dict[int, str]]:
        """The times, and by position what is wrong with those that could not be read."""
        if not zones:
            with suppress(ValueError, OverflowError):
                return self._all_at_once(texts), {}
        times, faults = [], {}
        for at, text in enumerate(texts):
            try:
                times.append(self.parse(text, series=series[at], zone=zones[at] if zones else None))
            except InputError as error:
                times.append(0)
                faults[at] = str(error)
        return np.array(times, dtype=np.int64), faults

    def _all_at_once(self, texts: list[str]) -> NDArray[np.int64]:
        """The quick way for plain numbers and ISO 8601. Raises `ValueError` at anything else."""
        if self._format.kind == "date":
            times, dated = self._iso_dates(texts), True
        elif self._format.kind == "number" and self._format.unit != "excel":
            times = self._numbers(texts)
            dated = bool(times.max() >= FIRST_EPOCH_NS)
            if dated and times.min() < FIRST_EPOCH_NS:
                raise ValueError("seconds among epochs")
        else:
            raise ValueError("no quick way")
        self._timebase.accept(int(times[0]), dated, texts[0])
        return times

    def _numbers(self, texts: list[str]) -> NDArray[np.int64]:
        unit = UNITS_NS.get(self._format.unit or "") or epoch_unit(float(texts[0]))
        if unit is None or "_" in "".join(texts):
            raise ValueError("not plain numbers")
        if abs(float(texts[-1])) * unit < _EXACT_IN_A_FLOAT:
            scaled = np.fromiter(map(float, texts), np.float64, len(texts)).clip(-1e99, 1e99) * unit
            if (np.abs(scaled) < _EXACT_IN_A_FLOAT).all():
                return np.asarray(np.rint(scaled), dtype=np.int64)
        return _exact_decimals(texts, unit)

    def _iso_dates(self, texts: list[str]) -> NDArray[np.int64]:
        shapes = set("|".join(texts).translate(_TO_ZEROS).split("|"))
        suffixes = {match[1] or "" if (match := _ISO_SHAPE.fullmatch(s)) else None for s in shapes}
        if len(suffixes) > 1 or (suffix := suffixes.pop()) is None:
            raise ValueError("not ISO 8601 throughout")
        if len(suffix) > 1 and len({text[-len(suffix) :] for text in texts}) > 1:
            raise ValueError("the offset changes")
        offset = (parse_date(texts[0]).zone or self._zone).utcoffset(None)
        if offset is None or min(texts) < "1700" or max(texts) > "2260":
            raise ValueError("the offset may change, or the year may overflow")
        local = [text[: -len(suffix)] for text in texts] if suffix else texts
        times = np.array(local, dtype="datetime64[ns]").astype(np.int64)
        return times - int(offset.total_seconds()) * SECOND

    def _follow(self, instants: list[int], series: str) -> int:
        """Of an hour that comes twice, take the one that carries on from the series' last rows."""
        time_ns = instants[0]
        latest, step = self._latest.get(series, (time_ns, 0))
        if len(instants) > 1:
            onward = [instant for instant in instants if (instant - latest) * (step or 1) >= 0]
            time_ns = min(onward or instants, key=lambda instant: abs(instant - latest - step))
        self._latest[series] = time_ns, time_ns - latest or step
        return time_ns

    def _on_the_clock(self, text: str, series: str) -> int:
        """Seconds from the first midnight. A clock that leaps by over 12 hours has passed one."""
        time_ns = parse_clock(text)
        if time_ns is None:
            raise InputError(f"time {text[:40]!r} is not a time of day such as 08:00:05")
        if time_ns < DAY and series in self._latest:
            time_ns += round((self._latest[series][0] - time_ns) / DAY) * DAY
        self._latest[series] = time_ns, 0
        return time_ns


def exact_number(text: str) -> Decimal | None:
    """A number whose digits are not grouped, so that a comma can only be its decimal mark."""
    plain = text.strip().replace(",", ".")
    return Decimal(plain) if NUMBER.fullmatch(plain) else None


def epoch_unit(number: Decimal | float) -> int | None:
    """The nanoseconds in one unit of a time of this size, if it is a likely time at all."""
    if -FIRST_EPOCH_NS < number * SECOND < FIRST_EPOCH_NS:
        return SECOND
    units = (SECOND, 1_000_000, 1_000, 1)
    return next((unit for unit in units if FIRST_EPOCH_NS <= number * unit <= LATEST_NS), None)


def _nanoseconds(number: str, unit_ns: int | None) -> int:
    """A number of units. Where none is given, its size tells the unit."""
    exact = Decimal(number)  # A float would blur an epoch's last digits.
    if (unit_ns := unit_ns or epoch_unit(exact)) is None:
        raise InputError(
            f"time {reprlib.repr(number)} is neither plain seconds nor a likely epoch; "
            "give --time-unit"
        )
    return round(exact * unit_ns)


def _exact_decimals(texts: list[str], unit_ns: int) -> NDArray[np.int64]:
    """Scale each number's digits as an integer, since a float would blur an epoch's last ones."""
    joined = " ".join(texts)
    digits = joined.replace(".", "").split()
    points = np.fromiter(map(str.find, texts, repeat(".")), np.int64, len(texts))
    is_plain = len(digits) == len(texts) == joined.count(" ") + 1 and "".join(digits).isdecimal()
    if not is_plain or joined.count(".") != (points >= 0).sum():
        raise ValueError("not plain decimals")
    places = np.where(points < 0, 0, np.fromiter(map(len, texts), np.int64) - points - 1)
    scales, remainders = np.divmod(unit_ns, 10 ** places.clip(max=18))
    numbers = np.fromiter(map(int, digits), np.int64, len(texts))
    if remainders.any() or (numbers > LATEST_NS // scales).any():
        raise ValueError("too fine or too large")
    return np.asarray(numbers * scales, dtype=np.int64)


def _by_pattern(text: str, pattern: str) -> LocalTime:
    try:
        moment = datetime.strptime(text, pattern)
    except (ValueError, re.error):
        raise InputError(f"time {text[:40]!r} does not fit --time-format {pattern!r}") from None
    since_1970 = moment.replace(tzinfo=UTC) - UNIX_EPOCH
    return LocalTime(since_1970 // timedelta(microseconds=1) * 1000, moment.tzinfo)
