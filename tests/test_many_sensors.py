"""What saves work at a plant's size: models that rest, constant sensors, and EDMD in groups."""

import io

import numpy as np
import pytest
from scipy.signal import lfilter
from streams import assert_same, delivered, joined, replay, rms

from streamkoop import Estimator
from streamkoop._numba.records import column
from streamkoop.checkpoint import file
from streamkoop.fusion.blend import HOLD
from streamkoop.methods.fused.experts.regression import RegressionExpert
from streamkoop.methods.fused.state import LINEAR_FILTER
from streamkoop.methods.per_sensor import settling


def wandering(count, ticks, seed=0):
    signals = lfilter([1], [1, -0.975], np.random.default_rng(seed).normal(size=(count, ticks)))
    return {f"x{number}": signal / signal.std() for number, signal in enumerate(signals)}


def tones(count, ticks):
    """Mixtures of three tones, and their readings."""
    rng = np.random.default_rng(0)
    phases = np.arange(ticks)[:, None] * [0.05, 0.11, 0.17] + rng.uniform(0, 6, 3)
    true = rng.normal(size=(count, 3)) @ np.sin(phases).T
    names = [f"s{number}" for number in range(count)]
    return dict(zip(names, true, strict=True)), dict(
        zip(names, rng.normal(true, 0.01), strict=True)
    )


def active(estimator):
    """The sensors whose regression is being trained."""
    engine = estimator._engine
    (expert,) = (own for own in engine.method.experts if isinstance(own, RegressionExpert))
    return {engine.names[i] for i in np.flatnonzero(column(expert.state.sensors, "is_active"))}


def errors(result, name, truth):
    return result.values[:, result.of(name)] - truth[: len(result.times)]


@pytest.fixture(scope="module")
def failing():
    """Of 40 sensors, three that the others explain fail together, for the first time."""
    signals, rng = wandering(37, 1500), np.random.default_rng(1)
    true = {f"y{i}": rng.normal(signals[f"x{20 + i}"] - signals["x33"], 0.1) for i in range(3)}
    cut = {name: np.where(np.arange(1500) < 1200, y, np.nan) for name, y in true.items()}
    readings = delivered(signals | cut)
    return true, readings, replay(readings, step=1)


def test_a_model_that_rested_follows_a_first_outage_with_a_true_interval(failing):
    true, _, result = failing
    assert active(result.estimator) == set(true)
    for name, y in true.items():
        misses = errors(result, name, y)[1210:]
        assert rms(misses) < 0.14  # A tenth is its noise.
        assert np.mean(np.abs(misses) <= 1.96 * result.sd[1210:, result.of(name)]) > 0.88


def test_a_resting_model_names_its_inputs_and_neither_that_nor_saving_changes_the_bits(failing):
    _, readings, whole = failing
    estimator, parts, split = Estimator(step=1), [], np.searchsorted(readings[1], [900, 1206])
    for block in zip(*(np.split(own, split) for own in readings), strict=True):
        parts.append(estimator.update_many(*block))
        if len(parts) == 1:
            assert not active(estimator)
            assert set(list(estimator.influences()["y1"])[:2]) == {"x21", "x33"}
        estimator.save(saved := io.BytesIO())
        estimator = Estimator.load(saved)
    assert_same(joined([*parts, estimator.flush()]), whole)


def test_a_reading_for_the_tick_just_closed_is_used_alike_after_loading():
    estimator = Estimator(step=1)
    estimator.update_many(*delivered(wandering(11, 100), {"x0": 7}))
    estimator.update("x1", 100.0, 0.0)
    estimator.save(saved := io.BytesIO())
    checkpoints = []
    for own in (estimator, Estimator.load(saved)):
        own.update("x0", 99.0, 0.0)
        own.update("x1", 101.0, 0.0)
        assert own.status()["x0"].late == 1
        own.save(after := io.BytesIO())
        checkpoints.append(file.read(after)[1]["models/regression/correlations"])
    np.testing.assert_array_equal(*checkpoints)


def test_no_model_catches_up_when_the_whole_plant_falls_silent():
    estimator = Estimator(step=1)
    estimator.update_many(*delivered(wandering(40, 100)))
    assert estimator.advance(130).times[-1] >= 129
    assert not active(estimator)


def test_a_filter_learns_again_when_its_neighbour_changes_scale():
    signals = wandering(10, 4000)
    signals["y"] = lfilter([0, 0.2], [1, -0.8], signals["x0"])
    signals["x0"] = signals["x0"] * np.where(np.arange(4000) < 1500, 1, 30)
    method = (result := replay(delivered(signals, {"y": 5}), step=1)).estimator._engine.method
    moments = method.fusion.sensors[result.of("y")].blend.moments
    assert moments[LINEAR_FILTER, LINEAR_FILTER] < 0.1 * moments[HOLD, HOLD]


@pytest.mark.parametrize("count", [4, 16])
def test_a_regression_rests_while_the_filters_do_well_and_starts_when_they_do_not(count):
    true, read = tones(count, 4000)
    read["s1"][1500:] += wandering(1, 2500)["x0"]
    readings, estimator = delivered(read, {"s1": 3}), Estimator(step=1)
    split = np.searchsorted(readings[1], 1500)
    smooth = estimator.update_many(*(own[:split] for own in readings))
    assert "s1" not in active(estimator)
    assert rms(errors(joined([smooth]), "s1", true["s1"])[1000:]) < 0.03
    estimator.update_many(*(own[split:] for own in readings))
    assert "s1" in active(estimator)


def test_a_regression_that_is_far_ahead_goes_on_though_a_filter_does_well():
    walk = np.random.default_rng(0).normal(size=2000).cumsum()
    result = replay(delivered({"slow": walk, "twin": 2 * walk}, {"slow": 10}), step=1)
    assert rms(errors(result, "slow", walk)[500:]) < 0.01


def test_filters_keep_what_they_have_learned_when_a_sensor_joins():
    true, read = tones(15, 1300)
    read["s14"][:1000] = np.nan
    result = replay(delivered(read, dict.fromkeys(list(read)[:7], 9)), step=1)
    misses = np.array([errors(result, name, true[name]) for name in list(read)[:7]])
    assert rms(misses[:, 1000:1150]) < 1.3 * rms(misses[:, 850:1000])


def test_a_sensor_that_was_constant_is_learned_once_it_moves():
    true, read = tones(3, 2500)
    for signals in (true, read):
        signals["s1"][:1000] = 2.0
    result = replay(delivered(read, {"s1": 5}), step=1, horizon=3)
    assert (result.values[:1000, result.of("s1")] == 2.0).all()
    assert (result.forecast[:1000, result.of("s1")] == 2.0).all()
    assert rms(errors(result, "s1", true["s1"])[2000:]) < 0.05


@pytest.mark.parametrize("window", [None, 150])
def test_edmd_in_groups_has_the_exact_modes_of_each(monkeypatch, window):
    """Seventeen sensors make groups of six, six and five."""
    monkeypatch.setattr(settling, "GROUP_SENSORS", 6)
    rates, ticks = 0.2 + 0.3 * np.arange(8), np.arange(2500)
    circles = [wave(rate * ticks) for rate in rates for wave in (np.sin, np.cos)]
    signals = {f"s{i:02}": 3 + own for i, own in enumerate([*circles, 0 * ticks])}
    estimator = replay(delivered(signals), step=1, method="paper", window=window).estimator
    estimator.save(saved := io.BytesIO())
    estimator = Estimator.load(saved)
    spectrum = estimator.spectrum()
    assert not spectrum.matrix[1:7, 7:].any()
    for rate in rates:
        assert np.abs(spectrum.eigenvalues - 1j * rate).min() < 1e-6
    planned = estimator.forecast(5).values[-1, :16]
    ahead = [3 + wave(rate * 2504) for rate in rates for wave in (np.sin, np.cos)]
    np.testing.assert_allclose(planned, ahead, atol=1e-5)
    turned = np.linalg.eigvals(estimator.state_space().A)
    assert np.abs(turned - np.exp(1j * rates[-1])).min() < 1e-6
