"""Tables without a time column, whose header states a start and an increment or a rate."""

import math
import re
from collections.abc import Callable, Iterator
from contextlib import suppress
from decimal import Decimal
from itertools import count, pairwise

import numpy as np

from streamkoop.adapters.logs.options import ReadOptions
from streamkoop.adapters.logs.table.rows import Row, RowSource, TextRows, is_comment
from streamkoop.adapters.parsing.dates import SECOND, date_part, parse_clock, parse_date
from streamkoop.adapters.parsing.field_names import COUNTERS, UNITS_NS, key, time_rank
from streamkoop.adapters.parsing.numbers import is_missing, split_unit
from streamkoop.adapters.parsing.times import exact_number
from streamkoop.errors import InputError

_INCREMENT = re.compile(
    r"[xt]?inc(rement)?|d[tx]|delta[tx]|time(step|increment|interval)|[hx]resolution"
    r"|(sampl(e|ing)|scan|log(ging)?)(interval|period)|interval"
)
_RATE = re.compile(r"(sampl(e|ing)|scan|data)(rate|freq(uency)?)|rate|fs")
_START = re.compile(r"[xt]?start(time)?|[tx]0|x(zero|origin)|hoffset|startdatetime")
_HERTZ = re.compile(r"([kMG]?)(?i:hz|sa?/s|sps|samples/s)|")
_POWERS = {"": 0, "k": 3, "M": 6, "G": 9}
_SETTING = re.compile(r"\s*([^:=]*[^\W\d][^:=]*?)\s*[:=]\s*(.*)")
_UNIT_IN_NAME = re.compile(r"([^(\[]*)(?:[(\[](.*)[)\]])?.*", re.DOTALL)


def with_stated_clock(
    table: RowSource, opening: TextRows, options: ReadOptions, name: str
) -> tuple[RowSource, str] | None:
    """The table with a time column under a plain header, and how it was made. None if it cannot."""
    rows = opening.cells
    found = (_numeric(row) for row in rows[::-1] if not is_comment(row))
    numeric: list[int] = next(filter(None, found), [])

    def has_numbers(row: Row) -> bool:
        cells = [row[at] for at in numeric if at < len(row)]
        filled = [cell for cell in cells if not is_missing(cell)]
        return len(cells) == len(numeric) and len(_numeric(filled)) == len(filled) > 0

    first = next((at for at, row in enumerate(rows) if has_numbers(row)), None)
    if not numeric or first is None:
        return None
    # Some oscilloscopes write their settings beside the first rows, and no header.
    settings = _settings(rows[:first] or rows[:30])
    if (step := _step(settings)) is None:
        return None
    data = TextRows(opening.lines[first:], rows[first:])
    names = _names(rows[:first], numeric, max(map(len, rows)))
    if clocks := [at for at in numeric if _steps_by(data.column(at), step) and step != 1]:
        sources = [b for row in rows[:30] for a, b in pairwise(row) if key(a) == "source" and b]
        if not first and len(sources) == len(numeric) - len(clocks):
            for at, source in zip(sorted({*numeric} - {*clocks}), sources, strict=True):
                names[at] = source
        header = ["time (s)" if at in clocks else names[at] for at in numeric]
        return _rebuilt(table, data, header, numeric, None), "the column that has the stated step"
    counters = (at for at in numeric if key(names[at]) in (*COUNTERS, "x", "column1"))
    index = next((at for at in counters if numeric[1:] and _steps_by(data.column(at), 1)), None)
    filled = (at for row in data.cells for at, cell in enumerate(row) if cell.strip())
    width = max(filled) + 1
    kept = [at for at in range(width) if at != index and data.filled(at)]
    kept += [at for at in range(width) if not data.filled(at) and time_rank(names[at]) is None]
    spell = _speller(settings, options, name)
    origin = Decimal(data.cells[0][index].strip() == "1") if index is not None else Decimal(0)

    def time(row: Row, position: int) -> str:
        number = (
            Decimal(position) if index is None else exact_number("".join(row[index : index + 1]))
        )
        return "" if number is None else spell((number - origin) * step)

    header = ["time (s)", *(names[at] for at in kept)]
    return _rebuilt(table, data, header, kept, time), f"from {spell(Decimal(0))}, every {step:f} s"


def _rebuilt(
    table: RowSource,
    data: TextRows,
    header: Row,
    kept: list[int],
    time: Callable[[Row, int], str] | None,
) -> RowSource:
    def rows() -> Iterator[TextRows]:
        yield TextRows([data.lines[0] - 1], [header])
        positions = count()
        for block in table():
            lines, cells = [], []
            for line, row in zip(*block, strict=True):
                if line >= data.lines[0] and row and not is_comment(row):
                    own = [row[at] if at < len(row) else "" for at in kept]
                    lines.append(line)
                    cells.append([time(row, next(positions)), *own] if time else own)
            yield TextRows(lines, cells)

    return rows


def _settings(rows: list[Row]) -> dict[str, str]:
    """By name, each setting's text: after `:` or `=`, in the next cell, or in the cell below."""
    found: dict[str, str] = {}
    for row, below in pairwise([*rows, []]):
        for at, cell in enumerate(row[:100]):
            match = _SETTING.fullmatch(cell[:200])
            name, own = match.groups() if match else (cell, "")
            parts = _UNIT_IN_NAME.fullmatch(name)
            choices = [own, *row[at + 1 : at + 2], *below[at : at + 1]]
            text = next((c.strip() for c in choices if re.match(r"\s*[+-]?\.?\d", c)), None)
            if parts and text and key(parts[1]):
                after = "".join(row[at + 2 : at + 3]).strip()
                unit = parts[2] or (after if after in UNITS_NS or _HERTZ.fullmatch(after) else "")
                is_bare = exact_number(text) is not None
                found.setdefault(key(parts[1]), f"{text} {unit}".strip() if is_bare else text)
    return found


def _step(settings: dict[str, str]) -> Decimal | None:
    for name, text in settings.items():
        digits, unit = split_unit(text)
        is_rate, number = _RATE.fullmatch(name), exact_number(digits)
        if number is None or not (is_rate or _INCREMENT.fullmatch(name)):
            continue
        if not 1e-12 < number < 1e12 or (not unit and name in ("interval", "rate")):
            continue
        if is_rate and (hertz := _HERTZ.fullmatch(unit)):
            return 1 / number.scaleb(_POWERS[hertz[1] or ""])
        if (seconds := _seconds(text)) is not None:
            return seconds.normalize()
    return None


def _speller(settings: dict[str, str], options: ReadOptions, name: str) -> Callable[[Decimal], str]:
    """What spells the time so many seconds after the start."""
    text = next((text for setting, text in settings.items() if _START.fullmatch(setting)), "")
    if day := settings.get("startdate") or (settings.get("date") if ":" in text else None):
        text = text if date_part(text) else f"{day} {text}".strip()
    if not date_part(text):
        start = _seconds(text) or Decimal(parse_clock(text) or 0) / SECOND
        return lambda seconds: f"{start + seconds:.9f}".rstrip("0").rstrip(".")
    starts = set()
    for order in [options.date_order] if options.date_order else ["dmy", "mdy"]:
        with suppress(InputError):
            starts.add(parse_date(text, order))
        if starts and "." in text[:3]:
            break
    if len(starts) != 1 or abs((local := starts.pop()).local_ns) > 2**62:
        raise InputError(f"{name}: the start {text!r} is not a clear date; give --date-order")
    start_ns, zone = (local.instants(local.zone)[0], "Z") if local.zone else (local.local_ns, "")
    return lambda seconds: (
        f"{np.datetime64(start_ns + min(round(seconds * SECOND), 2**62 - 1), 'ns')}{zone}"
    )


def _names(above: list[Row], numeric: list[int], width: int) -> Row:
    """The cells of the header row that tells most columns apart, the upper one of two."""
    fitting = []
    for row in above[:-4:-1]:
        cells = [row[at].strip() for at in numeric if at < len(row)]
        if len(cells) < len(numeric) or any(exact_number(c) is not None or "=" in c for c in cells):
            break
        if row[0].rstrip().endswith(":") or (is_comment(row) and ":" in row[0]):
            break
        fitting.append(row)
    best = max(fitting[::-1], key=lambda row: len({row[at] for at in numeric} - {""}), default=[])
    padded = [cell.strip("# ") for cell in best] + [""] * width
    return [cell or f"column {at + 1}" for at, cell in enumerate(padded)]


def _steps_by(cells: list[str], step: Decimal | int) -> bool:
    numbers = [number for cell in cells if (number := exact_number(cell)) is not None]
    steps = [b - a for a, b in pairwise(numbers)]
    return bool(steps) and all(math.isclose(found, step, rel_tol=0.02) for found in steps)


def _seconds(text: str) -> Decimal | None:
    digits, unit = split_unit(text)
    number, unit_ns = exact_number(digits), UNITS_NS.get(unit.lower() or "s")
    return None if number is None or unit_ns is None else number * unit_ns / SECOND


def _numeric(row: Row) -> list[int]:
    return [at for at, cell in enumerate(row) if exact_number(cell) is not None]
