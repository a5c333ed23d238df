"""Each signal's value and exponential moving averages, now and at past ticks.

The past is kept in rings that thin out with age: every tick for the last 64, every eighth for the
last 512, and so on. The signal's recent increments fill in the ticks between.
"""

from typing import NamedTuple

import numpy as np

from streamkoop._numba.decorators import kernel
from streamkoop._numba.lanes import WIDTH, load, shorten, store
from streamkoop._numba.vectors import copy, fill
from streamkoop.arrays import Floats, Singles

SPANS = (1.0, 2.0, 6.0, 18.0, 54.0, 162.0, 1000.0)
"""In ticks. The first is the value itself."""
CHANNELS = len(SPANS)
LEVELS, ROWS, THINNING_BITS = 7, 64, 3
EXACT_TICKS = 10_752
"""Enough to reach 10,000 ticks back from the nearest snapshot."""
YOUNG_TICKS = 1024
"""Later snapshots are rounded. On fewer rows, rounding could decide between a model's terms."""
_RATES = 1.0 / np.array(SPANS)


class MovingAverages(NamedTuple):
    """Ticks are counted from 0, and every signal was 0 before its first value."""

    now: Floats
    """(signals, CHANNELS)."""
    snapshots: Floats
    """(signals, LEVELS·ROWS, CHANNELS)."""
    increments: Singles
    """(signals, ticks): a ring."""


def new_averages(signals: int, exact_ticks: int) -> MovingAverages:
    shapes = (signals, CHANNELS), (signals, LEVELS * ROWS, CHANNELS)
    now, snapshots = map(np.zeros, shapes)
    return MovingAverages(now, snapshots, np.zeros((signals, exact_ticks), np.float32))


@kernel
def _advance(channels: Floats, value: float) -> None:
    channels[0] = value
    for channel in range(1, CHANNELS):
        channels[channel] += _RATES[channel] * (value - channels[channel])


@kernel
def push(averages: MovingAverages, signal: int, tick: int, value: float) -> None:
    now, kept = averages.now[signal], averages.increments.shape[1]
    if kept:
        averages.increments[signal, tick % kept] = min(max(value - now[0], -1e38), 1e38)
    _advance(now, value)
    is_young = tick < YOUNG_TICKS
    for level in range(LEVELS):
        snapshot = averages.snapshots[signal, level * ROWS + tick % ROWS]
        for first in (0, CHANNELS - WIDTH):
            channels = load(now, first)
            store(snapshot, first, channels if is_young else shorten(channels))
        if tick % (1 << THINNING_BITS):
            break
        tick >>= THINNING_BITS


@kernel
def clear(averages: MovingAverages, signal: int) -> None:
    fill(averages.now[signal], 0.0)
    fill(averages.snapshots[signal], 0.0)
    for tick in range(averages.increments.shape[1]):
        averages.increments[signal, tick] = 0.0


@kernel
def level_for(back: int) -> int:
    """The finest ring that reaches this many ticks back."""
    level = 0
    while level < LEVELS - 1 and back > (ROWS - 1) << (THINNING_BITS * level):
        level += 1
    return level


@kernel
def recall(averages: MovingAverages, signal: int, tick: int, newest: int, out: Floats) -> None:
    """Write the channels as they were at `tick`; or beyond the increments, shortly before it."""
    level, kept = level_for(newest - tick), averages.increments.shape[1]
    row = tick >> (THINNING_BITS * level)
    copy(averages.snapshots[signal, level * ROWS + row % ROWS], out)
    start = row << (THINNING_BITS * level)
    for later in range(start + 1, tick + 1 if newest - start < kept else 0):
        _advance(out, out[0] + averages.increments[signal, later % kept])
