"""Starts the filters, and runs them on each tick's readings."""

from streamkoop._numba.decorators import hot_entry, kernel
from streamkoop.fusion import functions, priors
from streamkoop.fusion.bank import filter_at
from streamkoop.fusion.dynamics import Dynamics
from streamkoop.fusion.filter_state import FilterState, KalmanFilter
from streamkoop.fusion.kalman import (
    fix_coefficients,
    has_diverged,
    innovation_variance,
    predict,
    predicted_measurement,
    update,
)
from streamkoop.ingest.ring import latest
from streamkoop.methods.fused.experts.kalman import neighbours
from streamkoop.methods.fused.experts.kalman.pacing import may_pause
from streamkoop.methods.fused.experts.kalman.state import Filters
from streamkoop.methods.fused.scaling import in_units, standardised
from streamkoop.methods.fused.state import SLOW_TICKS, Fusion
from streamkoop.methods.per_sensor.reconstruction import Reconstruction

SAME_RATE = 1.2
YOUNG_STEPS = 300
"""A younger filter starts again whole when one of its sensors does, or a new one joins."""


@kernel
def _held(base: Reconstruction, fusion: Fusion, column: int) -> float:
    return standardised(fusion.scales[column], latest(base.sensors[column].ring)[1])


@kernel
def _order_by_rate(base: Reconstruction, kalman: KalmanFilter) -> None:
    """Fast sensors are read first, so that a slow one is scored with their help."""
    sensors, columns = kalman.model.config.sensors, kalman.state.columns
    for sensor in range(sensors):
        own, place = base.sensors[columns[sensor]], 0
        for other in range(sensors):
            rival = base.sensors[columns[other]]
            rival_key = (not rival.config.on_change, rival.clock.period, other)
            place += rival_key < (not own.config.on_change, own.clock.period, sensor)
        kalman.state.update_order[place] = sensor


@kernel
def start_sensor(base: Reconstruction, fusion: Fusion, kalman: KalmanFilter, sensor: int) -> None:
    column = kalman.state.columns[sensor]
    kalman.state.is_input[sensor] = base.sensors[column].config.on_change
    kalman.state.history_start = base.ticks.closed
    _order_by_rate(base, kalman)
    priors.reset_sensor(kalman, sensor, _held(base, fusion, column))


@kernel
def start_filter(base: Reconstruction, fusion: Fusion, kalman: KalmanFilter) -> None:
    kalman.state.started, kalman.state.correction = fusion.progress.age, 0.0
    for sensor in range(kalman.model.config.sensors):
        start_sensor(base, fusion, kalman, sensor)


@hot_entry
def start_bank(own: Filters, base: Reconstruction, fusion: Fusion) -> None:
    for index in range(len(own.bank.filters)):
        start_filter(base, fusion, filter_at(own.bank, index))


@kernel
def begin_segment(own: Filters, base: Reconstruction, fusion: Fusion, tick: int) -> None:
    for index in range(len(own.bank.filters)):
        kalman = filter_at(own.bank, index)
        kalman.state.history_start = tick - 1
        for sensor in range(kalman.model.config.sensors):
            priors.reset_state(kalman, sensor, _held(base, fusion, kalman.state.columns[sensor]))


@kernel
def _follow_scales(base: Reconstruction, fusion: Fusion, kalman: KalmanFilter) -> None:
    for sensor in range(kalman.model.config.sensors):
        column = kalman.state.columns[sensor]
        scaled, envelope = fusion.scales[column], base.sensors[column].signal.envelope
        margin = 0.5 * (envelope.high - envelope.low)
        kalman.model.low[sensor] = standardised(scaled, envelope.low - margin)
        kalman.model.high[sensor] = standardised(scaled, envelope.high + margin)
        if scaled.work.changed and fusion.progress.age - kalman.state.started < YOUNG_STEPS:
            start_filter(base, fusion, kalman)
        elif scaled.work.changed:
            start_sensor(base, fusion, kalman, sensor)
    for place in range(1, 1 + kalman.config.neighbours):
        if fusion.scales[kalman.state.columns[place]].work.changed:
            neighbours.forget(kalman, place)


@kernel
def prepare_functions(
    base: Reconstruction, fusion: Fusion, model: Dynamics, state: FilterState
) -> None:
    """Tell the user's terms where to find the functions, and what the state is in units."""
    terms = model.work.functions
    terms.address, terms.known = (
        fusion.progress.config.functions,
        min(len(base.sensors), len(terms.values)),
    )
    for column in range(terms.known):
        terms.values[column] = latest(base.sensors[column].ring)[1]
    for sensor in range(model.config.sensors):
        scaled = fusion.scales[state.columns[sensor]]
        terms.is_standardised &= not scaled.work.changed
        terms.columns[sensor] = state.columns[sensor]
        terms.centres[sensor], terms.scales[sensor] = scaled.centre, scaled.scale
    if not terms.is_standardised:
        point = model.work.point[: model.config.sensors]
        functions.standardise(terms, point, model.config.functions)


@kernel
def _use_readings(base: Reconstruction, fusion: Fusion, kalman: KalmanFilter) -> None:
    """A sensor is predicted with the help of faster ones only. One that is always read along with
    it would flatter the filter, and is of no help between their readings.
    """
    order, columns, predicted = kalman.state.update_order, kalman.state.columns, 0
    for place in range(kalman.model.config.sensors):
        sensor, column = order[place], columns[order[place]]
        measurement, period = fusion.sensors[column].work, base.sensors[column].clock.period
        if not measurement.readings:
            continue
        is_slow = period > SLOW_TICKS * base.ticks.config.step and not kalman.state.is_input[sensor]
        for later in range(
            max(place, predicted), kalman.model.config.sensors if is_slow else place + 1
        ):
            if base.sensors[columns[order[later]]].clock.period <= SAME_RATE * period:
                _predict_reading(fusion, kalman, order[later])
                predicted = later + 1
        value = standardised(fusion.scales[column], measurement.value)
        update(kalman, base.ticks.closed, sensor, value, measurement.age)


@kernel
def _predict_reading(fusion: Fusion, kalman: KalmanFilter, sensor: int) -> None:
    column, expert = kalman.state.columns[sensor], kalman.config.expert
    scaled, measurement = fusion.scales[column], fusion.sensors[column].work
    if measurement.readings and not scaled.work.changed:
        expected = predicted_measurement(kalman, sensor, measurement.age)
        variance = innovation_variance(kalman, sensor, measurement.age)
        measurement.predictions[expert] = in_units(scaled, expected)
        measurement.variances[expert] = scaled.scale**2 * variance


@kernel
def _report(fusion: Fusion, kalman: KalmanFilter) -> None:
    state, expert = kalman.state, kalman.config.expert
    for sensor in range(kalman.model.config.sensors):
        scaled, blended = (
            fusion.scales[state.columns[sensor]],
            fusion.sensors[state.columns[sensor]],
        )
        noise = 0.0 if blended.noise else state.measurement_noise[sensor]
        blended.nowcasts[expert] = in_units(scaled, state.estimate[sensor])
        blended.variances[expert] = scaled.scale**2 * (kalman.covariance[sensor, sensor] + noise)
        if blended.work.readings:
            since = state.estimate[sensor] - predicted_measurement(kalman, sensor, blended.work.age)
            blended.work.on_tick += (
                blended.blend.weights[kalman.config.expert] * scaled.scale * since
            )


@kernel
def filter_tick(own: Filters, base: Reconstruction, fusion: Fusion) -> None:
    """Sensors that are read at every tick come first, and their readings help the others."""
    for record in own.bank.filters:
        neighbours.offer(own, record, record.state.estimate, record.state.correction)
    for is_first in (True, False):
        for index in range(len(own.bank.filters)):
            record = own.bank.filters[index]
            sensor = base.sensors[record.state.columns[0]]
            is_fast = sensor.clock.period <= SLOW_TICKS * base.ticks.config.step
            if is_first == (is_fast or sensor.config.on_change):
                neighbours.gather(own, record)
                _filter(base, fusion, filter_at(own.bank, index), index)
                if is_first and record.config.neighbours:
                    own.work.terms[record.state.columns[0], -1] = record.state.correction


@kernel
def _filter(base: Reconstruction, fusion: Fusion, kalman: KalmanFilter, index: int) -> None:
    _follow_scales(base, fusion, kalman)
    if kalman.model.config.functions:
        prepare_functions(base, fusion, kalman.model, kalman.state)
    kalman.work.is_fixed = False
    if may_pause(base, fusion, kalman, index):
        fix_coefficients(kalman)
    predict(kalman, base.ticks.closed)
    predicted = kalman.state.estimate[0]
    _use_readings(base, fusion, kalman)
    kalman.state.correction = kalman.state.estimate[0] - predicted
    if has_diverged(kalman):
        start_filter(base, fusion, kalman)
    _report(fusion, kalman)
