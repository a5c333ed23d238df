"""One tick of the fused method: gather the readings, score the experts, blend their nowcasts."""

import math

from streamkoop._numba.decorators import kernel
from streamkoop.arrays import Floats
from streamkoop.fusion import blend as blends
from streamkoop.fusion import intervals
from streamkoop.fusion.blend import HOLD, TRUSTED, Blend
from streamkoop.ingest.outliers import bounded
from streamkoop.ingest.ring import earlier, latest
from streamkoop.methods.fused import between_readings, overdue, scaling
from streamkoop.methods.fused.backtest import Backtest, error_at
from streamkoop.methods.fused.experts import COUNT
from streamkoop.methods.fused.experts.hankel import needs_substitute
from streamkoop.methods.fused.state import (
    HANKEL,
    LINEAR_FILTER,
    REGRESSION,
    BlendedSensor,
    Fusion,
    Measurement,
)
from streamkoop.methods.per_sensor import sensor as sensors
from streamkoop.methods.per_sensor import surprise as surprises
from streamkoop.methods.per_sensor.reconstruction import Reconstruction
from streamkoop.methods.per_sensor.sensor import TrackedSensor
from streamkoop.methods.per_sensor.statistics import unfollowed_trend
from streamkoop.output import HELD, MODELLED, STALE
from streamkoop.records import QUALITY, SD, VALUE

MEMORY_READINGS = 200.0
CLEAN_SHARE = 0.8
"""A filter overstates its own error by about this much once its process noise is near zero."""


@kernel
def collect(measurement: Measurement, time: int, value: float, step: int) -> None:
    """Add a reading to the open tick."""
    if measurement.readings == 0:
        measurement.value = measurement.age = 0.0
        for expert in range(COUNT):
            measurement.predictions[expert], measurement.variances[expert] = math.nan, 0.0
    measurement.readings += 1
    measurement.value += (value - measurement.value) / measurement.readings
    measurement.age += (-time % step / step - measurement.age) / measurement.readings


@kernel
def begin_tick(base: Reconstruction, fusion: Fusion) -> None:
    """Clear the nowcasts, and check that each sensor still fits its scale."""
    for column in range(len(base.sensors)):
        blended, scaled, sensor = (
            fusion.sensors[column],
            fusion.scales[column],
            base.sensors[column],
        )
        measurement = blended.work
        if sensor.config.on_change:
            measurement.readings, measurement.age = 1, 0.0
            measurement.value = latest(sensor.ring)[1]
        for expert in range(COUNT):
            blended.nowcasts[expert], blended.variances[expert] = math.nan, 0.0
        measurement.on_tick = measurement.value
        if measurement.readings and scaled.scale:
            scaling.check_scale(scaled, sensor.signal)
        if scaled.work.drastic:
            blends.forget(blended.blend)
            intervals.forget(blended.calibrator)


@kernel
def end_tick(fusion: Fusion) -> None:
    for column in range(len(fusion.sensors)):
        fusion.sensors[column].work.readings = 0
        fusion.scales[column].work.changed = fusion.scales[column].work.drastic = False


@kernel
def clip(estimates: Floats, blend: Blend, sensor: TrackedSensor) -> None:
    """Keep every expert near the sensor's range. One with no answer holds."""
    if needs_substitute(blend, sensor) or math.isnan(estimates[HANKEL]):
        estimates[HANKEL] = estimates[LINEAR_FILTER]
    for expert in range(COUNT):
        value = estimates[expert]
        value = value if value == value else estimates[HOLD]
        estimates[expert] = bounded(sensor.signal.envelope, value)


@kernel
def _mean_variance(blend: Blend, variances: Floats) -> float:
    """Of the experts that know how error depends on age and on the other sensors' readings."""
    total = weight = 0.0
    for expert in range(COUNT):
        if variances[expert] > 0.0:
            share = (blend.weights[expert] + 1e-3) ** 2
            total, weight = total + share * variances[expert], weight + share
    return total / weight if weight else 0.0


@kernel
def _learn(blended: BlendedSensor, sensor: TrackedSensor, step: int, experts: int) -> None:
    """Score the experts, and the interval, on the tick's reading."""
    measurement = blended.work
    clip(measurement.predictions, blended.blend, sensor)
    variance = _mean_variance(blended.blend, measurement.variances)
    error = measurement.value - blends.mix(blended.blend, measurement.predictions[:COUNT])
    gap = latest(sensor.ring)[0] - earlier(sensor.ring, 1)[0]
    surprises.note(sensor.surprise, error, gap / sensors.period_or_guess(sensor, step))
    if variance > 0.0:
        blended.last_variance = variance
        intervals.observe(blended.calibrator, min(error**2 / variance, 1e12))
    for expert in range(COUNT):
        measurement.errors[expert] = measurement.value - measurement.predictions[expert]
    blends.score(blended.blend, measurement.errors[:experts], MEMORY_READINGS)


@kernel
def _nowcast(blended: BlendedSensor, sensor: TrackedSensor, periods: float) -> tuple[float, float]:
    """The blend and its standard deviation, `periods` after the sensor's last reading."""
    regressed = blended.nowcasts[REGRESSION]  # It keeps to a range of its own, which never shrinks.
    clip(blended.nowcasts, blended.blend, sensor)
    if not math.isnan(regressed):
        blended.nowcasts[REGRESSION] = regressed
    variance = _mean_variance(blended.blend, blended.variances)
    if blended.noise:
        variance *= CLEAN_SHARE
    elif variance < blended.last_variance:
        # Errors are only ever seen at the end of a gap, so smaller ones within it are a guess.
        variance = variance**0.65 * blended.last_variance**0.35
    variance *= intervals.variance(blended.calibrator)
    # The interval was calibrated on gaps of one period, and deserves less faith beyond them.
    widened = min(variance * math.sqrt(max(1.0, 0.5 * periods)), 2.0 * sensor.signal.variance)
    return blends.mix(blended.blend, blended.nowcasts[:COUNT]), math.sqrt(max(variance, widened))


@kernel
def blend_tick(base: Reconstruction, fusion: Fusion, backtest: Backtest) -> None:
    """Put the blend in `base.now`, for each sensor whose experts have been scored enough."""
    step, now = base.ticks.config.step, base.now
    for column in range(len(base.sensors)):
        blended, sensor = fusion.sensors[column], base.sensors[column]
        has_never_moved = sensors.is_constant(sensor) and not fusion.scales[column].scale
        if sensor.config.on_change or has_never_moved:
            continue
        if blended.work.readings and sensor.run > 1 and fusion.scales[column].scale:
            _learn(blended, sensor, step, fusion.progress.config.experts)
        time = base.ticks.closed * step
        age = time - latest(sensor.ring)[0] if sensor.in_segment else math.inf
        is_modelled = now[QUALITY, column] == MODELLED
        if blended.calibrator.count >= TRUSTED:
            periods = min(age / sensors.period_or_guess(sensor, step), 1e12)
            now[VALUE, column], now[SD, column] = _nowcast(blended, sensor, periods)
            is_modelled = blended.blend.weights[HOLD] < 1.0
        if overdue.is_overdue(blended, sensor, base) and blended.variances[REGRESSION] > 0.0:
            most = math.inf if sensor.clock.delay else error_at(backtest, column, age / step)
            value, variance = overdue.combine(
                blended, now[VALUE, column], now[SD, column] ** 2, most
            )
            now[VALUE, column], now[SD, column] = value, math.sqrt(variance)
            is_modelled = value != latest(sensor.ring)[1]
        else:
            blended.overdue_ticks = 0
            if not blended.work.readings:
                period = max(sensor.clock.period / step, 1.0)
                memory = period * min(1.0 + 0.25 * blended.blend.count, 0.25 * MEMORY_READINGS)
                excess, widening = between_readings.discount(blended, memory)
                now[VALUE, column] -= excess
                now[SD, column] *= widening
        if sensor.in_segment and not blended.work.readings:
            now[SD, column] = math.hypot(now[SD, column], unfollowed_trend(sensor.signal, age))
        if now[QUALITY, column] != STALE:
            now[QUALITY, column] = MODELLED if is_modelled else HELD
