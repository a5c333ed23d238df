"""The terms from which a sensor is estimated: other sensors, their averages, bends, the time."""

import math

from streamkoop._numba.decorators import kernel
from streamkoop._numba.vectors import copy, fill, scale_and_add
from streamkoop.arrays import Floats
from streamkoop.methods.fused.experts.regression.state import (
    FULL_INPUTS,
    INPUTS,
    KNOTS,
    PER_INPUT,
    TIME_OF_DAY,
    USUAL,
    Regression,
)
from streamkoop.methods.per_sensor.reconstruction import Reconstruction
from streamkoop.models import averages, cycles
from streamkoop.models.averages import CHANNELS
from streamkoop.models.cycles import DAY, LENGTHS
from streamkoop.models.subsets import CONSTANT

LEAST_TICKS_A_DAY = 4
ROUNDING = 1e-6
"""The past of an input is known to this share of its size."""


@kernel
def first_term(place: int) -> int:
    """Of the input in this place. For one past the last, that is the row's length."""
    return INPUTS + min(place, FULL_INPUTS) * PER_INPUT + max(place - FULL_INPUTS, 0)


@kernel
def time_of(own: Regression, base: Reconstruction, tick: int) -> int:
    """Nanoseconds from the stream's start, for one of this segment's ticks."""
    number = base.ticks.closed - (own.clock.ticks - 1 - tick)
    return number * base.ticks.config.step - own.clock.origin


@kernel
def knows_days(base: Reconstruction, tick: int) -> bool:
    """Before a day has passed, the time of day would only stand in for a trend."""
    ticks_a_day = LENGTHS[DAY] / base.ticks.config.step
    return tick >= ticks_a_day >= LEAST_TICKS_A_DAY


@kernel
def lift(own: Regression, base: Reconstruction, column: int, tick: int, row: Floats) -> None:
    """Write the sensor's terms at a tick of this segment. Those of its own readings are left 0."""
    sensor, newest = own.sensors[column], own.clock.ticks - 1
    fill(row[:INPUTS], 0.0)
    row[CONSTANT] = 1.0
    if knows_days(base, tick):
        time, step = time_of(own, base, tick), base.ticks.config.step
        cycles.add_harmonics(time, 1.0, row[TIME_OF_DAY:])
        for cycle in range(len(LENGTHS)):
            usual = cycles.usual(own.cycles, column, cycle, time, time, step)
            row[USUAL + cycle] = 0.0 if math.isnan(usual) else usual
    for place in range(sensor.inputs):
        other, channels = sensor.columns[place], own.work.rows[-1, :CHANNELS]
        if tick == newest:
            channels = own.held.now[other]
        else:
            averages.recall(own.held, other, tick, newest, channels)
        terms, signal = row[first_term(place) :], own.signals[other]
        terms[0] = channels[0]
        if place < FULL_INPUTS:
            copy(channels, terms)
            for knot in range(len(KNOTS)):
                terms[CHANNELS + knot] = abs(terms[0] - signal.centre - KNOTS[knot] * signal.scale)


@kernel
def change_since(own: Regression, column: int, row: Floats, anchor: Floats) -> None:
    """anchor ← row − anchor. An input that has not moved gives 0, or rounding would be fitted."""
    scale_and_add(-1.0, 1.0, row, anchor)
    sensor = own.sensors[column]
    for place in range(sensor.inputs):
        signal, first = own.signals[sensor.columns[place]], first_term(place)
        least = ROUNDING * (abs(signal.mean) + signal.scale + abs(row[first]))
        for term in range(first, first_term(place + 1)):
            anchor[term] = anchor[term] if abs(anchor[term]) > least else 0.0
