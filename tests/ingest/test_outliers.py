"""Which values the gate takes for outliers."""

import numpy as np
import pytest

from streamkoop._numba.decorators import hot_entry
from streamkoop.ingest import outliers
from streamkoop.ingest.outliers import OutlierGate

passes = hot_entry(outliers.passes)


def rejected(values):
    gate = OutlierGate.new()
    return [place for place, value in enumerate(values) if not passes(gate, float(value))]


@pytest.mark.parametrize("seed", range(5))
def test_gaussian_noise_and_a_random_walk_pass_whole(seed):
    noise = np.random.default_rng(seed).normal(size=2000)
    assert rejected(noise) == rejected(np.cumsum(noise)) == []


def test_a_step_loses_only_its_first_reading():
    assert rejected(np.sin(np.arange(200)) + 1000 * (np.arange(200) >= 100)) == [100]


def test_spikes_that_keep_coming_become_part_of_the_signal():
    values = np.sin(np.arange(2000)) + 100 * (np.arange(2000) % 100 == 99)
    lost = rejected(values)
    assert lost[0] == 99
    assert lost[-1] < 600


def test_a_quantised_sensor_that_flickers_after_a_long_rest_is_believed():
    assert rejected(np.r_[np.full(500, 20.0), np.tile([20.1, 20.0, 20.0], 50)]) == []


@pytest.mark.parametrize("place", [0, 1])
def test_a_wild_value_too_early_to_be_caught_does_not_let_the_next_one_in(place):
    values = np.sin(np.arange(100))
    values[[place, 50]] = 9999
    assert rejected(values) == [50]
