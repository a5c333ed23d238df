"""Figures as the terminal and the pages both put them."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from streamkoop.records import SensorStatus

SECONDS_IN = {"d": 86_400, "h": 3600, "min": 60, "s": 1, "ms": 1e-3, "us": 1e-6}
_MOST_INFLUENCES = 5
_MOST_NAMES = 5


def counted(count: int, noun: str) -> str:
    """A count with its noun."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def unit_for(seconds: float) -> str:
    """The largest unit of which there are two or more, or exactly one."""
    fitting = (unit for unit, size in SECONDS_IN.items() if seconds >= 2 * size or seconds == size)
    return next(fitting, "us")


def length_of_time(seconds: float) -> str:
    """To three figures.

    >>> length_of_time(0.07), length_of_time(3600), length_of_time(19_000)
    ('70 ms', '1 h', '5.28 h')
    """
    unit = unit_for(seconds)
    return f"{float(f'{seconds / SECONDS_IN[unit]:.3g}'):g} {unit}"


def plain_seconds(seconds: float) -> str:
    """To four figures, and with no exponent where it is hours long.

    >>> plain_seconds(0.070001), plain_seconds(14_371.5)
    ('0.07', '14370')
    """
    return f"{float(f'{seconds:.4g}'):.9g}"


def kind_in_words(status: "SensorStatus") -> str:
    """Such as "switch: 0, 1", "counter" or "continuous, floor 0"."""
    kind = status.kind
    if levels := status.levels:
        noun = {1: "constant", 2: "switch"}.get(len(levels), f"{len(levels)} levels")
        kind = f"{noun}: {', '.join(f'{level:.6g}' for level in levels)}"
    ends = zip(("floor", "ceiling"), status.bounds, strict=True)
    return ", ".join([kind, *(f"{word} {end:.6g}" for word, end in ends if end is not None)])


def percentage(ratio: float) -> str:
    return f"{ratio:.0%}" if ratio >= 0.01 else "under 1%"


def percent_range(interval: tuple[float, float] | None) -> str:
    """An interval of a ratio.

    >>> percent_range((0.614, 1.2)), percent_range((0.0001, 0.003)), percent_range((0.2, 31.0))
    ('61% to 120%', '0% to 1%', '20% to over 999%')
    """
    if interval is None:
        return ""
    low, high = interval
    return " to ".join(
        f"{end:.0%}" if end < 9.99 else "over 999%" for end in (low, max(high, 0.01))
    )


def clocks_left_out(names: Sequence[str]) -> str:
    """A sentence to follow a verdict, or nothing."""
    listed = ", ".join(names[:_MOST_NAMES]) + ", …" * (len(names) > _MOST_NAMES)
    return f" Left out, as they only count time or rows: {listed}." if names else ""


def rests_on(shares: Mapping[str, float]) -> str:
    """One sensor's entry in `Estimator.influences()`.

    >>> rests_on({"flow": 0.62, "level": 0.2, "door": 0.001}), rests_on({})
    ('flow 62%, level 20%', 'no other sensor')
    """
    named = [f"{name} {share:.0%}" for name, share in shares.items() if share >= 0.01]
    if len(named) > _MOST_INFLUENCES:
        named[_MOST_INFLUENCES:] = [f"and {len(named) - _MOST_INFLUENCES} more"]
    return ", ".join(named) or "no other sensor"
