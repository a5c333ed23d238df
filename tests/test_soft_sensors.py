"""Slow, late and absent sensors, on streams whose true values are known at every tick."""

import io

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.signal import lfilter
from streams import assert_same, delivered, joined, replay, rms

from streamkoop import Estimator
from streamkoop._numba.decorators import entry
from streamkoop.methods.fused.experts.regression import terms
from streamkoop.methods.fused.experts.regression.state import new_regression
from streamkoop.methods.per_sensor.reconstruction import new_reconstruction
from streamkoop.models import averages

SEED, HOUR = 0, 3600.0


def wandering(count, ticks, seed, span=40):
    """Unrelated signals of unit spread, by name, that forget their past over `span` ticks."""
    noise = np.random.default_rng(seed).normal(size=(count, ticks))
    signals = lfilter([1], [1, 1 / span - 1], noise)
    return {f"x{number}": signal / signal.std() for number, signal in enumerate(signals)}


def lagged(signal, span):
    return lfilter([1 / span], [1, 1 / span - 1], signal)


def measured(signal, sd, seed):
    return np.random.default_rng([seed, 1]).normal(signal, sd)


def silenced(signal, start, stop=None):
    signal = signal.copy()
    signal[start:stop] = np.nan
    return signal


def held(signal, every, delay=0):
    """The newest reading that has arrived, at each tick."""
    return signal[np.maximum(np.arange(len(signal)) - delay, 0) // every * every]


def errors(result, name, truth):
    return result.values[:, result.of(name)] - truth[: len(result.times)]


def coverage(result, name, truth, ticks):
    sd = result.sd[ticks, result.of(name)]
    return np.mean(np.abs(errors(result, name, truth)[ticks]) <= 1.96 * sd)


def against_holding(result, name, truth, start, every, delay=0):
    holding = held(truth, every, delay) - truth
    return rms(errors(result, name, truth)[start:]) / rms(holding[start:])


def mixing_plant(seed, ticks=6000):
    """Four fast sensors, and `y`, which follows two of them with lags and ignores the others."""
    signals = wandering(4, ticks, seed)
    mix = 2 * lagged(signals["x0"], 25) - lagged(signals["x2"], 8)
    return signals | {"y": measured(mix, 0.02, seed)}


@pytest.fixture(scope="module")
def slow_mix():
    signals = mixing_plant(SEED)
    return replay(delivered(signals, every={"y": 40}), step=1), signals["y"]


def test_a_slow_sensor_follows_a_lagged_mix_of_fast_ones(slow_mix):
    result, y = slow_mix
    assert against_holding(result, "y", y, 3000, every=40) < 0.1
    assert 0.85 < coverage(result, "y", y, np.s_[3000:]) < 0.995


def test_settled_values_beat_a_straight_line_between_readings(slow_mix):
    result, y = slow_mix
    ticks = np.arange(len(y))
    line = np.interp(ticks, ticks[::40], y[::40]) - y
    assert rms(errors(result.settled, "y", y)[3000:-40]) < 0.25 * rms(line[3000:-40])


def test_influences_name_the_true_inputs_by_their_size(slow_mix):
    shares = slow_mix[0].estimator.influences()["y"]
    assert list(shares)[:2] == ["x0", "x2"]
    assert shares["x0"] + shares["x2"] > 0.9
    assert shares.get("x1", 0) + shares.get("x3", 0) < 0.03
    assert sum(shares.values()) <= 1


def test_twenty_readings_suffice_for_two_of_five_inputs():
    signals = wandering(5, 2500, SEED)
    y = measured(signals["x1"] - 0.7 * signals["x4"], 0.02, SEED)
    result = replay(delivered(signals | {"y": y}, every={"y": 100}), step=1)
    assert against_holding(result, "y", y, 1901, every=100) < 0.2


def test_the_right_inputs_are_found_among_thirty_sensors():
    signals = wandering(29, 2000, SEED)
    y = measured(signals["x11"] - signals["x19"] + lagged(signals["x28"], 6), 0.02, SEED)
    result = replay(delivered(signals | {"y": y}, every={"y": 12}), step=1)
    assert against_holding(result, "y", y, 1500, every=12) < 0.15
    assert set(list(result.estimator.influences()["y"])[:3]) == {"x11", "x19", "x28"}


@pytest.mark.parametrize("delay", [25, 700])
def test_a_laboratory_value_is_known_before_its_result_arrives(delay):
    signals = mixing_plant(SEED)
    result = replay(delivered(signals, every={"y": 40}, delay={"y": delay}), step=1)
    assert against_holding(result, "y", signals["y"], 3500, 40, delay) < 0.1
    assert 0.8 < coverage(result, "y", signals["y"], np.s_[3500:]) < 0.995


def test_a_first_outage_of_a_fast_sensor_is_followed_with_a_true_interval():
    signals = mixing_plant(SEED, 5000)
    y = signals["y"] + 0.1 * wandering(1, 5000, SEED + 100, span=5)["x0"]
    result = replay(delivered(signals | {"y": silenced(y, 4000)}), step=1)
    # A tenth is the part of it that no other sensor shows.
    assert rms(errors(result, "y", y)[4000:]) < 0.15
    assert 0.88 < coverage(result, "y", y, np.s_[4000:]) < 0.995


def test_in_an_outage_a_sensor_is_followed_beyond_its_recent_range():
    signals, ticks = wandering(3, 6000, SEED), np.arange(6000)
    signals["x0"] *= np.interp(ticks, [1500, 2000, 5000, 5100], [1, 0.15, 0.15, 1])
    y = measured(2 * signals["x0"] + 5, 0.02, SEED)
    result = replay(delivered(signals | {"y": silenced(y, 5000)}), step=1)
    assert np.ptp(y[5000:]) > 3 * np.ptp(y[2000:5000])
    assert rms(errors(result, "y", y)[5000:]) < 0.05
    assert coverage(result, "y", y, np.s_[5000:]) > 0.88


def test_the_interval_widens_when_the_inputs_fall_silent_too():
    signals = mixing_plant(SEED, 5000)
    silent = {name: silenced(signals[name], 4300) for name in ("x0", "x2")}
    result = replay(delivered(signals | silent | {"y": silenced(signals["y"], 4000)}), step=1)
    sd = result.sd[:, result.of("y")]
    assert 10 * sd[4000:4300].max() < sd[4400:].min()
    assert sd.max() < 4 * signals["y"].std()
    assert coverage(result, "y", signals["y"], np.s_[4300:]) > 0.88


def lorenz(ticks):
    def field(_, state):
        x, y, z = state
        return 10 * (y - x), x * (28 - z) - y, x * y - 8 / 3 * z

    times = 0.01 * np.arange(ticks)
    return solve_ivp(field, times[[0, -1]], [-5, -7, 20], "DOP853", times, rtol=1e-9, atol=1e-9).y


def two_tones(ticks):
    k, phases = np.arange(ticks), np.arange(5)[:, None]
    return np.sin(0.11 * k + phases) + 0.5 * np.sin(0.047 * k + phases**2)


@pytest.mark.parametrize(("system", "most"), [(lorenz, 5e-4), (two_tones, 1e-6)])
def test_clean_sensors_that_are_polled_in_turn_stay_exact_between_readings(system, most):
    truth, ticks = system(4000), np.arange(4000)
    polled = ticks % len(truth)
    result = replay((polled.astype(str), ticks, truth[polled, ticks]), step=1)
    for states in (result, result.settled):
        assert rms((states.values - truth.T)[2000:3900] / truth.std(axis=1)) < most


def forecast_errors(signal, horizon):
    """Of an hourly sensor, by the tick that is forecast, from `horizon` on."""
    result = replay(delivered({"load": signal}, step=HOUR), step=HOUR, horizon=horizon)
    return result.forecast[:-horizon, 0] - signal[horizon:]


def test_a_daily_cycle_is_forecast_better_than_by_repeating_yesterday():
    day = np.random.default_rng([SEED, 2]).normal(size=24)
    load = measured(np.tile(day, 40), 0.3, SEED)
    yesterday = load[:-24] - load[24:]
    # The noise alone leaves 1/√2 of that.
    assert rms(forecast_errors(load, 12)[-480:]) < 0.85 * rms(yesterday[-480:])


def test_weekends_are_foreseen_after_some_weeks():
    hours = np.arange(10 * 168)
    at_work = (hours % 168 < 120) & (hours % 24 >= 8) & (hours % 24 < 17)
    load = measured(at_work.astype(float), 0.05, SEED)
    yesterday = load[:-24] - load[24:]
    assert rms(forecast_errors(load, 24)[-336:]) < 0.3 * rms(yesterday[-336:])


@pytest.mark.parametrize("is_shown", [True, False], ids=["by an input", "by nothing"])
def test_a_slow_sensors_ramp_is_followed(is_shown):
    signals, ramp = wandering(2, 5000, SEED), 0.01 * np.arange(5000)
    signals["x0"] += is_shown * ramp
    y = measured(signals["x0"] if is_shown else ramp, 0.02, SEED)
    result = replay(delivered(signals | {"y": y}, every={"y": 50}), step=1)
    assert against_holding(result, "y", y, 2500, every=50) < 0.15
    assert coverage(result, "y", y, np.s_[2500:]) > 0.85


def test_a_ramp_in_an_outage_stays_within_the_interval():
    signals = wandering(2, 5000, SEED)
    signals["x0"] += 0.01 * np.arange(5000)
    y = measured(signals["x0"], 0.02, SEED)
    result = replay(delivered(signals | {"y": silenced(y, 3000)}), step=1)
    assert coverage(result, "y", y, np.s_[3000:]) > 0.85


@pytest.mark.parametrize(
    ("span", "delay"), [(1, 0), (np.inf, 0), (100, 45)], ids=["noise", "random walk", "late"]
)
def test_a_sensor_that_nothing_explains_is_about_as_good_as_held(span, delay):
    """Scored from its hundredth reading on."""
    y = wandering(1, 5000, SEED + 100, span)["x0"]
    readings = delivered(wandering(3, 5000, SEED) | {"y": y}, {"y": 20}, {"y": delay})
    assert against_holding(replay(readings, step=1), "y", y, 2000, 20, delay) < 1.15


def troubled_plant(fast):
    """A slow sensor, a late one, one that fails for a time and one that joins late, for days."""
    signals = wandering(fast, 1500, seed=0)
    first, second, last = signals["x0"], signals["x1"], signals[f"x{fast - 1}"]
    signals |= {
        "slow": measured(lagged(last, 10) - second, 0.05, 1),
        "late": measured(first + lagged(second, 30), 0.05, 2),
        "absent": silenced(measured(first - last, 0.05, 3), 900, 1300),
        "new": silenced(measured(second + last, 0.05, 4), 0, 500),
    }
    delay = np.random.default_rng(5).integers(50, 120, 1500)
    return delivered(signals, {"slow": 15, "late": 25, "new": 6}, {"late": delay}, step=600.0)


TROUBLED_SETTINGS = {"step": 600, "horizon": 6}


@pytest.fixture(scope="module", params=[3, 7], ids=["all are inputs", "inputs are chosen"])
def troubled(request):
    readings = troubled_plant(request.param)
    return readings, replay(readings, **TROUBLED_SETTINGS)


def test_the_bits_do_not_depend_on_how_the_stream_is_cut(troubled):
    readings, whole = troubled
    cuts = np.random.default_rng(0).integers(0, len(readings[0]), 150)
    cut = replay(readings, np.sort(np.r_[cuts, cuts + 1]), **TROUBLED_SETTINGS)
    assert_same(cut, whole)
    assert cut.estimator.influences() == whole.estimator.influences()


def test_neither_checkpoints_nor_questions_change_the_bits(troubled):
    readings, whole = troubled
    estimator, parts = Estimator(**TROUBLED_SETTINGS), []
    for block in zip(*(np.array_split(column, 4) for column in readings), strict=True):
        estimator.save(saved := io.BytesIO())
        estimator = Estimator.load(saved)
        parts.append(estimator.update_many(*block))
        estimator.forecast(40)
        estimator.influences()
    assert_same(joined([*parts, estimator.flush()]), whole)
    assert estimator.influences() == whole.estimator.influences()
    np.testing.assert_array_equal(*(e.forecast(300).values for e in (estimator, whole.estimator)))


def converted(readings, gains, offsets):
    """Estimates from readings in other units, converted back."""
    names, times, values = readings
    known, own = np.unique(names, return_inverse=True)
    result = replay((names, times, gains[own] * (values + offsets[own])), **TROUBLED_SETTINGS)
    columns = np.searchsorted(known, result.sensors)
    gains, offsets = gains[columns], offsets[columns]
    tables = result.values, result.forecast, result.settled.values
    return np.array([*(table / gains - offsets for table in tables), result.sd / np.abs(gains)])


def test_units_do_not_matter_where_inputs_are_swapped():
    readings = troubled_plant(15)
    gains = 2.0 ** np.random.default_rng(0).integers(-30, 30, 19)
    plain, scaled = (converted(readings, g, np.zeros(19)) for g in (np.ones(19), gains))
    np.testing.assert_allclose(scaled[:3], plain[:3], atol=1e-9)


def test_a_sensor_that_returns_to_its_mean_does_not_rest_on_unrelated_ones():
    influences = replay(delivered(wandering(4, 8000, 0)), step=1).estimator.influences()
    assert max(sum(shares.values()) for shares in influences.values()) < 0.1


def test_an_input_that_has_not_moved_shows_no_change_though_its_past_is_rounded():
    own, base = new_regression(2, 8), new_reconstruction(Estimator(step=1)._engine.settings)
    own.sensors[0].inputs, own.sensors[0].columns[0], base.ticks.config.step = 1, 1, 1
    own.clock.ticks, (row, anchor) = 3000, np.zeros((2, terms.first_term(1)))
    push, lift, change_since = map(entry, (averages.push, terms.lift, terms.change_since))
    for tick in range(3000):
        push(own.held, 1, tick, 0.1)
    lift(own, base, 0, 2999, row)
    lift(own, base, 0, 2990, anchor)
    assert row[terms.first_term(0)] != anchor[terms.first_term(0)]
    change_since(own, 0, row, anchor)
    assert anchor[terms.first_term(0)] == 0.0 < anchor[terms.first_term(0) + 6]


def test_a_daily_harmonic_that_is_zero_at_every_reading_is_not_fitted():
    hours = np.arange(24 * 100)
    rng = np.random.default_rng(0)
    day = np.sin(2 * np.pi * hours / 24)
    signals = {name: day + 0.1 * rng.normal(size=len(day)) for name in ("load", "oil", "wire")}
    result = replay(delivered(signals, {"oil": 6, "wire": 4}, step=3600), step=3600)
    assert rms((result.settled.values - day[:, None])[1200:]) < 0.2


def test_units_and_offsets_do_not_matter_where_all_sensors_are_inputs():
    readings, rng = troubled_plant(3), np.random.default_rng(0)
    plain = converted(readings, np.ones(7), np.zeros(7))
    scaled = converted(readings, 2.0 ** rng.integers(-30, 30, 7), np.zeros(7))
    np.testing.assert_allclose(scaled[:3], plain[:3], atol=1e-9)
    # Other factors round, which can tip the choice of terms in a fit of a handful of rows.
    gains = rng.choice([-1, 1], 7) * 10 ** rng.uniform(-9, 9, 7)
    moved = converted(readings, gains, rng.uniform(-300, 300, 7))
    assert rms((moved - plain)[:, 800:]) < 2e-3
