"""What fusion adds: fast sensors inform slow ones, and the intervals can be believed."""

import numpy as np
import pytest
from scipy.signal import lfilter
from streams import merged, replay, rms

from streamkoop import Estimator, Quality
from streamkoop.simulators import Faults, simulate


def wandering(ticks, seed):
    """A randomly forced resonance, which its own past predicts only a few ticks ahead."""
    signal = lfilter([1], [1, -1.6, 0.7], np.random.default_rng(seed).normal(size=ticks))
    return signal / signal.std()


def every(period, name, signal, stop=None):
    ticks = np.arange(0, stop or len(signal), period)
    return np.full(len(ticks), name), ticks.astype(float), signal[ticks]


def coverage(errors, sd):
    return np.mean(np.abs(errors) <= 1.96 * sd)


FAST = wandering(6000, 0)
SLOW = lfilter([0, 0.2], [1, -0.8], FAST) + 0.02 * wandering(6000, 1)
DRIVEN = merged(every(1, "fast", FAST), every(10, "slow", SLOW))
LATE = slice(2000, 5800)


def test_a_fast_sensor_informs_a_slow_one():
    fused, paper = (replay(DRIVEN, step=1.0, method=method) for method in ("fused", "paper"))
    assert rms(paper.values[LATE, 1] - SLOW[LATE]) > 0.4
    assert rms(fused.values[LATE, 1] - SLOW[LATE]) < 0.04
    assert rms(fused.settled.values[LATE, 1] - SLOW[LATE]) < 0.03


def test_sparse_noisy_lorenz_readings_give_states_better_than_a_reading():
    run = simulate("lorenz", duration=80, faults=Faults(noise=0.02), seed=3)
    result = replay((run.sensors, run.times, run.values), step=run.step)
    truth = run.truth(result.times[4000:7900])
    errors = result.values[4000:7900] - truth
    assert rms(errors / truth.std(axis=0)) < 0.3 * 0.02
    assert 0.88 < coverage(errors, result.sd[4000:7900]) < 0.99


def test_unrelated_noise_is_estimated_no_worse_than_by_holding():
    noise, walk = np.random.default_rng(0).normal(size=(2, 6000))
    walk = walk.cumsum()
    readings = merged(every(1, "fast", FAST), every(5, "noise", noise), every(7, "walk", walk))
    result = replay(readings, step=1.0)
    for column, period, signal in ((1, 5, noise), (2, 7, walk)):
        unseen = np.flatnonzero(np.arange(5800) % period)[1500:]
        held = rms(signal[unseen // period * period] - signal[unseen])
        assert rms(result.values[unseen, column] - signal[unseen]) < 1.03 * held
        assert (
            coverage(result.values[unseen, column] - signal[unseen], result.sd[unseen, column])
            > 0.88
        )


def test_forecasts_of_any_length_are_calibrated_and_widen():
    estimator, errors, sds = Estimator(step=1.0), [], []
    for block in zip(*(np.array_split(column, 600)[:590] for column in DRIVEN), strict=True):
        estimator.update_many(*block)
        if block[1][0] > 2000:
            ahead = estimator.forecast(60)
            errors.append(ahead.values - np.c_[FAST, SLOW][ahead.times.astype(int)])
            sds.append(ahead.sd)
    errors, sds = np.array(errors), np.array(sds)
    assert (np.diff(sds, axis=1) >= -1e-12).all()
    assert sds[:, 10].mean() > 3 * sds[:, 0].mean()
    for lead in (1, 2, 5, 9, 20, 60):
        assert 0.88 < coverage(errors[:, lead - 1], sds[:, lead - 1]) < 0.995


def test_a_silent_sensors_interval_widens_and_still_covers():
    other = wandering(6000, 2)
    result = replay(merged(every(1, "fast", FAST), every(2, "other", other, 4000)), step=1.0)
    assert (result.quality[4020:, 1] == Quality.STALE).all()
    assert result.sd[4020:, 1].min() > 3 * result.sd[3900:4000, 1].mean()
    assert coverage(result.values[4020:, 1] - other[4020:], result.sd[4020:, 1]) > 0.88


@pytest.mark.parametrize("pairs", [4, 8])
def test_among_many_sensors_each_finds_the_one_that_drives_it(pairs):
    drives = [wandering(4000, seed) for seed in range(pairs)]
    responses = [lfilter([0, 0.2], [1, -0.8], drive) for drive in drives]
    readings = merged(
        *(every(1, f"drive {i}", drive) for i, drive in enumerate(drives)),
        *(every(5, f"response {i}", response) for i, response in enumerate(responses)),
    )
    result = replay(readings, step=1.0)
    for i, response in enumerate(responses):
        assert (
            rms(result.values[3000:3900, result.of(f"response {i}")] - response[3000:3900]) < 0.03
        )


def test_the_readings_just_after_an_outage_are_not_merely_held():
    ticks = np.delete(np.arange(0, 3000, 2), np.s_[1200:1206])
    result = replay((np.full(len(ticks), "x"), ticks, np.sin(0.1 * ticks)), step=1.0)
    assert np.abs(result.values[2412:2450, 0] - np.sin(0.1 * result.times[2412:2450])).max() < 0.005
