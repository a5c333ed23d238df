"""Finding a table's time columns, and how they are spelled."""

import logging
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import pairwise

from streamkoop.adapters.logs.boot_counts import refuse_counts_since_boot
from streamkoop.adapters.logs.options import ReadOptions
from streamkoop.adapters.logs.table.columns import Columns
from streamkoop.adapters.logs.table.rows import Row, TextRows, first_rows
from streamkoop.adapters.outputs.csv_tables import READING_COLUMNS
from streamkoop.adapters.parsing import field_names
from streamkoop.adapters.parsing.date_order import (
    needs_order,
    possible_orders,
    settle_order,
    stated_order,
)
from streamkoop.adapters.parsing.dates import date_part, has_clock, parse_clock
from streamkoop.adapters.parsing.field_names import key, mentions_time, time_rank, unit_in, zone_in
from streamkoop.adapters.parsing.numbers import decimal_marks, depends_on_mark
from streamkoop.adapters.parsing.times import NUMBER, TimeFormat, epoch_unit
from streamkoop.errors import InputError

logger = logging.getLogger(__name__)

# A spreadsheet counts days, and gives these numbers to the years 1990 to 2049.
_SPREADSHEET_DAYS = (32_874, 54_789)
_DIGITS_OF_A_DATE = re.compile(r"(19|20)\d\d(0[1-9]|1[0-2])([0-2]\d|3[01])(([0-5]\d){2,3})?")


class NoTimeColumnError(InputError):
    """No column looks like a time."""


def time_texts(rows: TextRows, columns: Sequence[int]) -> list[str]:
    """Each row's time as one text: from one column, a date and a clock, or year, month, day…"""
    if len(columns) == 1:
        return rows.column(columns[0])
    parts = zip(*(map(str.strip, rows.column(at)) for at in columns), strict=True)
    if len(columns) == 2:
        # A spreadsheet adds midnight to a date.
        return [f"{(date_part(day) or day) if ':' in day else day} {clock}" for day, clock in parts]
    return ["{}-{}-{} {}:{}:{}".format(*part, 0, 0, 0) for part in parts]


def column_position(column: str, names: Sequence[str], place: str) -> int:
    """The position of a column that an option gives by name, or by number from 1."""
    for spelled in (names, [name.lower() for name in names]):
        for wanted in (column, column.lower()):
            if wanted in spelled:
                return spelled.index(wanted)
    if column.isdecimal() and 1 <= int(column) <= len(names):
        return int(column) - 1
    raise InputError(f"{place}: no column is named {column!r}; found {', '.join(names)[:200]}")


def find_time(
    names: Sequence[str],
    units: Row,
    data: Callable[[], Iterator[TextRows]],
    options: ReadOptions,
    place: str,
    arrival: int | None = None,
    known: tuple[int, ...] = (),
) -> tuple[tuple[int, ...], TimeFormat]:
    """The time's columns and format, from the first rows; the order of day and month, from all."""
    sample = first_rows(data(), 200)
    given = tuple(column_position(str(column), names, place) for column in options.time_columns)
    columns = known or given or find_time_columns(names, units, sample, place, options, arrival)
    if arrival in columns:
        raise InputError(f"{place}: one column cannot be both the time and the arrival")
    title = " ".join(f"{names[at]} {''.join(units[at : at + 1])}" for at in columns)
    zone = options.zone() or zone_in(title)
    if options.time_format:
        return columns, TimeFormat("pattern", zone=zone, pattern=options.time_format)
    texts = [text.strip() for text in time_texts(sample, columns) if text.strip()]
    kind = "number" if options.time_unit else kind_of_cells(texts)
    if kind == "clock":
        return columns, TimeFormat(kind)
    if kind in ("number", "epoch"):
        unit = options.time_unit or unit_in(title)
        if unit is None and _may_count_days(texts):
            unit = _days_or_seconds(title, tuple(names), texts[0], place)
        # What `convert` writes must read back.
        if unit is None and tuple(names[:3]) != READING_COLUMNS:
            refuse_counts_since_boot(texts, place)
        return columns, TimeFormat("number", unit=unit, zone=zone)
    order = options.date_order or stated_order(title)
    if order is None and any(map(needs_order, texts)):
        everything = (text for rows in data() for text in time_texts(rows, columns))
        order = settle_order(everything, place)
    return columns, TimeFormat("date", order=order, zone=zone)


def find_time_columns(
    names: Sequence[str],
    units: Row,
    sample: TextRows,
    place: str,
    options: ReadOptions,
    arrival: int | None,
) -> tuple[int, ...]:
    kinds = [
        "text" if at == arrival else kind_of_cells(sample.filled(at)[:60])
        for at in range(len(names))
    ]
    ranks = {at: rank for at, name in enumerate(names) if (rank := time_rank(name)) is not None}
    named = sorted(ranks.keys() - {arrival}, key=lambda at: (ranks[at], at))
    if named and options.time_format:
        return (named[0],)

    def having(*wanted: str, among: Iterable[int] = (*named, *range(len(names)))) -> list[int]:
        return [at for at in among if kinds[at] in wanted]

    if found := having("moment", "epoch", among=named):
        is_midnight = all("00:00:00" in text for text in sample.filled(found[0]))
        if not (is_midnight and having("clock")):
            return (found[0],)
    if (days := having("day", "moment")) and (clocks := having("clock")):
        return days[0], clocks[0]
    keys = [key(name) for name in names]
    calendar: list[int] = []
    for spellings in field_names.CALENDAR:
        found = [at for at, name in enumerate(keys) if name in spellings and at not in calendar]
        if not found:
            break
        calendar.append(found[0])
    numbers = having("number", among=[at for at in named if keys[at] not in ("t", "ts")])
    if having("day", among=named) and numbers and not having("moment"):
        raise InputError(f"{place}: both a date and a number may be the time; give --time-column")
    if len(calendar) >= 3 and not having("moment"):
        return tuple(calendar)
    found = numbers or having("moment") or having("day", "clock") or named
    if found := found or having("epoch", among=range(min(2, len(names)))):
        return (found[0],)
    if kinds[0] == "number" and units and unit_in(units[0]) and "/" not in units[0]:
        return (0,)
    if not names[0] and kinds[0] == "number" and not all(map(str.isdigit, sample.filled(0))):
        return (0,)  # A data frame's index of seconds.
    if kinds[0] == "number" and key(names[0]) in field_names.UNITS_NS and len(key(names[0])) > 2:
        return (0,)
    for at in having("number", "epoch", among=range(len(names))):
        is_named = mentions_time(names[at]) and not re.fullmatch(r"t\d+", names[at])
        if is_named and at != arrival and _rises(sample.filled(at)):
            return (at,)
    raise NoTimeColumnError(
        f"{place}: expected a header with a time column, such as 'time,sensor,value'; "
        f"found {','.join(names)[:60]!r}; give --time-column, --header-row or --delimiter"
    )


def kind_of_cells(texts: list[str]) -> str:
    """What most of these cells are."""
    if texts and all(map(_DIGITS_OF_A_DATE.fullmatch, texts)):
        return "day" if len(texts[0]) == 8 else "moment"
    # 18.10.05 may be a clock or a date, but no date has a zero for its month or day.
    if any(re.fullmatch(r"\d\d?\.\d\d\.\d\d", t) and not possible_orders(t) for t in texts):
        return "clock"
    kinds = [kind for text in texts if (kind := _kind_of(text))]
    return max(sorted(set(kinds)), key=kinds.count) if len(kinds) > len(texts) / 4 else "text"


def _kind_of(text: str) -> str | None:
    if NUMBER.fullmatch(number := text.replace(",", ".")):
        return "epoch" if float(number) >= 2**28 and epoch_unit(float(number)) else "number"
    if (day := date_part(text)) and (has_clock(text) or possible_orders(day)):
        return "moment" if has_clock(text) else "day"
    return None if parse_clock(text) is None else "clock"


def numbers_in(texts: list[str]) -> list[float]:
    return [float(n) for text in texts if NUMBER.fullmatch(n := text.replace(",", "."))]


def thousands_mark(
    columns: Columns, time: int, values: Iterable[int], options: ReadOptions, place: str
) -> str:
    """The mark that groups the digits of times such as 1,203, by `--decimal`; or else none."""
    marked = [cell for cell in columns.sample.filled(time) if not cell.lstrip("+-").isdecimal()]
    if not marked or not all(map(depends_on_mark, marked)):
        return ""
    mark, other = ",." if "," in marked[0] else ".,"
    if options.decimal:
        return mark if options.decimal == other else ""
    shown = {decimal_marks(cell) for at in values for cell in columns.sample.filled(at)[:20]}
    if other in shown and mark not in shown:
        logger.warning(
            "%s: read the %r in the time %s as a decimal mark, though the values have %r; "
            "if it groups thousands, give --decimal %r",
            *(place, mark, marked[0], other, other),
        )
    return ""


def find_milliseconds(columns: Columns, time: Sequence[int], others: Sequence[int]) -> int | None:
    """The column that adds the milliseconds to times in whole seconds."""
    for at in others:
        if key(columns.names[at]) in field_names.MILLISECONDS and at == max(time) + 1:
            cells, times = columns.sample.filled(at), time_texts(columns.sample, time)
            is_whole = not any(re.search(r":\d\d[.,]\d*[1-9]", text) for text in times)
            if cells and is_whole and all(cell.isdecimal() and len(cell) < 4 for cell in cells):
                return at
    return None


def _may_count_days(texts: list[str]) -> bool:
    numbers = numbers_in(texts)
    low, high = _SPREADSHEET_DAYS
    return bool(numbers) and low <= min(numbers) and max(numbers) < high


def _rises(texts: list[str]) -> bool:
    numbers = numbers_in(texts)
    return sum(b > a for a, b in pairwise(numbers)) > 0.9 * (len(numbers) - 1) > 0


def _days_or_seconds(title: str, names: tuple[str, ...], first: str, place: str) -> str:
    if "dat" in title.lower():
        return "excel"
    doubt = f"{place}: the time {first} may be seconds or a spreadsheet's count of days"
    # What `convert` writes must read back, and it never goes below a nanosecond.
    if names[:3] == READING_COLUMNS and len(first.partition(".")[2]) <= 9:
        logger.warning("%s; reading seconds (see --time-unit)", doubt)
        return "s"
    raise InputError(f"{doubt}; give --time-unit s or --time-unit excel")
