"""What a filter believes before any reading, and how it drifts back there."""

from streamkoop._numba.decorators import kernel
from streamkoop._numba.vectors import fill
from streamkoop.fusion.filter_state import KalmanFilter

FIRST_PROCESS_NOISE = 0.3
FIRST_MEASUREMENT_NOISE = 0.01
"""Both start high: a filter that trusts its first guesses learns their mistakes."""
INPUT_NOISE = 1e-8


@kernel
def reset_state(kalman: KalmanFilter, sensor: int, value: float) -> None:
    """Forget where one sensor has been, and keep what is known of how it moves."""
    p, sensors, states = kalman.covariance, kalman.model.config.sensors, kalman.model.config.states
    for row in range(sensor, states, sensors):
        kalman.state.estimate[row] = value
        fill(p[row], 0.0)
        for other in range(states):
            p[other, row] = p[row, other] = 1.0 * (other % sensors == sensor)


@kernel
def reset_sensor(kalman: KalmanFilter, sensor: int, value: float) -> None:
    """Forget all that involves one sensor."""
    state, model = kalman.state, kalman.model.config
    hyperparameters, is_input = kalman.config.hyperparameters, state.is_input[sensor]
    reset_state(kalman, sensor, value)
    for other in range(model.sensors):
        state.process_noise[sensor, other] = state.process_noise[other, sensor] = 0.0
    state.process_noise[sensor, sensor] = 1.0 if is_input else FIRST_PROCESS_NOISE
    state.measurement_noise[sensor] = INPUT_NOISE if is_input else FIRST_MEASUREMENT_NOISE
    state.noise_updates[sensor] = 0.0
    for term in range(model.terms):
        involved = term >= model.monomials and (term - model.monomials) % model.sensors == sensor
        involved |= term >= model.monomials and model.functions > 0
        factor, variance = term, hyperparameters.prior_variance
        while 0 < factor < model.monomials:
            involved |= model.recipe[factor, 1] == sensor
            factor = model.recipe[factor, 0]
            variance *= hyperparameters.degree_decay if factor else 1.0
        for target in range(model.sensors):
            index = model.states + target * model.terms + term
            if target == sensor:
                state.prior_variance[index] = 0.0 if is_input else variance
            if target == sensor or involved:
                reset_coefficient(kalman, index)


@kernel
def reset_coefficient(kalman: KalmanFilter, index: int) -> None:
    state, p = kalman.state, kalman.covariance
    state.estimate[index] = state.downdate_vector[index] = 0.0
    for other in range(kalman.config.length):
        p[index, other] = p[other, index] = 0.0
    p[index, index] = state.prior_variance[index]


@kernel
def inflate_covariance(kalman: KalmanFilter, ticks: int, memory: float) -> None:
    """Forget: coefficients wander as far as process noise hides in `memory` ticks.

    No variance rises above its prior, so a direction that nothing excites cannot wind up.
    """
    state, model = kalman.state, kalman.model.config
    prior = kalman.config.hyperparameters.prior_variance
    for sensor in range(model.sensors):
        own = model.states + sensor * model.terms
        rate = ticks * state.process_noise[sensor, sensor] / memory**2 / prior
        for index in range(own, own + model.terms):
            room = state.prior_variance[index] - kalman.covariance[index, index]
            kalman.covariance[index, index] += min(rate, 1.0) * max(room, 0.0)
