"""The compiled filters and smoother, held against their dense textbook twins."""

import naive
import numpy as np
import pytest
from scipy.integrate import solve_ivp

from streamkoop._numba.decorators import entry
from streamkoop.fusion import dynamics, kalman, priors, smoother
from streamkoop.fusion.bank import designs, filter_at, new_bank
from streamkoop.models.monomials import monomials

LINEAR, FLOW, POLYNOMIAL = range(3)
reset_sensor, predict, update = map(entry, (priors.reset_sensor, kalman.predict, kalman.update))
fix_coefficients = entry(kalman.fix_coefficients)
smooth, advance = entry(smoother.smooth), entry(dynamics.advance)


def started(design, sensors=3):
    compiled = filter_at(new_bank(range(sensors)), design)
    compiled.model.low[:], compiled.model.high[:] = -99, 99
    for sensor in range(compiled.model.config.sensors):
        reset_sensor(compiled, sensor, 0.1 * sensor)
    return compiled


def run_both(compiled, design, ticks=25):
    """Feed the compiled filter and its twin the same readings."""
    state, n, length = compiled.state, compiled.model.config.sensors, compiled.config.length
    twin = (naive.FlowKalmanFilter if design.is_flow else naive.JointKalmanFilter)(
        *(n, design.lags, design.degree),
        *(state.estimate[:length], compiled.covariance[:length, :length]),
        *(state.process_noise[:n, :n], state.measurement_noise[:n]),
        compiled.config.hyperparameters.second_order_weight,
    )
    rng = np.random.default_rng(0)
    for tick in range(1, ticks + 1):
        predict(compiled, tick)
        twin.predict()
        for sensor in (sensor for sensor in range(n) if tick % (1 + sensor % 3) == 0):
            reading = sensor, rng.normal(scale=0.3), rng.choice([0.0, 0.4])
            variance = kalman.innovation_variance(compiled, sensor, reading[2])
            assert variance == pytest.approx(twin.update(*reading))
            update(compiled, tick, *reading)
    return twin


@pytest.mark.parametrize(
    ("sensors", "design"),
    [*((n, design) for n in (1, 2, 3, 5) for design in range(3)), (7, LINEAR)],
)
def test_each_filter_equals_its_dense_twin(sensors, design):
    compiled = started(design, sensors)
    twin = run_both(compiled, designs(sensors)[design], ticks=25 if sensors < 5 else 7)
    length = len(twin.x)
    np.testing.assert_allclose(compiled.state.estimate[:length], twin.x, atol=1e-9)
    pending = compiled.state.downdate_vector[:length] * (np.arange(length) >= twin.states)
    found = np.triu(compiled.covariance[:length, :length] - np.outer(pending, pending))
    np.testing.assert_allclose(found, np.triu(twin.p), atol=1e-9)


def test_a_filter_with_neighbours_equals_its_dense_twin():
    class Driven(naive.JointKalmanFilter):
        def change(self, state, w):
            return w @ np.r_[1, state, given]

    compiled = filter_at(new_bank(range(9), neighbours=4), 0)
    compiled.model.low[:], compiled.model.high[:] = -99, 99
    reset_sensor(compiled, 0, 0.1)
    state, rng = compiled.state, np.random.default_rng(0)
    noises = state.process_noise[:1, :1], state.measurement_noise[:1]
    twin = Driven(1, 4, 1, state.estimate[:25], compiled.covariance[:25, :25], *noises, 0.0)
    for tick in range(1, 40):
        compiled.model.work.features[5:21] = given = rng.normal(size=16)
        predict(compiled, tick)
        twin.predict()
        if tick % 3 == 0:
            update(compiled, tick, 0, given[0], 0.4)
            twin.update(0, given[0], 0.4)
    np.testing.assert_allclose(state.estimate[:25], twin.x, atol=1e-9)


@pytest.mark.parametrize("design", [LINEAR, FLOW, POLYNOMIAL])
def test_with_known_coefficients_the_smoother_equals_rauch_tung_striebel(design):
    compiled = started(design)
    length, states = compiled.config.length, compiled.model.config.states
    coefficients = np.random.default_rng(1).normal(0, 0.05, length - states)
    compiled.state.estimate[states:length], compiled.covariance[states:, states:] = coefficients, 0
    twin, work = run_both(compiled, designs(3)[design]), smoother.SmootherWorkspace.new()
    smooth(work, compiled, 5, 24, 25)
    np.testing.assert_allclose(work.states[5:25, :3], twin.smoothed()[5:25, :3], atol=1e-8)


def test_with_fixed_coefficients_it_is_the_filter_that_knows_them():
    paused, known = started(LINEAR, 5), started(LINEAR, 5)
    for compiled in (paused, known):
        run_both(compiled, designs(5)[LINEAR], ticks=4)
        compiled.config.hyperparameters.second_order_weight = 0.0
        fix_coefficients(compiled)
    length, states = known.config.length, known.model.config.states
    uncertainty = paused.covariance[states:length, states:length].copy()
    known.work.is_fixed, known.covariance[states:] = False, 0.0
    for compiled in (paused, known):
        for tick in range(5, 15):
            predict(compiled, tick)
            update(compiled, tick, tick % 5, np.sin(tick), 0.4 * (tick % 2))
    np.testing.assert_allclose(paused.state.estimate, known.state.estimate, atol=1e-12)
    np.testing.assert_allclose(paused.covariance[:states], known.covariance[:states], atol=1e-12)
    np.testing.assert_array_equal(paused.covariance[states:length, states:length], uncertainty)


def test_a_flow_with_the_true_generator_integrates_lorenz():
    terms, generator = monomials(3, 2), np.zeros((3, 10))
    law = {(0,): [-10, 28, 0], (1,): [10, -1, 0], (2,): [0, 0, -8 / 3]}
    for factors, column in (law | {(0, 2): [0, -1, 0], (0, 1): [0, 0, 1]}).items():
        generator[:, terms.index(factors)] = column

    model, state = started(FLOW).model, np.r_[1.0, 2.0, 20.0, np.zeros(6)]
    exact = solve_ivp(
        lambda _, x: generator @ naive.monomials(x, 2), (0, 0.5), state[:3], rtol=1e-11, atol=1e-11
    )
    for _ in range(50):
        advance(model, 0.01 * generator.ravel(), state)
    np.testing.assert_allclose(state[:3], exact.y[:, -1], atol=1e-3)
