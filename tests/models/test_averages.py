import naive
import numpy as np
import pytest

from streamkoop._numba.decorators import entry
from streamkoop.models import averages
from streamkoop.models.averages import CHANNELS, EXACT_TICKS, SPANS

push, recall = entry(averages.push), entry(averages.recall)

SIGNAL = 1
WALK = np.random.default_rng(0).normal(size=12_345).cumsum()


@pytest.fixture(scope="module")
def expected():
    return naive.moving_averages(WALK, SPANS)


def pushed(values, exact_ticks, own=None):
    own = own or averages.new_averages(3, exact_ticks)
    for tick, value in enumerate(values):
        push(own, SIGNAL, tick, value)
    assert not any(array[[0, 2]].any() for array in own)
    return own


def recalled(own, ticks, newest):
    out = np.zeros((len(ticks), CHANNELS))
    for tick, row in zip(ticks, out, strict=True):
        recall(own, SIGNAL, tick, newest, row)
    return out


def test_a_step_is_followed_at_each_spans_rate():
    own = pushed(np.full(30, 5.0), 0)
    np.testing.assert_allclose(own.now[SIGNAL], 5 * (1 - (1 - 1 / np.array(SPANS)) ** 30))


@pytest.mark.parametrize("newest", [0, 63, 64, 511, 512, 4096, EXACT_TICKS, len(WALK) - 1])
def test_each_of_the_last_10_000_ticks_is_recalled(expected, newest):
    own, ticks = pushed(WALK[: newest + 1], EXACT_TICKS), range(max(newest - 10_000, 0), newest + 1)
    found = recalled(own, ticks, newest)
    np.testing.assert_allclose(found[-64:], expected[ticks][-64:], rtol=2**-24, atol=1e-10)
    # Older ticks are rebuilt from increments, whose rounding errors add up.
    np.testing.assert_allclose(found, expected[ticks], rtol=0, atol=1e-5)


@pytest.mark.parametrize("exact_ticks", [0, 300])
def test_beyond_the_increments_a_tick_shortly_before_is_recalled_and_never_a_later(exact_ticks):
    """On a ramp, the value says which tick it is from."""
    ticks = np.arange(5000)
    found = recalled(pushed(ticks.astype(float), exact_ticks), ticks, ticks[-1])
    source = found[:, 0].astype(int)
    assert (source <= ticks).all()
    assert (ticks - source <= (ticks[-1] - ticks) / 7).all()
    np.testing.assert_allclose(found, naive.moving_averages(ticks, SPANS)[source], atol=1e-8)


def test_a_cleared_signal_was_always_zero():
    own = pushed(WALK[:700], 1000)
    push(own, 0, 699, 4.0)
    averages.clear(own, SIGNAL)
    assert not recalled(own, range(700), 699).any()
    assert not own.now[SIGNAL].any()
    assert own.now[0, 0] == 4


def test_values_too_large_for_single_precision_are_recalled_as_finite():
    assert np.isfinite(recalled(pushed(1e100 * WALK[:700], 1000), range(700), 699)).all()
