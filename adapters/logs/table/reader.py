"""From a table's rows to readings."""

import logging
import tempfile
from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import groupby
from operator import itemgetter

from streamkoop.adapters.logs.boot_counts import warn_of_assumed_unit
from streamkoop.adapters.logs.files import LogFile
from streamkoop.adapters.logs.options import ReadOptions
from streamkoop.adapters.logs.table.arrival_column import find_arrival
from streamkoop.adapters.logs.table.channels import Channel, find_channels, label_columns
from streamkoop.adapters.logs.table.columns import Columns, with_opening_kept
from streamkoop.adapters.logs.table.counts import CellCounts
from streamkoop.adapters.logs.table.header import (
    TableHeader,
    check_width,
    find_header,
    opening_rows,
    sections,
)
from streamkoop.adapters.logs.table.padding import UnpaddedRows
from streamkoop.adapters.logs.table.row_reader import RowReader
from streamkoop.adapters.logs.table.rows import RowSource, TextRows
from streamkoop.adapters.logs.table.stated_clock import with_stated_clock
from streamkoop.adapters.logs.table.time_columns import (
    NoTimeColumnError,
    find_time_columns,
)
from streamkoop.adapters.logs.table.titles import distinct_titles
from streamkoop.adapters.outputs.csv_tables import ARRIVAL, READING_COLUMNS
from streamkoop.adapters.parsing.field_names import time_rank
from streamkoop.adapters.readings.blocks import Readings
from streamkoop.errors import InputError

logger = logging.getLogger(__name__)

_MOST_HEADERS = 100
_FEWEST_ROWS = 64


def read_table(table: RowSource, file: LogFile, options: ReadOptions) -> Iterator[Readings]:
    """Yield a table's readings in blocks.

    Bad rows and cells go to `skips`. A table that is mostly bad raises `InputError` at its end,
    since the part that could be read would not be a fair picture of it.
    """
    name = file.name
    opening = opening_rows(table, name, options.header_row)
    header = find_header(table, opening, options.header_row)
    has_time = _has_time(header, opening, options)
    if not has_time and (stated := with_stated_clock(table, opening, options, name)):
        table, file.guesses["clock"] = stated
        header = find_header(table, opening_rows(table, name, None), 1)
    table = UnpaddedRows(table)
    place = f"{name}, line {header.line or header.data_line}"
    file.guesses.setdefault("header", f"line {header.line}" if header.line else "none")
    counts = CellCounts(name, file.skips)
    readers: dict[tuple[str, ...], RowReader | None] = {}
    for names, rows in _gathered(sections(table, header)):
        if names not in readers:
            if not any(map(any, rows.cells)):
                continue
            if len(readers) == _MOST_HEADERS:
                raise InputError(f"{name} has more than {_MOST_HEADERS} different headers")
            check_width(sum(map(bool, names)), place)

            def data(names: tuple[str, ...] = names) -> Iterator[TextRows]:
                parts = _gathered(sections(table, header))
                return (rows for above, rows in parts if above == names)

            titles = header.titles if names == header.names else distinct_titles(names)
            columns = Columns(names, titles, header.units, with_opening_kept(data, len(names)))
            if channels := _find_channels(columns, options):
                readers[names] = None
                yield from _read_channels(columns, channels, file, options, counts, place)
            else:
                readers[names] = new = RowReader(columns, (), file, options, counts, place)
                _report(new, file)
        if reader := readers[names]:
            yield reader.read(rows)
    table.report(name)
    counts.check()


def _has_time(header: TableHeader, opening: TextRows, options: ReadOptions) -> bool:
    """Whether the opening rows have a time column, and something in it."""
    rows = opening.part(sum(line < header.data_line for line in opening.lines)).part(0, 20)
    if options.time_columns or not rows.cells:
        return True
    try:
        found = find_time_columns(header.names, header.units, rows, "", options, None)
    except InputError as error:
        return not isinstance(error, NoTimeColumnError)
    is_temperature = header.names[found[0]] == "T"
    return len(header.names) > 1 and not is_temperature and bool(rows.filled(found[0]))


def _gathered(
    parts: Iterator[tuple[tuple[str, ...], TextRows]],
) -> Iterator[tuple[tuple[str, ...], TextRows]]:
    """Join small blocks: a very wide table has few rows in each, and each column costs time."""
    for names, blocks in groupby(parts, key=itemgetter(0)):
        lines: list[int] = []
        cells: list[list[str]] = []
        for _, rows in blocks:
            if not cells and len(rows.cells) >= _FEWEST_ROWS:
                yield names, rows
                continue
            lines += rows.lines
            cells += rows.cells
            if len(cells) >= _FEWEST_ROWS:
                yield names, TextRows(lines, cells)
                lines, cells = [], []
        if cells:
            yield names, TextRows(lines, cells)


def _find_channels(columns: Columns, options: ReadOptions) -> list[Channel]:
    is_told = options.time_columns or options.value_column or options.layout == "long"
    return [] if is_told or find_arrival(columns.names, options) else find_channels(columns)


def _read_channels(
    columns: Columns,
    channels: list[Channel],
    file: LogFile,
    options: ReadOptions,
    counts: CellCounts,
    place: str,
) -> Iterator[Readings]:
    """Read all the rows under a header that has several times, a channel after the other."""
    times = ", ".join(columns.titles[time[-1]] for time, _ in channels[:6])
    file.guesses.setdefault("time column", f"one for each of {len(channels)} channels: {times}")
    logger.info("%s: %d channels have a time column each", file.name, len(channels))
    with tempfile.TemporaryFile() as scratch:
        parts = columns.parts([(*time, *others) for time, others in channels], scratch)
        for part, (time, _) in zip(parts, channels, strict=True):
            data = UnpaddedRows(part.data, label_columns(part, len(time)))
            part = replace(part, data=data)
            place_of_channel = f"{file.name}, {part.titles[-1]}"
            if not any(any(row[len(time) :]) for rows in data() for row in rows.cells):
                data.report(place_of_channel)
                continue
            if part.names[1:] == ("",) and time_rank(part.names[0]) is None:
                part = replace(part, titles=part.titles[::-1])  # The name heads the pair.
            reader = RowReader(part, tuple(range(len(time))), file, options, counts, place)
            options = replace(options, date_order=options.date_order or reader.time_format.order)
            _report(reader, file)
            yield from map(reader.read, data())
            data.report(place_of_channel)


def _report(reader: RowReader, file: LogFile) -> None:
    """Note the guesses for `inspect`, and warn of the columns that are left out."""
    names, layout, time = reader.columns.names, reader.layout, reader.time_format

    def titles(columns: Iterable[int]) -> str:
        return " + ".join(names[at] or f"column {at + 1}" for at in columns)

    zone = str(time.zone or "UTC")
    if reader.zone_column is not None:
        zone = f"that in {names[reader.zone_column]}"
    if reader.arrivals:
        file.traits.has_arrivals = True
        file.guesses["arrival column"] = names[reader.arrivals.position]
    guesses = {
        "layout": f"long, values in {titles(layout.values)}" if layout.is_long else "wide",
        "named by": titles(layout.naming),
        "time column": titles(reader.time_columns),
        "time spelling": ", ".join(
            filter(None, [time.pattern or time.kind, time.unit, time.order])
        ),
        "zone": f"{zone}, unless a time has its own" * (time.kind == "date"),
        "quality": titles(column.position for column in reader.quality),
        "decimal mark": " and ".join(map(repr, sorted(set(layout.decimals.values())))),
        "ignored": ", ".join(f"{titles([at])} ({why})" for at, why in layout.ignored.items()),
    }
    for what, guess in guesses.items():
        if guess:
            file.guesses.setdefault(what, guess)
    is_own_log = names[:4] == (*READING_COLUMNS, ARRIVAL)  # Those are written in seconds.
    if time.kind == "number" and time.unit is None and not is_own_log:
        warn_of_assumed_unit(reader.columns.sample.filled(reader.time_columns[0])[:200], file)
    for at, why in layout.ignored.items():
        if why != "row counter":
            logger.warning("%s: ignoring the column %r (%s)", file.name, names[at], why)
