"""The live page's table of sensors, as the text that `table.js` arranges."""

import math
from collections import Counter
from collections.abc import Collection
from functools import lru_cache
from itertools import accumulate

from streamkoop.adapters.evaluation.wording import kind_in_words
from streamkoop.adapters.outputs.console import printable
from streamkoop.adapters.parsing.timebase import SECOND
from streamkoop.adapters.pipeline import unused
from streamkoop.adapters.web.live_charts import LiveCharts
from streamkoop.adapters.web.page import number
from streamkoop.adapters.web.snapshot import SensorSnapshot, StreamSnapshot
from streamkoop.records import Quality

TITLES = ["sensor", "value", "sd", "age", "quality", "trend"]
_MOST_DIGITS = 9


def rows(
    run: StreamSnapshot, draw: LiveCharts, charts: Collection[str], sparklines: Collection[str]
) -> list[dict[str, object]]:
    """A row for each sensor. Those at the positions asked for get a chart or a sparkline."""
    latest_ns = run.recent[-1].time_ns if run.recent else None
    table = []
    for position, (name, device) in enumerate(devices(tuple(run.sensors)).items()):
        sensor = run.sensors[name]
        row = {"name": printable(name), "device": printable(device)} | _row(sensor, latest_ns)
        if str(position) in sparklines:
            row["sparkline"] = draw.sparkline(name)
        if str(position) in charts:
            row |= {"chart": draw.sensor(name), "facts": _facts(sensor)}
        table.append(row)
    return table


@lru_cache(maxsize=8)
def devices(names: tuple[str, ...]) -> dict[str, str]:
    """By sensor, the longest path that it shares with another, or else none.

    >>> list(devices(("hall/pump/flow", "hall/pump/head", "hall/door/open", "wind")).values())
    ['hall/pump', 'hall/pump', 'hall', '']
    """
    paths = {name: list(accumulate(name.split("/")[:-1], "{}/{}".format)) for name in names}
    sharing = Counter(path for own in paths.values() for path in own)
    return {
        name: next((path for path in reversed(own) if sharing[path] > 1), "")
        for name, own in paths.items()
    }


def _row(sensor: SensorSnapshot, latest_ns: int | None) -> dict[str, object]:
    value, sd, quality = sensor.value, sensor.sd, sensor.status.quality
    # A late reading is not the newest, so a few are looked at.
    newest = max(sensor.readings[-8:], default=None)
    if math.isnan(value) and newest:
        value, quality = newest[1], Quality.HELD  # No tick has it yet.
    age = sensor.silence
    if newest and latest_ns is not None:
        age = max(age, (latest_ns - newest[0]) / SECOND)
    is_exact = sensor.status.kind == "discrete"
    cells = [
        rounded(value, 0.0 if is_exact else sd),
        number(sd, ",.0f" if 100 <= sd < 1e9 else ".2g"),
        _duration(age) if newest else f"> {_duration(max(age, 1))}",
        quality.name.lower(),
    ]
    row: dict[str, object] = {"cells": cells}
    if sensor.warnings:
        row["warnings"] = " · ".join(sensor.warnings)
    if quality == Quality.STALE or (math.isnan(value) and sensor.status.invalid):
        row["trouble"] = "alarm"
    elif sensor.warnings:
        row["trouble"] = "warning"
    return row


def rounded(value: float, sd: float) -> str:
    """A value down to the second digit of its standard deviation.

    >>> rounded(21.4567, 0.12), rounded(1234567.8, 30), rounded(0.1 + 0.2, 0), rounded(3e-9, 1e-10)
    ('21.46', '1,234,568', '0.3', '3e-09')
    """
    if not math.isfinite(value):
        return "–"
    if not (0 < sd < math.inf and abs(value) < 10**_MOST_DIGITS * sd / 100):
        return f"{value:z,.{_MOST_DIGITS}g}" if abs(value) < 1e9 else _large(value)
    decimals = max(1 - math.floor(math.log10(sd)), 0)
    if decimals > _MOST_DIGITS - 1:
        return f"{value:z.4g}"
    return f"{value:z,.{decimals}f}" if abs(value) < 1e9 else _large(value)


def _large(value: float) -> str:
    return f"{value:,.0f}" if abs(value) < 1e11 else f"{value:.6g}"


def _facts(sensor: SensorSnapshot) -> str:
    """What the row has no room for."""
    status = sensor.status
    facts = [kind_in_words(status)]
    if status.period:
        period = f"{status.period:.3g} s" if status.period < 120 else _duration(status.period)
        facts.append(f"period {period}")
    if sensor.rate >= 0:
        facts.append(f"{number(sensor.rate, ',.0f' if sensor.rate >= 100 else '.3g')} a second")
    facts.append(f"{status.used:,} used")
    if status.late:
        facts.append(f"{status.late:,} used late, by {_duration(status.delay)}")
    counts = [f"{n:,} {fate}" for fate, n in unused(status).items() if fate != "waiting"]
    return " · ".join([*facts, f"set aside: {', '.join(counts) or 'none'}"])


def _duration(seconds: float) -> str:
    """A length of time in whole units, so that it does not flicker.

    >>> [_duration(seconds) for seconds in (0.31, 90, 600, 9000, 1e6)]
    ['< 1 s', '90 s', '10 min', '2 h', '11 d']
    """
    for size, unit in ((86_400, "d"), (3600, "h"), (60, "min")):
        if seconds >= 2 * size:
            return f"{seconds // size:,.0f} {unit}"
    return f"{seconds // 1:.0f} s" if seconds >= 1 else "< 1 s"
