"""Follows every sensor as an input, and chooses those that each soft sensor draws on."""

import math

from streamkoop._numba.decorators import entry, kernel
from streamkoop._numba.vectors import copy, fill
from streamkoop.arrays import Floats
from streamkoop.fusion import correlations
from streamkoop.fusion.blend import HOLD
from streamkoop.ingest.ring import earlier, latest
from streamkoop.methods.fused.experts.regression import soft_sensor
from streamkoop.methods.fused.experts.regression.state import (
    FULL_INPUTS,
    GAPS,
    INPUTS,
    LEADS,
    LEVEL,
    MAX_INPUTS,
    OWN,
    SIGNAL_TERMS,
    InputSignal,
    Regression,
)
from streamkoop.methods.fused.experts.regression.terms import first_term
from streamkoop.methods.fused.state import Fusion
from streamkoop.methods.per_sensor.reconstruction import Reconstruction
from streamkoop.methods.per_sensor.sensor import TrackedSensor
from streamkoop.models import averages, subsets
from streamkoop.models.averages import CHANNELS
from streamkoop.models.subsets import CANDIDATES
from streamkoop.signals import kinds

GROWTH, SHRINKAGE = 30.0, 80.0
"""A sensor whose range changes by such a factor starts again. At rest, it shrinks more slowly."""
MEMORY_TICKS = 10_000
SLOW_INPUT_TICKS = 3.5
SURE_RISES = 100
"""A smooth signal may rise for a while too, and to treat it as a counter means starting again."""
INCUMBENCY = 1.3
"""An outsider must be this much more related to take an input's place."""


@kernel
def follow_signals(own: Regression, base: Reconstruction, fusion: Fusion) -> None:
    """Take the tick just closed."""
    tick, has_moved = own.clock.ticks - 1, False
    for column in range(len(base.sensors)):
        signal, sensor = own.signals[column], base.sensors[column]
        width = sensor.signal.envelope.high - sensor.signal.envelope.low
        signal.width = signal.width or width
        widest = max(signal.width, signal.extent)
        in_regime = signal.width / SHRINKAGE <= width <= widest * GROWTH
        is_rate = kinds.is_counting(sensor.kind) and sensor.kind.counter.rises >= SURE_RISES
        if signal.ticks == 0 or not (in_regime or is_rate) or is_rate != signal.is_rate:
            _start_again(own, base, column)
        signal.is_rate, signal.unit = is_rate, signal.unit or width
        signal.ticks += 1
        value, rate = latest(sensor.ring)[1] - signal.origin, 1.0 / min(signal.ticks, MEMORY_TICKS)
        signal.low, signal.high = min(signal.low, value), max(signal.high, value)
        # A slow sensor counts from the tick after its reading. Else one that is read along with
        # the target would seem to explain it, and be missing at every tick in between.
        is_slow = (
            sensor.clock.period > SLOW_INPUT_TICKS * base.ticks.config.step
            and not sensor.config.on_change
        )
        is_delayed = is_slow and fusion.sensors[column].work.readings > 0 and signal.ticks > 1
        value = _rise(sensor, int(is_delayed), base.ticks.config.step) if is_rate else value
        signal.variance = (1.0 - rate) * (signal.variance + rate * (value - signal.mean) ** 2)
        signal.mean += rate * (value - signal.mean)
        if is_delayed and not is_rate:
            value = fusion.sensors[column].work.predictions[HOLD] - signal.origin
        if signal.high > signal.low or is_rate:  # Until then, its history is all zeros.
            averages.push(own.held, column, tick, value)
        own.work.levels[column] = _level(signal, own.held.now[column])
        if signal.ticks & (signal.ticks - 1) & 4095 == 0:  # at powers of two, then every 4,096
            signal.width, signal.extent = width, signal.high - signal.low
            # Knots move less and less, so the rows before still say about the same.
            signal.centre, signal.scale, has_moved = signal.mean, math.sqrt(signal.variance), True
        soft = own.sensors[column]
        while soft.inputs < min(len(base.sensors) - 1, MAX_INPUTS):
            soft.inputs += 1
            _assign(own, column, soft.inputs - 1, _first_outsider(own, column, soft.inputs - 1))
    for soft in own.sensors[: len(own.sensors) * has_moved]:
        soft.anchor_is_stale, soft.previous_tick = True, -1


@kernel
def _level(signal: InputSignal, channels: Floats) -> float:
    """For prompt and lagging responses alike."""
    return _in_units(signal, channels[0] + channels[2] + channels[4])


@kernel
def _in_units(signal: InputSignal, value: float) -> float:
    return min(max(value / signal.unit, -1e15), 1e15) if signal.unit else 0.0


@kernel
def _rise(sensor: TrackedSensor, back: int, step: int) -> float:
    """A counter's rise in a tick, up to the reading `back` places before its latest."""
    (end, last), (start, first) = earlier(sensor.ring, back), earlier(sensor.ring, back + 1)
    return (last - first) * step / (end - start) if end > start else 0.0


@kernel
def _start_again(own: Regression, base: Reconstruction, column: int) -> None:
    signal, is_known = own.signals[column], own.signals[column].ticks > 0
    signal.origin, signal.ticks, signal.width = latest(base.sensors[column].ring)[1], 0, 0.0
    signal.mean = signal.variance = signal.centre = signal.scale = 0.0
    signal.low = signal.high = signal.extent = signal.unit = 0.0
    if not is_known:
        return
    averages.clear(own.held, column)
    averages.clear(own.estimated, column)
    fill(own.cycles.means[column], 0.0)
    fill(own.cycles.sums[column], 0.0)
    fill(own.correlations[column], 0.0)
    fill(own.recorded[column], 0.0)
    own.sensors[column].readings = own.sensors[column].rows = own.sensors[column].ranked = 0
    soft_sensor.forget(own, column)
    for fit in range(column * (len(LEADS) + 1), (column + 1) * (len(LEADS) + 1)):
        subsets.reset(own.lead_fits, fit)
    for target in range(len(own.sensors)):
        correlations.forget(own.correlations[target], column)
        for place in range(own.sensors[target].inputs):
            if own.sensors[target].columns[place] == column:
                _assign(own, target, place, column)


@kernel
def _replace_terms(own: Regression, column: int, start: int, stop: int, usual: float) -> None:
    own.sensors[column].anchor_is_stale, own.sensors[column].previous_tick = True, -1
    for fit in range(column * (LEVEL + 1), (column + 1) * (LEVEL + 1)):
        for term in range(start, stop):
            subsets.replace_term(own.gap_fits, fit, term, usual)
    for number in range(column * len(GAPS), (column + 1) * len(GAPS)):
        own.gap_models[number].is_stale = True


@kernel
def _assign(own: Regression, column: int, place: int, other: int) -> None:
    own.sensors[column].columns[place] = other
    start, stop, signal = first_term(place), first_term(place + 1), own.signals[other]
    _replace_terms(own, column, start, min(start + CHANNELS, stop), signal.mean)
    _replace_terms(own, column, start + CHANNELS, stop, signal.scale)
    join_forecasts(
        own, column, place, 0 if own.sensors[column].sees_others else len(LEADS), len(LEADS) + 1
    )


@kernel
def join_forecasts(own: Regression, column: int, place: int, first: int, stop: int) -> None:
    """Make the input in this place a new term of these of the sensor's leads."""
    start = SIGNAL_TERMS + (1 + place) * CHANNELS
    signal = own.signals[own.sensors[column].columns[place]]
    for fit in range(column * (len(LEADS) + 1) + first, column * (len(LEADS) + 1) + stop):
        for term in range(start, start + CHANNELS * (place < FULL_INPUTS)):
            subsets.replace_term(own.lead_fits, fit, term, signal.mean * (term == start))
            own.lead_fits.progress[fit].solved_rows = 0


@kernel
def _place_of(own: Regression, column: int, other: int, places: int) -> int:
    """Negative if it is not among the first `places` inputs."""
    for place in range(places):
        if own.sensors[column].columns[place] == other:
            return place
    return -1


@kernel
def _first_outsider(own: Regression, column: int, places: int) -> int:
    other = 0
    while other == column or _place_of(own, column, other, places) >= 0:
        other += 1
    return other


@entry
def replace_lost(own: Regression) -> None:
    """Fill the places that a lost input has left, which hold the sensor's own column."""
    for column in range(len(own.sensors)):
        soft = own.sensors[column]
        for place in range(soft.inputs):
            if soft.columns[place] == column:
                _assign(own, column, place, _first_outsider(own, column, soft.inputs))


@kernel
def recall_levels(own: Regression, sensors: int, tick: int) -> None:
    """Call before `note_reading` for a reading that is not of the open tick."""
    channels = own.work.rows[-1, :CHANNELS]
    for other in range(sensors if sensors - 1 > FULL_INPUTS else 0):
        averages.recall(own.held, other, tick, own.clock.ticks - 1, channels)
        own.work.levels[other] = _level(own.signals[other], channels)


@kernel
def note_reading(own: Regression, sensors: int, column: int, value: float) -> bool:
    """Where there are more sensors than places, choose the inputs. Returns whether they changed."""
    if sensors - 1 <= FULL_INPUTS:
        return False
    soft, sums, state = own.sensors[column], own.correlations[column], own.work.values[:sensors]
    copy(own.work.levels[:sensors], state)
    state[column] = _in_units(own.signals[column], value)
    correlations.note(sums, column, own.work.values)
    soft.rows += 1
    if soft.rows < min(max(2 * soft.ranked, 8), soft.ranked + 512):
        return False
    soft.ranked, merits, shares = soft.rows, state, own.work.rows[-1]
    input_shares(own, column, shares)
    for other in range(sensors):
        place = _place_of(own, column, other, soft.inputs)
        merits[other] = correlations.strength(sums, column, other)
        merits[other] += 2.0 * shares[place] if place >= 0 else 0.0
    merits[column] = -1.0
    changed = _promote(own, column, merits, 0, FULL_INPUTS)
    return changed + _promote(own, column, merits, FULL_INPUTS, soft.inputs) > 0


@kernel
def _promote(own: Regression, column: int, merits: Floats, start: int, stop: int) -> int:
    """Fill these places with the best of the sensors that have no earlier one. Counts changes."""
    columns = own.sensors[column].columns
    for changes in range(stop - start):
        weakest, best = start, column
        for place in range(start, stop):
            weakest = place if merits[columns[place]] < merits[columns[weakest]] else weakest
        for other in range(len(merits)):
            if merits[other] > merits[best] and _place_of(own, column, other, stop) < 0:
                best = other
        if not merits[best] > INCUMBENCY * merits[columns[weakest]]:
            return changes
        vacated = _place_of(own, column, best, own.sensors[column].inputs)
        if vacated >= 0:
            _assign(own, column, vacated, columns[weakest])
        _assign(own, column, weakest, best)
    return stop - start


@kernel
def input_shares(own: Regression, column: int, shares: Floats) -> None:
    """By place, the share of the squared error that the input takes away.

    What the model as a whole takes away is divided by how far each group of terms moves it.
    """
    fill(shares[:MAX_INPUTS], 0.0)
    number = 0  # The gap at which the model does best shows most of what it rests on.
    for other in range(1, len(GAPS)):
        if _skill(own, column * len(GAPS) + other) > _skill(own, column * len(GAPS) + number):
            number = other
    skill = _skill(own, column * len(GAPS) + number)
    if not skill:
        return
    coefficients = own.gap_models[column * len(GAPS) + number].coefficients
    gram, total = own.gap_fits.grams[column * (LEVEL + 1) + number], 1e-140
    for place in range(-1, own.sensors[column].inputs):
        start, stop = (OWN, INPUTS) if place < 0 else (first_term(place), first_term(place + 1))
        square = 0.0
        for term in range(start, stop):
            for other in range(start, stop):
                square += (
                    coefficients[term] * subsets.covariance(gram, term, other) * coefficients[other]
                )
        total += math.sqrt(max(square, 0.0))
        if place >= 0:
            shares[place] = math.sqrt(max(square, 0.0))
    for place in range(MAX_INPUTS):
        shares[place] *= skill / total


@kernel
def _skill(own: Regression, number: int) -> float:
    """Less what chance would give on as few rows."""
    model = own.gap_models[number]
    if model.rows < 8 or not model.hold_error > 0.0:
        return 0.0
    chance = 1.0 + 2.0 * math.sqrt(model.overlap / model.rows)
    # The error of the best mix of holding and the mean, neither of which needs another sensor.
    about_mean = model.errors[CANDIDATES] + 1e-290
    held = min(model.hold_error, 2.0 * about_mean)
    return float(max(0.0, 1.0 - chance * model.error / (held * (1.0 - 0.25 * held / about_mean))))
