"""The paper's first step for one sensor: from its readings to its value at any instant."""

import math

from streamkoop._numba.decorators import kernel
from streamkoop._numba.records import Record
from streamkoop._numba.vectors import copy
from streamkoop.arrays import Floats
from streamkoop.ingest.clock import SamplingClock, note_first_reading, note_gap
from streamkoop.ingest.outliers import REVIEW_AT, UNCHECKED, bounded, narrow_to
from streamkoop.ingest.ring import CAPACITY, RingBuffer, curve_at, earlier, latest, push
from streamkoop.methods.per_sensor import statistics
from streamkoop.methods.per_sensor import surprise as surprises
from streamkoop.methods.per_sensor.statistics import SignalStatistics
from streamkoop.methods.per_sensor.surprise import Surprise
from streamkoop.models import hankel as hankels
from streamkoop.models.hankel import Hankel, HankelPath
from streamkoop.signals import kinds
from streamkoop.signals.kinds import SignalKind

OUTAGE_PERIODS = 3.5
"""A longer gap ends a run of readings, and so does a step. No window spans two runs."""
STALE_PERIODS, STALE_DELAYS = 5.0, 1.5
MISFIT = 5.0
"""A model starts again if it opens a run with this many times its usual error, or holding's."""
SMOOTH = 0.3
"""Unless the model's squared error is under this share of holding's, a line interpolates better."""
UNKNOWN_PERIOD_STEPS = 100.0
MEMORY_SAMPLES = 2000.0
MAX_PERIODS_AHEAD = 5000.0


class SensorConfig(Record):
    on_change: bool
    max_order: int
    memory: float
    """Nanoseconds, or 0 for `MEMORY_SAMPLES` periods."""


class SensorPredictor(Record):
    """The Hankel model, the samples that it starts from, and how well it has done."""

    hankel: Hankel
    origin: float
    """Subtracted from the samples, so that a large offset costs no precision."""
    has_window: bool
    window: HankelPath
    path: HankelPath
    short_runs: int
    scored: int
    model_error: float
    hold_error: float
    """Recent mean squared errors on each reading, before it was used."""


class TrackedSensor(Record):
    config: SensorConfig
    ring: RingBuffer
    clock: SamplingClock
    in_segment: bool
    run: int
    """How many of the latest readings came with no outage or step between them."""
    kind: SignalKind
    signal: SignalStatistics
    model: SensorPredictor
    surprise: Surprise


@kernel
def period_or_guess(sensor: TrackedSensor, step: int) -> float:
    return sensor.clock.period or UNKNOWN_PERIOD_STEPS * step


@kernel
def is_constant(sensor: TrackedSensor) -> bool:
    """Whether all its recent readings are the same. Such a sensor has nothing to teach."""
    return sensor.signal.envelope.high == sensor.signal.envelope.low


@kernel
def is_modelled(sensor: TrackedSensor) -> bool:
    usable = sensor.model.has_window and sensor.model.hankel.ready and sensor.model.scored > 2
    return usable and sensor.model.model_error <= sensor.model.hold_error


@kernel
def is_stale(sensor: TrackedSensor, time: int, segment_start: int, step: int) -> bool:
    if sensor.config.on_change:
        return False
    period, delay = period_or_guess(sensor, step), STALE_DELAYS * sensor.clock.delay
    if sensor.in_segment:
        return time - latest(sensor.ring)[0] > STALE_PERIODS * period + delay + step
    return time - segment_start > sensor.clock.dead_time + delay + period


@kernel
def begin_path(sensor: TrackedSensor, path: HankelPath) -> None:
    copy(sensor.model.window.samples[: sensor.model.hankel.order + 1], path.samples)
    path.steps = 0


@kernel
def predict(sensor: TrackedSensor, path: HankelPath, age: float) -> float:
    """The Hankel model's value `age` ns after the latest reading."""
    periods = min(age / sensor.clock.period, MAX_PERIODS_AHEAD)
    return bounded(
        sensor.signal.envelope,
        sensor.model.origin + hankels.extrapolate(sensor.model.hankel, path, periods),
    )


@kernel
def nowcast(sensor: TrackedSensor, time: int) -> float:
    last_time, last_value = latest(sensor.ring)
    if time == last_time or not is_modelled(sensor):
        return last_value
    # Further out, an unchecked recurrence does more harm than good.
    age = min(float(time - last_time), 2.0 * STALE_PERIODS * sensor.clock.period)
    return predict(sensor, sensor.model.path, age)


@kernel
def uncertainty(sensor: TrackedSensor, age: float, step: int) -> float:
    """The error seen after one period, grown with age, up to that of two unrelated readings."""
    if sensor.ring.count < 2:
        return abs(latest(sensor.ring)[1]) * min(1.0, age / step)
    error = sensor.model.model_error if is_modelled(sensor) else sensor.model.hold_error
    unrelated = max(error, 2.0 * sensor.signal.variance)
    if age == math.inf or sensor.clock.count == 0:
        return math.sqrt(unrelated)
    periods = max(age, 0.25 * step) / period_or_guess(sensor, step)
    return math.sqrt(min(error * periods * max(periods, 1.0), unrelated))


@kernel
def interpolate(sensor: TrackedSensor, time: int) -> float:
    """The value at a time within the current run."""
    if is_constant(sensor):
        return sensor.signal.envelope.low
    value = _on_curve(sensor, time)
    if not kinds.is_constrained(sensor.kind):
        return value
    possible = kinds.between_readings(sensor.kind, sensor.ring, time, value)
    return value if math.isnan(possible) else possible


@kernel
def _on_curve(sensor: TrackedSensor, time: int) -> float:
    order = sensor.model.hankel.order
    age = float(latest(sensor.ring)[0] - time)
    if not (is_modelled(sensor) and sensor.model.model_error < SMOOTH * sensor.model.hold_error):
        return curve_at(sensor.ring, sensor.run, age, 0.0)
    # Samples put on the lattice by the plain curve know no more than that curve.
    even = sensor.clock.steady >= order and age <= order * sensor.clock.period
    if not even:
        return curve_at(sensor.ring, sensor.run, age, 1.0)
    position = order - age / sensor.clock.period
    value = hankels.interpolate(sensor.model.hankel, sensor.model.window.samples, position)
    return bounded(sensor.signal.envelope, sensor.model.origin + value)


@kernel
def breaks_run(sensor: TrackedSensor, time: int, value: float) -> bool:
    if sensor.run == 0:
        return False
    last_time, last_value = latest(sensor.ring)
    outage = 0.0 < OUTAGE_PERIODS * sensor.clock.period < time - last_time
    return outage or statistics.is_step(sensor.signal, value - last_value, sensor.ring.count)


@kernel
def _start_model(sensor: TrackedSensor, order: int) -> None:
    hankels.reset(sensor.model.hankel, order)
    sensor.model.origin = latest(sensor.ring)[1]
    sensor.model.has_window, sensor.model.scored, sensor.model.short_runs = False, 0, 0


@kernel
def end_run(sensor: TrackedSensor) -> None:
    """Where runs keep ending before a window is full, the window shrinks to what they hold."""
    if 2 < sensor.run <= sensor.model.hankel.order and not sensor.model.hankel.ready:
        sensor.model.short_runs += 1
        if sensor.model.short_runs == 3:
            _start_model(sensor, sensor.run - 1)
    sensor.run, sensor.model.has_window = 0, False


@kernel
def _score(sensor: TrackedSensor, model_error: float, change: float) -> None:
    sensor.model.scored += 1
    rate = max(1.0 / sensor.model.scored, 0.02)
    sensor.model.model_error += rate * (model_error**2 - sensor.model.model_error)
    sensor.model.hold_error += rate * (change**2 - sensor.model.hold_error)


@kernel
def _forget_first_readings(sensor: TrackedSensor) -> None:
    """Work every statistic out again without the readings that the outlier gate could not check."""
    kept = REVIEW_AT - UNCHECKED
    sensor.model.hold_error = statistics.recompute(sensor.signal, sensor.ring, kept)
    sensor.run = min(sensor.run, kept)
    _start_model(sensor, sensor.model.hankel.order)


@kernel
def _put_on_lattice(sensor: TrackedSensor, window: Floats) -> bool:
    """Write samples one period apart that end at the latest reading, if the run holds them."""
    order, ring, period = sensor.model.hankel.order, sensor.ring, sensor.clock.period
    if sensor.run > order and sensor.clock.steady >= order:
        for back in range(order + 1):
            window[order - back] = earlier(ring, back)[1] - sensor.model.origin
        return True
    covered = latest(ring)[0] - earlier(ring, min(sensor.run, CAPACITY) - 1)[0]
    if period == 0.0 or covered < (order - 0.25) * period:
        return False
    for back in range(order + 1):
        window[order - back] = curve_at(ring, sensor.run, back * period, 1.0) - sensor.model.origin
    return True


@kernel
def _learn_window(sensor: TrackedSensor, predicted: bool) -> None:
    hankel, window = sensor.model.hankel, sensor.model.window.samples
    sensor.model.has_window = _put_on_lattice(sensor, window)
    if not sensor.model.has_window:
        return
    if hankel.ready and not predicted:
        # A run's first window is its only one when runs are short, so it must be scored too.
        last, change = window[hankel.order], window[hankel.order] - window[hankel.order - 1]
        error = last - hankels.next_sample(hankel, window)
        if sensor.model.scored and error**2 > MISFIT**2 * max(
            sensor.model.model_error, sensor.model.hold_error
        ):
            _start_model(sensor, hankel.order)
            return
        _score(sensor, error, change)
    forgetting = 1.0 - 1.0 / MEMORY_SAMPLES
    if sensor.config.memory:
        forgetting = math.exp(-sensor.clock.period / sensor.config.memory)
    hankels.learn(hankel, window, forgetting)
    begin_path(sensor, sensor.model.path)


@kernel
def observe(sensor: TrackedSensor, time: int, value: float, segment_start: int) -> None:
    """Score the model on a reading, then learn from it. See `breaks_run` first."""
    last_time, last_value = latest(sensor.ring)
    gap, change = float(time - last_time), value - last_value
    predicted = sensor.model.has_window and sensor.model.hankel.ready
    error = value - predict(sensor, sensor.model.path, gap) if predicted else change
    if sensor.in_segment and not sensor.config.on_change:
        miss = error if is_modelled(sensor) else change
        surprises.note(sensor.surprise, miss, gap / (sensor.clock.period or gap))
        surprises.note_change(sensor.surprise, change)
    if predicted:
        _score(sensor, error, change)
    elif sensor.in_segment and sensor.model.scored == 0:
        sensor.model.hold_error += (change**2 - sensor.model.hold_error) / min(
            sensor.ring.count, 16
        )
    push(sensor.ring, time, value)
    statistics.note_level(sensor.signal, value, gap * sensor.in_segment, sensor.ring.count)
    sensor.run += 1
    new_rate = False
    if sensor.in_segment:
        new_rate = note_gap(sensor.clock, gap)
        statistics.note_change(sensor.signal, change, sensor.ring.count)
    else:
        note_first_reading(sensor.clock, float(time - segment_start))
        sensor.in_segment = True
    if sensor.ring.count == REVIEW_AT and narrow_to(sensor.signal.envelope, sensor.signal.later):
        _forget_first_readings(sensor)
    outgrown = (
        sensor.model.hankel.order < sensor.config.max_order
        and sensor.run > 4 * sensor.config.max_order
    )
    if new_rate or outgrown or sensor.model.hankel.order == 0:
        _start_model(sensor, sensor.config.max_order)
    if not sensor.config.on_change and (sensor.model.has_window or not is_constant(sensor)):
        _learn_window(sensor, predicted)
