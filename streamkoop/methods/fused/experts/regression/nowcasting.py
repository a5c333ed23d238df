"""The regression's work at each tick and at each late reading."""

import math

from streamkoop._numba.decorators import kernel
from streamkoop._numba.vectors import copy, dot
from streamkoop.arrays import Floats
from streamkoop.ingest.ring import latest
from streamkoop.methods.fused.experts.regression import inputs, pacing, resting, soft_sensor
from streamkoop.methods.fused.experts.regression.soft_sensor import is_proven, newest_reading
from streamkoop.methods.fused.experts.regression.state import FULL_INPUTS, GAPS, Regression
from streamkoop.methods.fused.experts.regression.terms import first_term, lift
from streamkoop.methods.fused.overdue import is_overdue
from streamkoop.methods.fused.state import REGRESSION, SLOW_TICKS, Fusion
from streamkoop.methods.per_sensor.reconstruction import DETAIL, HISTORY, Reconstruction, unsettled
from streamkoop.methods.per_sensor.sensor import STALE_DELAYS
from streamkoop.models.averages import CHANNELS
from streamkoop.models.subsets import TARGET

BUSY_SPACING, IDLE_SPACING = 4.0, 23.0
"""The least ticks between rows: for a model that is in use, and for one that only rehearses."""
CONSTANT_READINGS = 4
"""A sensor that has not moved in this many readings has nothing to teach until it does."""
USUAL_PERIODS = 1.3
"""An input that is silent for longer has missed a reading."""
MARGIN = 0.25
"""A nowcast stays within this many widths of the sensor's range."""


@kernel
def on_tick(own: Regression, base: Reconstruction, fusion: Fusion) -> None:
    clock, step = own.clock, base.ticks.config.step
    tick, clock.ticks = clock.ticks, clock.ticks + 1
    clock.origin = clock.origin if tick else base.ticks.closed * step
    inputs.follow_signals(own, base, fusion)
    resting.review(own, base, fusion)
    for column in range(len(base.sensors)):
        sensor, blended = base.sensors[column], fusion.sensors[column]
        if sensor.config.on_change or not (blended.work.readings or own.sensors[column].is_active):
            continue
        measurement, origin = blended.work, own.signals[column].origin
        is_slow, overdue = (
            sensor.clock.period > SLOW_TICKS * step,
            is_overdue(blended, sensor, base),
        )
        has_weight = is_slow and blended.blend.weights[REGRESSION] > 0.0
        if own.sensors[column].is_active:
            own.paths[column, tick % HISTORY] = own.paths[column, (tick - 1) % HISTORY]
        is_wanted = is_slow if measurement.readings else has_weight or overdue
        if is_wanted and own.sensors[column].is_active and not _is_constant(own, column):
            wait = 0.0 if overdue else pacing.nowcast_wait(own, base, fusion, column)
            value, variance = _estimate(own, base, column, tick, wait)
            if measurement.readings:
                measurement.predictions[REGRESSION] = value
                measurement.variances[REGRESSION] = variance
                # Just after a reading the error is small, but it is the noise, not nothing.
                blended.variances[REGRESSION] = 0.1 * variance
            else:
                blended.nowcasts[REGRESSION], blended.variances[REGRESSION] = value, variance
        if measurement.readings:
            _take(own, base, fusion, column, tick, measurement.value - origin, False)


@kernel
def _is_constant(own: Regression, column: int) -> bool:
    signal = own.signals[column]
    return signal.high == signal.low and own.sensors[column].readings >= CONSTANT_READINGS


@kernel
def before_tick(own: Regression, base: Reconstruction, fusion: Fusion, tick: int) -> None:
    if not fusion.progress.running:
        own.clock.segment_start = own.clock.ticks
        for soft in own.sensors:
            soft.readings = 0


@kernel
def on_late_reading(
    own: Regression, base: Reconstruction, fusion: Fusion, column: int, time: int, value: float
) -> None:
    is_known = fusion.progress.running and own.signals[column].ticks > 0
    if is_known and not base.sensors[column].config.on_change:
        tick = own.clock.ticks - 1 - (base.ticks.closed + -time // base.ticks.config.step)
        _take(own, base, fusion, column, tick, value - own.signals[column].origin, True)


@kernel
def _estimate(
    own: Regression, base: Reconstruction, column: int, tick: int, wait: float
) -> tuple[float, float]:
    """The nowcast and its variance, from the two gaps nearest to its age; or NaN and 0."""
    soft, models = own.sensors[column], own.gap_models[column * len(GAPS) :]
    if not (soft.readings and is_proven(models[0])):
        return math.nan, 0.0
    reading, terms = newest_reading(own, column), first_term(soft.inputs)
    row, anchor, age = own.work.rows[0, :terms], soft.anchor[:terms], float(tick - reading.tick)
    if soft.anchor_is_stale:
        lift(own, base, column, max(reading.tick, own.clock.segment_start), anchor)
        soft.anchor_is_stale = False
    lift(own, base, column, tick, row)
    near = 0
    while near + 1 < len(GAPS) and is_proven(models[near + 1]) and models[near + 1].gap <= age:
        near += 1
    far_share = 0.0
    if near + 1 < len(GAPS) and is_proven(models[near + 1]) and age > models[near].gap:
        far_share = math.log(age / models[near].gap) / math.log(
            models[near + 1].gap / models[near].gap
        )
    value, log_variance, silent = reading.value, 0.0, 0.0
    for number in range(near, near + 1 + (far_share > 0.0)):
        model, share = models[number], far_share if number > near else 1.0 - far_share
        soft_sensor.refresh(own, column, number, True, wait)
        value += share * soft_sensor.change(model, row, anchor, reading, age)
        log_variance += share * math.log(
            soft_sensor.variance(model, model.gap if far_share else age)
        )
        silent += share * _silent_inputs_variance(own, base, column, model.coefficients)
        if soft.previous_tick == tick - 1:
            moved = dot(row, model.coefficients) - dot(soft.previous[:terms], model.coefficients)
            own.paths[column, tick % HISTORY] += share * moved
    copy(row, soft.previous)
    soft.previous_tick = tick
    signal = own.signals[column]
    margin = MARGIN * (signal.high - signal.low)
    value = signal.origin + min(max(value, signal.low - margin), signal.high + margin)
    unrelated = 2.0 * max(signal.variance, base.sensors[column].signal.variance)
    most = max(unrelated, soft_sensor.variance(models[near], models[near].gap))
    return value, min(math.exp(log_variance), most) + min(silent, 2.0 * unrelated)


@kernel
def _silent_inputs_variance(
    own: Regression, base: Reconstruction, column: int, coefficients: Floats
) -> float:
    """The errors were measured with the inputs at hand. One that has missed a reading has moved."""
    soft, ticks, total = own.sensors[column], base.ticks, 0.0
    time, step = ticks.closed * ticks.config.step, ticks.config.step
    for place in range(soft.inputs):
        other = base.sensors[soft.columns[place]]
        silence = time - latest(other.ring)[0] - STALE_DELAYS * other.clock.delay - 0.5 * step
        missed = silence / max(other.clock.period, step) - USUAL_PERIODS
        if missed > 0.0 and not other.config.on_change:
            gain, first = 0.0, first_term(place)
            for term in range(first, first + (CHANNELS if place < FULL_INPUTS else 1)):
                gain += abs(coefficients[term])
            moved = min(other.model.hold_error * missed**2, 2.0 * other.signal.variance)
            total += gain**2 * moved
    return total


@kernel
def _take(
    own: Regression,
    base: Reconstruction,
    fusion: Fusion,
    column: int,
    tick: int,
    value: float,
    is_late: bool,
) -> None:
    """Learn from a reading. If it is the newest, later nowcasts start from it."""
    soft, signal = own.sensors[column], own.signals[column]
    resting.record(own, column, tick, value)
    is_newest = soft.readings == 0 or tick >= newest_reading(own, column).tick
    period = max(1.0, base.sensors[column].clock.period / base.ticks.config.step)
    has_weight = period > SLOW_TICKS and fusion.sensors[column].blend.weights[REGRESSION] > 0.1
    is_busy = is_late or has_weight or soft.outages > 0
    spacing = min(1.0 + signal.ticks // 256, BUSY_SPACING if is_busy else IDLE_SPACING)
    row = own.work.rows[0, : first_term(soft.inputs)]
    is_due = tick >= own.clock.segment_start and abs(tick - soft.trained) >= spacing
    is_trained = is_due and not _is_constant(own, column)
    if is_late and is_due:
        inputs.recall_levels(own, len(base.sensors), tick)
    if not soft.is_active:
        if is_due and signal.high > signal.low:
            soft.trained = tick
            inputs.note_reading(own, len(base.sensors), column, value)
        return
    wait = pacing.nowcast_wait(own, base, fusion, column) if is_trained else 0.0
    if is_trained:
        lift(own, base, column, tick, row)
        row[TARGET], soft.trained = value, tick
        soft_sensor.train(own, base, column, tick, row, max(spacing, period), wait)
    if is_newest:
        soft.outages += soft.readings and tick - newest_reading(own, column).tick > 20 * period
        _add_detail(own, base, fusion, column, tick)
        soft_sensor.append_reading(own, column, tick, value)
        if is_trained:
            copy(row, soft.anchor)
            soft.anchor_is_stale = False
    has_new_inputs = is_trained and inputs.note_reading(own, len(base.sensors), column, value)
    if has_new_inputs and period >= BUSY_SPACING:
        soft_sensor.retrain(own, base, column, period, wait)


@kernel
def _add_detail(
    own: Regression, base: Reconstruction, fusion: Fusion, column: int, tick: int
) -> None:
    """Between two readings, give the settled values the inputs' moves about the straight line."""
    soft, paths, newest = own.sensors[column], own.paths[column], own.clock.ticks - 1
    start, first = newest_reading(own, column).tick, soft.anchor_path
    soft.anchor_path = paths[max(tick, newest - HISTORY + 1) % HISTORY]
    if soft.readings == 0 or tick - start < 2:
        return
    offset, step = base.ticks.closed - newest, base.ticks.config.step
    share = fusion.sensors[column].regression_share
    width = own.signals[column].high - own.signals[column].low
    for number in unsettled(base, (start + offset) * step, (tick + offset - 1) * step):
        line = first + (soft.anchor_path - first) * (number - offset - start) / (tick - start)
        detail = share * min(max(paths[(number - offset) % HISTORY] - line, -width), width)
        base.history[number % HISTORY, DETAIL, column] = detail
