"""From the rows under one header to readings."""

import math
from collections.abc import Iterator
from contextlib import suppress
from functools import cached_property, lru_cache
from itertools import compress

import numpy as np
from numpy.typing import NDArray

from streamkoop.adapters.logs.files import LogFile
from streamkoop.adapters.logs.options import ReadOptions
from streamkoop.adapters.logs.table.arrival_column import ArrivalColumn, find_arrival
from streamkoop.adapters.logs.table.columns import Columns
from streamkoop.adapters.logs.table.counts import CellCounts
from streamkoop.adapters.logs.table.layouts import find_layout
from streamkoop.adapters.logs.table.quality import find_quality
from streamkoop.adapters.logs.table.restarts import Restarts, TimedRows
from streamkoop.adapters.logs.table.rows import TextRows, is_comment
from streamkoop.adapters.logs.table.time_columns import (
    find_milliseconds,
    find_time,
    thousands_mark,
    time_texts,
)
from streamkoop.adapters.logs.table.units import SensorUnits
from streamkoop.adapters.logs.table.zone_column import find_zone_column, row_zones
from streamkoop.adapters.parsing.field_names import sensor_name
from streamkoop.adapters.parsing.numbers import is_quantity, parse_value
from streamkoop.adapters.parsing.times import TimeParser
from streamkoop.adapters.readings.blocks import Readings
from streamkoop.adapters.readings.selection import Selection
from streamkoop.errors import InputError


class RowReader:
    """Converts the rows of columns that share a time, a column at a time."""

    def __init__(
        self,
        columns: Columns,
        time_columns: tuple[int, ...],
        file: LogFile,
        options: ReadOptions,
        counts: CellCounts,
        place: str,
    ) -> None:
        """Find what the columns mean; the time's too, unless `time_columns` has them."""
        names, units, data = columns.names, columns.units, columns.data
        arrival = find_arrival(names, options)
        time_columns, format = find_time(names, units, data, options, place, arrival, time_columns)
        others = [at for at in range(len(names)) if at not in (*time_columns, arrival)]
        self.zone_column = self._milliseconds = None
        if format.kind in ("date", "pattern") or format.unit == "excel":
            self.zone_column = find_zone_column(columns, others)
            self._milliseconds = find_milliseconds(columns, time_columns, others)
        self.quality = find_quality(columns, others, options)
        taken = {
            self.zone_column,
            self._milliseconds,
            *(column.position for column in self.quality),
        }
        others = [at for at in others if at not in taken]
        self.layout = layout = find_layout(columns, time_columns, others, options, place)
        self.columns, self.time_columns, self.time_format = columns, time_columns, format
        self._thousands_mark = ""
        if format.kind == "number":
            self._thousands_mark = thousands_mark(
                columns, time_columns[0], layout.values, options, place
            )
        self.arrivals = None
        if arrival is not None:
            self.arrivals = ArrivalColumn(
                arrival, names, units, data, format, file.timebase, options, place
            )
        self._file, self._options, self._counts = file, options, counts
        self._width = len(names)
        self._times = TimeParser(file.timebase, format)
        self._restarts = Restarts(self._timed_rows, file.name)
        self._selection = Selection(options.sensors, options.exclude)
        self._missing = {str(mark).strip() for mark in options.missing}
        # A wide row may leave out its last, empty cells.
        needed = [*time_columns, *layout.naming, *(layout.values if layout.is_long else [1])]
        self._fewest = max(needed) + 1

    def read(self, rows: TextRows) -> Readings:
        faults: list[tuple[int, str, str | None]] = []
        rows = self._whole(rows, faults)
        readings = self._readings(rows, faults) if rows.cells else Readings.of([])
        for fault in sorted(faults, key=lambda fault: fault[0]):
            self._counts.skip(*fault)
        return readings

    def _whole(self, rows: TextRows, faults: list[tuple[int, str, str | None]]) -> TextRows:
        """The rows whose cells fit the header."""
        if set(map(len, rows.cells)) == {self._width}:
            return rows
        fits = []
        for line, row in zip(*rows, strict=True):
            fits.append(len(row) >= self._fewest and not "".join(row[self._width :]).strip())
            if not fits[-1] and not self._is_filler(row):
                faults.append((line, f"expected {self._width} cells, found {len(row)}", None))
        return TextRows(list(compress(rows.lines, fits)), list(compress(rows.cells, fits)))

    def _is_filler(self, row: list[str]) -> bool:
        return not "".join(row).strip(" \t\0\x1a") or is_comment(row) or row == self.columns.units

    def _readings(self, rows: TextRows, faults: list[tuple[int, str, str | None]]) -> Readings:
        layout = self.layout
        series = self._series(rows)
        zones = []
        if self.zone_column is not None:
            zones = row_zones(rows, self.zone_column, self._options, self._file.name)
        texts = self._time_texts(rows)
        times, bad_times = self._times.parse_column(texts, series, zones)
        if self._milliseconds is not None:
            cells = map(str.strip, rows.column(self._milliseconds))
            times += np.array(
                [int(c) * 10**6 if c.isdecimal() and len(c) < 4 else 0 for c in cells]
            )
        arrivals = None
        if self.arrivals:
            arrivals, bad_arrivals = self.arrivals.read(rows, times, series)
            bad_times = bad_arrivals | bad_times
        is_good = np.ones(len(times), dtype=bool)
        for at, reason in bad_times.items():
            is_good[at] = False
            if not self._is_filler(rows.cells[at]):
                faults.append((rows.lines[at], reason, None))
        if not self._file.timebase.dated and not self.arrivals:
            times = self._restarts.continued(rows.lines, times, is_good)
        marks = self._bad_marks(rows)

        distinct = {name: code for code, name in enumerate(dict.fromkeys(series))}
        codes = np.fromiter(map(distinct.__getitem__, series), np.intp, len(series))
        shape = len(times), len(layout.values)
        sensors, values, kept = np.empty(shape, object), np.empty(shape), np.empty(shape, bool)
        for out, (column, title) in enumerate(layout.values.items()):
            names = ["/".join(filter(None, (name, title))) for name in distinct]
            sensors[:, out] = np.array(names, dtype=object)[codes]
            texts = rows.column(column)
            values[:, out], bad_values = self._values(texts, layout.decimals[column])
            for at in [at for at in bad_values if is_quantity(texts[at])]:
                try:
                    decimal = layout.decimals[column]
                    values[at, out] = self._units.value(sensors[at, out], texts[at], decimal)
                    del bad_values[at]
                except InputError as error:
                    bad_values[at] = str(error)
            keep = is_good & np.array([name in self._selection for name in names])[codes]
            self._counts.left_out += int(is_good.sum() - keep.sum())
            if not layout.is_long:
                for at in np.flatnonzero(np.isnan(values[:, out])).tolist():
                    if not texts[at].strip():
                        keep[at] = False
            elif "" in distinct and layout.naming:
                nameless = np.flatnonzero(codes == distinct[""]).tolist()
                bad_values |= dict.fromkeys(nameless, "a value has no sensor name")
            for at, mark in (marks.get(None, {}) | marks.get(column, {})).items():
                if keep[at]:
                    keep[at] = False
                    self._counts.marked_bad(rows.lines[at], sensors[at, out], mark)
            for at, reason in bad_values.items():
                if keep[at]:
                    keep[at], sensor = False, sensors[at, out] or None
                    faults.append(
                        (rows.lines[at], f"{sensor}: {reason}" if sensor else reason, sensor)
                    )
            kept[:, out] = keep
            with_numbers = np.flatnonzero(np.bincount(codes[keep & ~np.isnan(values[:, out])]))
            self._counts.with_numbers.update(names[code] for code in with_numbers)
        self._counts.read += int(kept.sum())
        kept_rows = np.nonzero(kept)[0]
        arrivals = None if arrivals is None else arrivals[kept_rows]
        return Readings(sensors[kept], times[kept_rows], values[kept], arrivals)

    def _bad_marks(self, rows: TextRows) -> dict[int | None, dict[int, str]]:
        """By the column that they judge and then by row, the marks that say "bad"."""
        marks: dict[int | None, dict[int, str]] = {}
        for position, target, is_bad in self.quality:
            cells, name = rows.column(position), self.columns.names[position]
            bad = {cell: f"{name} is {cell[:40]!r}" for cell in set(cells) if is_bad(cell)}
            found = {at: bad[cell] for at, cell in enumerate(cells) if cell in bad}
            marks.setdefault(target, {}).update(found)
        return marks

    @cached_property
    def _units(self) -> SensorUnits:
        """It takes a pass through the file, which only a value with a unit calls for."""
        units = SensorUnits(
            ("/".join(filter(None, (name, title))), cell)
            for rows in self.columns.data()
            for column, title in self.layout.values.items()
            for name, cell in zip(self._series(rows), rows.column(column), strict=True)
        )
        if described := units.described():
            self._file.guesses.setdefault("units", described)
        return units

    def _timed_rows(self) -> Iterator[TimedRows]:
        parser = TimeParser(self._file.timebase, self.time_format)
        for block in self.columns.data():
            if (rows := self._whole(block, [])).cells:
                series = self._series(rows)
                times, bad = parser.parse_column(self._time_texts(rows), series)
                good = [at not in bad for at in range(len(times))]
                values = zip(*map(rows.column, self.layout.values), strict=True)
                lines, cells = list(compress(rows.lines, good)), list(compress(values, good))
                yield TimedRows(lines, times[good], list(compress(series, good)), cells)

    def _time_texts(self, rows: TextRows) -> list[str]:
        texts, mark = time_texts(rows, self.time_columns), self._thousands_mark
        return [text.replace(mark, "") for text in texts] if mark else texts

    def _series(self, rows: TextRows) -> list[str]:
        """The part of its sensors' names that each row gives."""
        columns = [rows.column(at) for at in self.layout.naming]
        if not columns:
            return ["value" if self.layout.is_long else ""] * len(rows.cells)
        if len(columns) == 1:
            names = {cell: sensor_name(cell) for cell in set(columns[0])}
            if all(cell == name for cell, name in names.items()):
                return columns[0]
            return list(map(names.__getitem__, columns[0]))
        return list(map(_joined_name, zip(*columns, strict=True)))

    def _values(self, texts: list[str], decimal: str) -> tuple[NDArray[np.float64], dict[int, str]]:
        """The values, and by position what is wrong with those that could not be read."""
        joined = "".join(texts)
        if "_" not in joined and (decimal == "." or "." not in joined):
            plain = [text.replace(",", ".") for text in texts] if decimal == "," else texts
            with suppress(ValueError):
                cells = plain if all(plain) else [text or "nan" for text in plain]
                return np.fromiter(map(float, cells), np.float64, len(texts)), {}
        known, reasons = {}, {}
        for text in set(texts):
            try:
                known[text] = parse_value(text, decimal)
            except InputError as error:
                known[text] = math.nan
                if text.strip() not in self._missing:
                    reasons[text] = str(error)
        faults = {at: reasons[text] for at, text in enumerate(texts) if text in reasons}
        return np.array([known[text] for text in texts]), faults


@lru_cache(maxsize=4096)
def _joined_name(cells: tuple[str, ...]) -> str:
    return "/".join(filter(None, map(sensor_name, cells)))
