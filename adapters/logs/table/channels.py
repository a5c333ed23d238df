"""Tables in which each channel has a time column of its own."""

import re
from bisect import bisect_right
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

from streamkoop.adapters.logs.table.columns import Columns
from streamkoop.adapters.logs.table.padding import unpadded_column
from streamkoop.adapters.logs.table.time_columns import kind_of_cells, numbers_in
from streamkoop.adapters.parsing import field_names as usual
from streamkoop.adapters.parsing.field_names import key, mentions_time, time_rank, unit_in, words
from streamkoop.adapters.parsing.numbers import decimal_marks, is_quantity

_NAMING = usual.SERIES + usual.IDENTIFIERS + usual.ZONES
_NOT_MEASURED = _NAMING + usual.REMARKS + usual.COUNTERS + usual.OTHER_TIMES


class Channel(NamedTuple):
    """A time, and the columns that go by it."""

    time: tuple[int, ...]
    others: list[int]


def find_channels(columns: Columns) -> list[Channel]:
    """The table's channels; none if one time serves all its columns."""
    names, sample = columns.names, columns.sample.part(0, 60)
    if len(names) < 4:
        return []
    filled = (unpadded_column(sample, at) or sample.filled(at) for at in range(len(names)))
    kinds = [kind_of_cells(own[:8]) for own in filled]
    times = _time_columns(columns, kinds)
    if len(times) < 2:
        return []
    days = [at for at, kind in enumerate(kinds) if kind == "day" and kinds[times[0]] == "clock"]
    rest = sorted(set(range(len(names))) - {*times, *days})
    keys = [key(name) for name in names]
    shared = [at for at in rest if keys[at] in _NAMING and keys.count(keys[at]) == 1]
    rest = [at for at in rest if at not in shared and (names[at] or sample.filled(at))]

    def is_measured(at: int) -> bool:
        cells = columns.sample.filled(at)[:8]
        has_values = kinds[at] in ("number", "epoch") or any(
            is_quantity(c) or decimal_marks(c) for c in cells
        )
        return has_values and keys[at] not in _NOT_MEASURED

    measured = set(filter(is_measured, rest))
    owned = _owners(names, times, rest, measured)
    if sum(not measured.isdisjoint(own) for own in owned.values()) < 2:
        return []
    return [
        Channel((*([d for d in days if d < at][-1:] or days[:1]), at), sorted(own + shared))
        for at, own in owned.items()
        if any(map(columns.sample.filled, own)) or (own and not columns.sample.filled(at))
    ]


def label_columns(channel: Columns, time_columns: int) -> list[int]:
    """Among one channel's own columns, those after its time that hold names or remarks."""
    return [
        at
        for at, name in enumerate(channel.names[time_columns:], time_columns)
        if key(name) in _NAMING or not any(map(decimal_marks, channel.sample.filled(at)[:20]))
    ]


def _time_columns(columns: Columns, kinds: list[str]) -> list[int]:
    """The columns that run on as the first time does."""
    names = columns.names
    dated = [at for at, kind in enumerate(kinds) if kind in ("moment", "day")]
    # Dates under any name are times if they come at even distances throughout.
    widths = {b - a for a, b in pairwise([*dated, len(_trimmed(columns))])}
    if dated[:1] == [0] and not mentions_time(names[0]) and len(widths) == 1 and widths != {1}:
        return dated
    named = [at for at, name in enumerate(names) if mentions_time(name) and name != "T"]
    if any(kinds[at] == "clock" for at in named):
        named = [at for at in named if kinds[at] != "day"]
    elif dated:
        named = [at for at in named if kinds[at] != "number" or at < dated[0]]
    first = next((at for at in named if kinds[at] != "text"), None)
    if first is None or len(named) < 2:
        return []
    first_span = _span(columns, first)
    if kinds[first] == "number" and first_span is None and time_rank(names[first]) is None:
        return []

    def is_like_the_first(at: int) -> bool:
        cells, label = unpadded_column(columns.sample, at), _label(names[at])
        is_same_kind = kinds[at] == kinds[first] or {kinds[at], kinds[first]} == {"moment", "day"}
        if names[at] == names[first]:
            return is_same_kind or not cells
        # The same instant in another zone, or the row's bookkeeping, such as "created_at".
        if not is_same_kind or not label or label & {"utc", "gmt", "local"}:
            return is_same_kind and _stem(names[at]) == _stem(names[first])
        is_declared = all(map(str.isdigit, label)) or label <= _next_words(names, at)
        if not is_declared and len(set(cells)) <= len(cells) / 2:
            return False
        if kinds[at] != "number":
            return True
        if (span := _span(columns, at)) is None or first_span is None:
            return False
        if is_declared:
            return True
        # A lap's time or a pump's running time is a measurement.
        firsts, numbers = unpadded_column(columns.sample, first), numbers_in(cells)
        if cells == firsts or numbers != sorted(numbers):
            return False
        if _label(names[first]) or len(cells) != len(firsts):
            return span[0] <= first_span[1] and first_span[0] <= span[1]
        apart = max(abs(a - b) for a, b in zip(span, first_span, strict=True))
        return apart <= (first_span[1] - first_span[0]) / 4

    return [at for at in named if at == first or is_like_the_first(at)]


def _span(columns: Columns, at: int) -> tuple[float, float] | None:
    """The first and last nanosecond in the sample, if the column holds numbers that rise."""
    heading = f"{columns.names[at]} {''.join(columns.units[at : at + 1])}"
    unit = usual.UNITS_NS[unit_in(heading) or "s"]
    numbers = [number * unit for number in numbers_in(unpadded_column(columns.sample, at))]
    falls = sum(b < a for a, b in pairwise(numbers))
    return (min(numbers), max(numbers)) if numbers and falls <= len(numbers) / 20 else None


def _trimmed(columns: Columns) -> Sequence[str]:
    """The names, without the one that a closing delimiter makes."""
    names = columns.names
    return names if names[-1] or columns.sample.filled(len(names) - 1) else names[:-1]


def _owners(
    names: Sequence[str], times: list[int], rest: list[int], measured: set[int]
) -> dict[int, list[int]]:
    """A column goes by the time that is named after it, else by the one that leads its part."""
    labels = {at: label for at in times if (label := _label(names[at]))}
    if len({frozenset(label) for label in labels.values()}) < len(labels):
        labels = {}
    owner: dict[int, int] = {}
    for at in rest:
        own = set(words(names[at]))
        if fitting := [time for time, label in labels.items() if label <= own]:
            owner[at] = max(fitting, key=lambda time: (len(labels[time]), -abs(time - at - 0.1)))
    # "gust, gust time, humidity": that time is the gust's alone.
    looks_back = {time for at, time in owner.items() if at < time}
    looks_back -= {time for at, time in owner.items() if at > time}
    leading = [at for at in times if at not in looks_back or at == times[0]]
    if measured and min(measured) < times[0] and max(measured) < times[-1]:
        owner = {at: next((t for t in times if t > at), times[-1]) for at in rest} | owner
    elif len({names[at] for at in times}) == 1:  # Like parts, each perhaps led by its tag.
        lead = sum(at < times[0] for at in rest if names.count(names[at]) == len(times))
        owner = {at: _last_up_to(times, at + lead) for at in rest}
    owned: dict[int, list[int]] = {at: [] for at in times}
    for at in rest:
        owned[owner[at] if at in owner else _last_up_to(leading, at)].append(at)
    return owned


def _last_up_to(times: list[int], at: int) -> int:
    return times[max(bisect_right(times, at) - 1, 0)]


def _label(name: str) -> set[str]:
    """The words by which a time's name says whose it is."""
    if time_rank(name) is not None and not re.search(r"[(\[]", name):
        return set()
    name = re.sub(r"^[xX]\s*[(\[]", "", name)
    return set(words(name)) - {*usual.TIME_WORDS, *usual.UNITS_NS, "t", "date", "stamp", "of"}


def _next_words(names: Sequence[str], at: int) -> set[str]:
    return set(words("".join(names[at + 1 : at + 2])))


def _stem(name: str) -> list[str]:
    return [word for word in words(name) if word not in usual.UNITS_NS]
