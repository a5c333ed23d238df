"""Which sensors say most about each other, where there are too many for one filter.

Between two readings of a sensor it changes by Δ. Another sensor is related to it as far as its
own change over that time, or its level, correlates with Δ: as a twin does, or a derivative.
"""

from typing import Any

import numpy as np

from streamkoop._numba.decorators import kernel
from streamkoop._numba.lanes import (
    WIDTH,
    load,
    multiply,
    multiply_add,
    spread,
    store,
    subtract,
)
from streamkoop._numba.vectors import padded
from streamkoop.arrays import Floats, Singles

COUNT, LAST, CHANGE_SQUARED, CHANGE_PRODUCT, LEVEL, LEVEL_SQUARED, LEVEL_PRODUCT = range(7)
MEMORY_READINGS = 1000.0


def new_correlations(sensors: int) -> Singles:
    """By sensor, statistic and other sensor, with padding."""
    return np.zeros((sensors, LEVEL_PRODUCT + 1, padded(sensors)), np.float32)


@kernel
def _follow(means: Singles, index: int, values: Any, rates: Any) -> None:
    old = load(means, index)
    store(means, index, multiply_add(rates, subtract(values, old), old))


@kernel
def note(sums: Singles, own: int, state: Floats) -> None:
    """Take the state at one of a sensor's readings. `sums` are its own. Both are padded.

    The state must be of moderate size, as its squares are kept in single precision.
    """
    rate = 1.0 / sums[COUNT, 0] if sums[COUNT, 0] else 0.0
    sums[COUNT, 0] = min(sums[COUNT, 0] + 1.0, MEMORY_READINGS)
    moved = state[own] - sums[LAST, own]
    rates = spread(rate)
    for other in range(0, sums.shape[1], WIDTH):
        now = load(state, other)
        changes = subtract(now, load(sums[LAST], other))
        levels = multiply_add(spread(-0.5), changes, now)
        store(sums[LAST], other, now)
        _follow(sums[CHANGE_SQUARED], other, multiply(changes, changes), rates)
        _follow(sums[CHANGE_PRODUCT], other, multiply(changes, spread(moved)), rates)
        _follow(sums[LEVEL], other, levels, rates)
        levels = subtract(levels, load(sums[LEVEL], other))
        _follow(sums[LEVEL_SQUARED], other, multiply(levels, levels), rates)
        _follow(sums[LEVEL_PRODUCT], other, multiply(levels, spread(moved)), rates)


@kernel
def strength(sums: Singles, own: int, other: int) -> float:
    """The sum of the two squared correlations."""
    change, level = sums[CHANGE_PRODUCT, other], sums[LEVEL_PRODUCT, other]
    by_change = change / (sums[CHANGE_SQUARED, other] + 1e-280) * change
    by_level = level / (sums[LEVEL_SQUARED, other] + 1e-280) * level
    return float((by_change + by_level) / (sums[CHANGE_SQUARED, own] + 1e-280))


@kernel
def by_chance(sums: Singles) -> float:
    """About the most `strength` that unrelated sensors reach in as many readings."""
    return 20.0 / (float(sums[COUNT, 0]) + 1.0)


@kernel
def forget(sums: Singles, other: int) -> None:
    for statistic in range(LAST, len(sums)):
        sums[statistic, other] = 0.0
