"""An extended Kalman filter over a few sensors' state and their model's coefficients, jointly.

    predict    x ← f(x)      P ← F·P·Fᵀ + Q
    update     y = z − H·x   S = H·P·Hᵀ + R   K = P·Hᵀ/S   x ← x + K·y   P ← P − K·S·Kᵀ

Readings are taken one at a time, so S is a scalar and each is a rank-one update. For the
coefficients that is recursive least squares which knows how uncertain its regressors are, so it
needs no interpolated states to learn from.
"""

import math

from streamkoop._numba.decorators import kernel
from streamkoop._numba.lanes import WIDTH
from streamkoop._numba.vectors import (
    add_rows,
    add_scaled,
    copy,
    dot,
    fill,
    padded,
    subtract_and_add_rows,
    subtract_outer,
)
from streamkoop.arrays import Floats
from streamkoop.fusion import dynamics
from streamkoop.fusion.filter_state import (
    AGE,
    COVARIANCE,
    FILTERED,
    GAIN,
    INNOVATION,
    JACOBIAN,
    PRECISION,
    KalmanFilter,
)

MAX_VARIANCE = 25.0
JUMP = 20.0
"""A reading this many standard deviations off is a step, not noise."""


@kernel
def predict(kalman: KalmanFilter, tick: int) -> None:
    """x ← f(x) and P ← F·P·Fᵀ + Q, up to `tick`."""
    model, x = kalman.model, kalman.state.estimate
    states, saved = model.config.states, kalman.history[tick % len(kalman.history)]
    for sensor in range(model.config.sensors):
        copy(kalman.covariance[sensor, :states], saved[COVARIANCE, sensor])
        saved[COVARIANCE, sensor, FILTERED] = x[sensor]
        fill(saved[GAIN, sensor], 0.0)
    dynamics.advance(model, x[states:], x)
    dynamics.linearise(model, x[states:], x, saved[JACOBIAN])
    _multiply_by_jacobian(kalman, saved[JACOBIAN])
    _add_second_order_term(kalman)
    _shift_covariance(kalman)
    _limit_variances(kalman)


@kernel
def update(kalman: KalmanFilter, tick: int, sensor: int, z: float, age: float) -> None:
    """Use the reading z, taken `age` steps before the tick."""
    state, p, saved = kalman.state, kalman.covariance, kalman.history[tick % len(kalman.history)]
    sensors, states = kalman.model.config.sensors, kalman.model.config.states
    width = padded(_length(kalman))
    now, last, before = measurement_weights(age)
    ph = state.downdate_vector[:width]  # P·Hᵀ, once the last one has been used
    if state.downdate_pending:
        subtract_outer(ph, p, states, kalman.config.length, states & -WIDTH, width)
    copy(p[sensor, :width], ph)
    if age:
        for lag, weight in enumerate((now - 1.0, last, before)):
            add_scaled(weight, p[sensor + lag * sensors, :width], ph)
    hph = now * ph[sensor] + last * ph[sensor + sensors] + before * ph[sensor + 2 * sensors]
    s: float = hph + state.measurement_noise[sensor]
    y = z - predicted_measurement(kalman, sensor, age)
    # A reading that no noise explains is a step of that sensor alone, and teaches the model little.
    jump = 0.0 if state.is_input[sensor] else max(0.0, y**2 - JUMP**2 * s)
    if jump > 0.0:
        state.process_noise[sensor, sensor] += 0.02 * min(jump, JUMP**2 * s)
        for row in range(sensor, states, sensors):
            ph[row] += jump
            for other in range(sensor, states, sensors):
                p[row, other] += jump
    precision = 1.0 / (s + jump)
    for index in range(states):
        saved[GAIN, sensor, index] = ph[index] * precision
    saved[GAIN, sensor, INNOVATION], saved[GAIN, sensor, PRECISION] = y, precision
    saved[JACOBIAN, sensor, AGE] = age
    add_scaled(y * precision, ph, state.estimate)
    # K·S·Kᵀ is the outer product of P·Hᵀ/√S, which is NaN if rounding has made P indefinite.
    add_scaled(math.sqrt(precision) - 1.0, ph, ph)
    subtract_outer(ph, p, 0, states, 0, width)
    state.downdate_pending = not kalman.work.is_fixed


@kernel
def fix_coefficients(kalman: KalmanFilter) -> None:
    """For this tick. Their covariance waits as it is, and loses its ties to the state."""
    state, p, model = kalman.state, kalman.covariance, kalman.model.config
    states, length = model.states, kalman.config.length
    kalman.work.is_fixed, is_tied = True, state.downdate_pending
    for sensor in range(model.sensors):
        is_tied |= p[sensor, states + sensor * model.terms] != 0.0
    if state.downdate_pending:
        subtract_outer(state.downdate_vector, p, states, length, states & -WIDTH, padded(length))
        state.downdate_pending = False
    for row in range(states if is_tied else 0):
        fill(p[row, states:], 0.0)


@kernel
def _length(kalman: KalmanFilter) -> int:
    """Of the part of the estimate that is being filtered."""
    return kalman.model.config.states if kalman.work.is_fixed else kalman.config.length


@kernel
def measurement_weights(age: float) -> tuple[float, float, float]:
    """The entries of H: the parabola through the last three ticks, `age` steps back."""
    return 0.5 * (1.0 - age) * (2.0 - age), age * (2.0 - age), 0.5 * age * (age - 1.0)


@kernel
def predicted_measurement(kalman: KalmanFilter, sensor: int, age: float) -> float:
    """H·x."""
    sensors, (now, last, before) = kalman.model.config.sensors, measurement_weights(age)
    x = kalman.state.estimate
    return float(now * x[sensor] + last * x[sensor + sensors] + before * x[sensor + 2 * sensors])


@kernel
def innovation_variance(kalman: KalmanFilter, sensor: int, age: float) -> float:
    """S = H·P·Hᵀ + R."""
    sensors, h = kalman.model.config.sensors, measurement_weights(age)
    s: float = kalman.state.measurement_noise[sensor]
    for row in range(3 if age else 1):
        for column in range(3 if age else 1):
            s += (
                h[row]
                * kalman.covariance[sensor + row * sensors, sensor + column * sensors]
                * h[column]
            )
    return s


@kernel
def has_diverged(kalman: KalmanFilter) -> bool:
    for sensor in range(kalman.model.config.sensors):
        variance = kalman.covariance[sensor, sensor]
        if not (math.isfinite(kalman.state.estimate[sensor]) and variance >= 0.0):
            return True
    return False


@kernel
def _multiply_by_jacobian(kalman: KalmanFilter, jacobian: Floats) -> None:
    """F·P and F·P·Fᵀ for the newest tick's rows of F.

    Such a row is `jacobian` on the state, φ on the sensor's own coefficients, and 0 elsewhere.
    """
    state, work, p, model = kalman.state, kalman.work, kalman.covariance, kalman.model.config
    states, width, terms = model.states, padded(_length(kalman)), model.terms
    inputs = model.sensors if model.is_flow else states
    features = kalman.model.work.features[: terms * (not work.is_fixed)]
    for sensor in range(model.sensors):
        fp, own = work.fp[sensor, :width], states + sensor * terms
        fill(fp, 0.0)
        if state.downdate_pending:
            subtract_and_add_rows(state.downdate_vector, features, p, own, states & -WIDTH, fp)
        else:
            add_rows(features, p[own:], states & -WIDTH, width, fp)
        for index in range(0 if work.is_fixed else states):
            fp[index] = dot(features, p[index, own:])
        add_rows(jacobian[sensor, :inputs], p, 0, width, fp)
        for other in range(sensor + 1):
            through_state = dot(jacobian[other, :states], fp)
            shared = through_state + dot(features, fp[states + other * terms :])
            work.fpf[sensor, other] = work.fpf[other, sensor] = shared
    state.downdate_pending = False


@kernel
def _add_second_order_term(kalman: KalmanFilter) -> None:
    """Var(w·x) also holds Var(w)·Var(x), for each linear coefficient w."""
    p, model = kalman.covariance, kalman.model.config
    weight = kalman.config.hyperparameters.second_order_weight
    for sensor in range(model.sensors):
        for other in range(model.sensors):
            index = model.states + sensor * model.terms + 1 + other
            kalman.work.fpf[sensor, sensor] += weight * p[index, index] * p[other, other]


@kernel
def _shift_covariance(kalman: KalmanFilter) -> None:
    """P ← F·P·Fᵀ + Q. The rest of F only moves each older tick back by one."""
    work, p, length = kalman.work, kalman.covariance, _length(kalman)
    sensors, states = kalman.model.config.sensors, kalman.model.config.states
    for row in range(states - 1, sensors - 1, -1):
        copy(p[row - sensors, : states - sensors], p[row, sensors:])
        copy(p[row - sensors, states:length], p[row, states:])
    for sensor in range(sensors):
        copy(work.fp[sensor, states:length], p[sensor, states:])
        for row in range(sensors, states):
            p[row, sensor] = p[sensor, row] = work.fp[sensor, row - sensors]
        for other in range(sensors):
            p[sensor, other] = work.fpf[sensor, other] + kalman.state.process_noise[sensor, other]


@kernel
def _limit_variances(kalman: KalmanFilter) -> None:
    """An unstable model and a silent sensor would let a variance grow without end."""
    p = kalman.covariance
    for sensor in range(kalman.model.config.sensors):
        if p[sensor, sensor] > MAX_VARIANCE:
            shrink = math.sqrt(MAX_VARIANCE / p[sensor, sensor])
            for index in range(kalman.config.length):
                p[sensor, index] *= shrink
                if index < kalman.model.config.states:
                    p[index, sensor] *= shrink
