"""A soft sensor rests while it is not needed, and then catches up from a record of its readings."""

from streamkoop._numba.decorators import entry, kernel
from streamkoop._numba.vectors import fill
from streamkoop.arrays import Floats
from streamkoop.fusion import blend as blends
from streamkoop.fusion.blend import HOLD, Blend
from streamkoop.methods.fused.between_readings import best_other
from streamkoop.methods.fused.experts.regression import inputs, soft_sensor
from streamkoop.methods.fused.experts.regression.pacing import FEW_SENSORS, SHORT_PERIOD
from streamkoop.methods.fused.experts.regression.state import LEADS, Regression
from streamkoop.methods.fused.experts.regression.terms import first_term, lift
from streamkoop.methods.fused.state import REGRESSION, SLOW_TICKS, BlendedSensor, Fusion
from streamkoop.methods.per_sensor.reconstruction import Reconstruction
from streamkoop.methods.per_sensor.sensor import OUTAGE_PERIODS
from streamkoop.models.subsets import TARGET

REHEARSING_SENSORS = 32
"""Up to so many, a sensor that is read at every tick trains for an outage before it has one."""
JUDGED_READINGS = 40
WELL_PREDICTED, YOUNG_ALLOWANCE = 0.03, 6.0
"""Another expert is good enough at this share of holding's squared error, and more when young."""
FAR_AHEAD = 20.0
"""Unless the regression has been seen to leave so many times less."""
LEAST_PATIENCE = 256
"""The fewest ticks for which a model goes on when it is no longer needed."""
LEAST_WEIGHT, RETRY = 0.1, 3
"""Among many sensors, a model with less weight rests, for so many times the stream's age."""
RECORDED_TICKS = 10_000
ZERO = 1e-44
"""Stands for a reading of 0 in the record."""
MOST_ROWS, SOLUTIONS = 1000, 32
"""What catching up may cost."""
SENSORS_PER_START = 64
"""One model among so many catches up in a tick, so that a common failure stalls nothing."""


@kernel
def record(own: Regression, column: int, tick: int, value: float) -> None:
    if tick >= own.clock.ticks - min(own.signals[column].ticks, RECORDED_TICKS):
        own.recorded[column, tick % own.recorded.shape[1]] = min(max(value, -1e38), 1e38) or ZERO


@kernel
def _is_out(base: Reconstruction, fusion: Fusion, column: int) -> bool:
    period, step = base.sensors[column].clock.period, base.ticks.config.step
    silence = base.ticks.closed * step - fusion.sensors[column].last_time
    return period > 0.0 and silence > OUTAGE_PERIODS * max(period, step)


@kernel
def _is_needed(own: Regression, base: Reconstruction, fusion: Fusion, column: int) -> bool:
    clock, step, sensors = base.sensors[column].clock, base.ticks.config.step, len(base.sensors)
    soft, blended = own.sensors[column], fusion.sensors[column]
    if clock.delay or clock.period >= SHORT_PERIOD * step:
        return True
    if _is_out(base, fusion, column):
        # If a whole plant falls silent, its models would all catch up for nothing.
        has_news = soft.is_active or sensors <= FEW_SENSORS
        due = blended.last_time + OUTAGE_PERIODS * clock.period
        for other in soft.columns[: soft.inputs]:
            has_news |= fusion.sensors[other].last_time > due
        return has_news
    if 0.0 < clock.period <= SLOW_TICKS * step:
        return sensors <= REHEARSING_SENSORS
    if blended.blend.count < JUDGED_READINGS:
        return sensors <= FEW_SENSORS
    moments, best = blended.blend.moments, best_other(blended.blend)
    is_far_ahead = moments[best, best] > FAR_AHEAD * moments[REGRESSION, REGRESSION]
    if soft.is_active and is_far_ahead and blended.regression_share > 0.5:
        return True
    if not blended.work.readings or _is_well_predicted(blended.blend):
        return False
    if soft.is_active:
        return sensors <= FEW_SENSORS or blended.blend.weights[REGRESSION] > LEAST_WEIGHT
    return own.clock.ticks > soft.next_trial


@kernel
def _is_well_predicted(blend: Blend) -> bool:
    best, share = best_other(blend), WELL_PREDICTED + YOUNG_ALLOWANCE / (blend.count + 1)
    return bool(blend.moments[best, best] < share * blend.moments[HOLD, HOLD])


@kernel
def review(own: Regression, base: Reconstruction, fusion: Fusion) -> None:
    """Start the models that are needed, and stop those that have not been for half their life."""
    tick, is_small = own.clock.ticks - 1, len(base.sensors) <= FEW_SENSORS
    starts = FEW_SENSORS if is_small else 1 + len(base.sensors) // SENSORS_PER_START
    for column in range(len(base.sensors)):
        soft, signal = own.sensors[column], own.signals[column]
        own.recorded[column, tick % own.recorded.shape[1]] = 0.0
        if signal.high == signal.low or base.sensors[column].config.on_change:
            continue
        if _is_needed(own, base, fusion, column):
            if starts and not soft.is_active:
                _catch_up(own, base, column)
                starts -= 1
            soft.needed = tick if soft.is_active else soft.needed
        elif soft.is_active:
            patience = RECORDED_TICKS if soft.outages else min(soft.needed, RECORDED_TICKS)
            if tick - soft.needed > max(patience, LEAST_PATIENCE):
                _stop(own, fusion.sensors[column], column)
        if soft.sees_others != (soft.is_active or is_small):
            soft.sees_others = not soft.sees_others
            for place in range(soft.inputs):
                inputs.join_forecasts(own, column, place, 0, len(LEADS))


@kernel
def _stop(own: Regression, blended: BlendedSensor, column: int) -> None:
    soft, tick = own.sensors[column], own.clock.ticks
    soft.is_active = False
    if not _is_well_predicted(blended.blend):  # It has had its chance.
        soft.next_trial = tick + RETRY * min(tick, RECORDED_TICKS)
    soft_sensor.forget(own, column)
    blends.withdraw(blended.blend, REGRESSION, best_other(blended.blend))


@kernel
def _catch_up(own: Regression, base: Reconstruction, column: int) -> None:
    soft, newest = own.sensors[column], own.clock.ticks - 1
    first = max(newest - min(own.signals[column].ticks, RECORDED_TICKS), own.clock.segment_start)
    period = max(1.0, base.sensors[column].clock.period / base.ticks.config.step)
    spacing, wait = 1 + (newest - first) // MOST_ROWS, (newest - first) / SOLUTIONS
    row = own.work.rows[0, : first_term(soft.inputs)]
    soft.is_active, soft.readings, soft.trained = True, 0, first
    soft.anchor_path, soft.previous_tick = 0.0, -1
    fill(own.paths[column], 0.0)
    for tick in range(first, newest):
        value = float(own.recorded[column, tick % own.recorded.shape[1]])
        if value and tick - soft.trained >= spacing:
            lift(own, base, column, tick, row)
            row[TARGET], soft.trained = value, tick
            soft_sensor.train(own, base, column, tick, row, max(float(spacing), period), wait)
        if value:
            soft_sensor.append_reading(own, column, tick, value)


@entry
def write_influences(own: Regression, spare: Regression, base: Reconstruction, out: Floats) -> None:
    for column in range(len(base.sensors)):
        soft, signal, shares = own.sensors[column], own.signals[column], own.work.rows[-1]
        if soft.is_active or signal.high == signal.low:
            inputs.input_shares(own, column, shares)
        else:
            _catch_up(spare, base, column)
            inputs.input_shares(spare, column, shares)
        for place in range(soft.inputs):
            out[column, soft.columns[place]] = shares[place]
