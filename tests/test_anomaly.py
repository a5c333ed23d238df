"""The anomaly score: against a reference, and against the recent past."""

import io
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy.signal import lfilter
from streams import delivered

from streamkoop import DamagedCheckpointError, Estimator, NotReadyError
from streamkoop.checkpoint import file
from streamkoop.methods.faults import logs
from streamkoop.settings import METHODS

sys.path.append(str(Path(__file__).parent.parent / "benchmarks"))
from fault_plants import plant

TICKS = np.arange(4000)
NORMAL, FAULT = 2000, 3000


def wander(rng, ticks=len(TICKS)):  # noqa: B008
    path = lfilter([1], np.poly([0.95, 0.8]), rng.normal(size=ticks + 200))[200:]
    return path / path.std()


def related(seed=0):
    """Five views of two hidden states, with 2% noise."""
    rng = np.random.default_rng(seed)
    u, v = wander(rng), wander(rng)
    views = np.array([u, v, u + v, u - v, 2 * u + v])
    return dict(zip("abcde", views + 0.02 * rng.normal(size=views.shape), strict=True))


def scored(signals, every=None, delay=None, **settings):
    settings = {"step": 1, "method": "paper", "reference": NORMAL} | settings
    return Estimator(**settings).update_many(*delivered(signals, every, delay))


def alarms(out, start, end=np.inf):
    return np.mean(out.anomaly[(out.times >= start) & (out.times < end)] >= 1)


def blamed(out, start):
    return out.sensors[np.bincount(out.contributions[out.times >= start].argmax(axis=1)).argmax()]


@pytest.mark.parametrize("sensor", "abcde")
@pytest.mark.parametrize("every", [{}, {"b": 2, "d": 5, "e": 20}])
def test_an_offset_within_the_normal_range_stays_abnormal_and_is_blamed(sensor, every):
    signals = related()
    signals[sensor][FAULT:] += 0.5
    out = scored(signals, every)
    assert alarms(out, NORMAL, FAULT) < 0.01
    assert alarms(out, FAULT + 200) > 0.95
    assert blamed(out, FAULT + 200) == sensor


@pytest.mark.parametrize("fault", ["noise", "stuck", "level"])
def test_a_lone_sensor_is_tested_on_its_noise_its_repeats_and_its_range(fault):
    rng = np.random.default_rng(1)
    x = wander(rng) + 0.05 * rng.normal(size=len(TICKS))
    faulty = {"noise": x + 0.5 * rng.normal(size=len(x)), "stuck": 0.1, "level": x + 12}[fault]
    out = scored({"x": np.where(TICKS < FAULT, x, faulty)})
    assert alarms(out, NORMAL, FAULT) == 0
    assert alarms(out, FAULT + 20) > 0.95


def test_the_score_falls_once_the_fault_is_over():
    signals = related()
    signals["c"][FAULT : FAULT + 100] += 1e4
    out = scored(signals)
    assert (alarms(out, FAULT + 2, FAULT + 100), alarms(out, FAULT + 125)) == (1, 0)


def test_a_reference_changes_no_estimate_and_scores_alike_in_both_methods():
    signals = related()
    signals["a"][FAULT:] += 0.5
    fused, plain, paper = (
        scored(signals, {"b": 3}, method=method, reference=reference)
        for method, reference in (("fused", NORMAL), ("fused", None), ("paper", NORMAL))
    )
    np.testing.assert_array_equal([fused.values, fused.sd], [plain.values, plain.sd])
    np.testing.assert_allclose(fused.anomaly[NORMAL:], paper.anomaly[NORMAL:])
    assert [state.anomaly for state in fused] == fused.anomaly.tolist()


def test_units_do_not_matter():
    signals = related()
    converted = signals | {"a": 1e6 - 1e3 * signals["a"], "b": 1e-9 * signals["b"]}
    first, second = (scored(own).contributions[NORMAL:] for own in (signals, converted))
    np.testing.assert_allclose(first, second, atol=1e-5)


@pytest.mark.parametrize("sensors", [1, 20, 256])
def test_the_threshold_holds_for_any_number_of_sensors(sensors):
    rng = np.random.default_rng(0)
    states = [wander(rng, 600) for _ in range(8)]
    table = rng.normal(rng.normal(size=(sensors, 8)) @ states, 0.3)
    table[0, 500:] += 4 * rng.normal(size=100)
    out = scored({f"s{i}": own for i, own in enumerate(table[:, :560])}, reference=300)
    assert alarms(out, 300, 500) < 0.02
    assert (alarms(out, 520), blamed(out, 520)) == (1, "s0")


def test_a_controlled_plant_is_normal_until_it_is_disturbed():
    table = plant(2, 50, 900, "variance", 700)[0].T
    out = scored({f"s{i}": own for i, own in enumerate(table)}, reference=400)
    assert alarms(out, 400, 700) < 0.03
    assert alarms(out, 720) > 0.5


def test_late_readings_drop_outs_and_outages_are_not_abnormal():
    signals, rng = related(), np.random.default_rng(0)
    signals["a"][2200:2500] = np.nan
    signals["b"][(TICKS > NORMAL) & (rng.random(len(TICKS)) < 0.1)] = np.nan
    delay = {
        "c": rng.integers(5, 30, len(TICKS)),
        "d": np.where(TICKS // 200 == 13, 2800 - TICKS, 0),
    }
    assert alarms(scored(signals, {"c": 10}, delay), NORMAL) < 0.01
    signals["c"][FAULT:] += 20
    out = scored(signals, {"c": 10}, delay)
    assert (alarms(out, FAULT + 60), blamed(out, FAULT + 60)) == (1, "c")


def test_a_new_segment_is_not_abnormal():
    estimator = Estimator(step=1, method="paper", reference=NORMAL)
    estimator.update_many(*delivered(related(0), {"b": 10}))
    estimator.restart()
    assert alarms(estimator.update_many(*delivered(related(1), {"b": 10})), 0) == 0


def test_a_constant_is_abnormal_once_it_moves_and_a_newcomer_has_its_recent_past():
    rng = np.random.default_rng(0)
    newcomer = np.where(TICKS < 2200, np.nan, 500 + rng.normal(size=len(TICKS)))
    newcomer[2700] += 12
    out = scored(related() | {"constant": 5.0 + (TICKS >= FAULT), "newcomer": newcomer})
    assert alarms(out, NORMAL, 2700) == 0
    assert out.contributions[2700, out.sensors.index("newcomer")] >= 1
    assert (alarms(out, FAULT + 1), blamed(out, FAULT)) == (1, "constant")


def test_an_input_explains_its_effect_and_is_never_abnormal_itself():
    rng = np.random.default_rng(0)
    u = np.repeat(rng.random(100), 40)
    gain = np.where(TICKS < FAULT, 0.1, 0.08)
    y = lfilter([0, 1], [1, -0.9], gain * u) + 0.002 * rng.normal(size=len(u))
    unused = np.where(TICKS < 2500, u[::-1], 100)
    out = scored({"u": u, "unused": unused, "y": y}, inputs=["u*"])
    assert alarms(out, NORMAL, FAULT) == 0
    assert alarms(out, FAULT + 20) > 0.7
    assert blamed(out, FAULT) == "y"


@pytest.mark.parametrize("reference", [NORMAL, None])
def test_a_door_and_a_counter_go_on_as_they_did(reference):
    rng = np.random.default_rng(0)
    door = np.where(TICKS < NORMAL, TICKS % 700 > 690, np.repeat(rng.random(400) < 0.5, 10))
    energy = np.cumsum(rng.uniform(1, 2, len(TICKS)) * np.where(TICKS < FAULT, 1, 5))
    out = scored({"door": door, "energy": energy, "x": wander(rng)}, reference=reference)
    assert alarms(out, NORMAL, FAULT) < 0.005
    if reference:
        assert (alarms(out, FAULT + 1), blamed(out, FAULT)) == (1, "energy")


def test_a_long_reference_remembers_its_start_and_a_rare_event():
    rng, ticks = np.random.default_rng(0), np.arange(60_000)
    x = rng.normal(size=len(ticks)) * np.where((ticks < 5000) | (ticks >= 50_000), 3, 1)
    y = rng.normal(size=len(ticks)) + 25 * np.isin(ticks // 5, (4100, 11_000))
    assert alarms(scored({"x": x, "y": y}, reference=50_000), 50_000) < 0.003


def test_the_log_keeps_the_first_run_of_each_window():
    log = logs.ThinnedLog.table(1)[0]
    for tick in range(10_000):
        logs.sample(log, tick, 1.0, -tick)
    kept = np.flatnonzero(np.arange(10_000) % 256 < logs.RUN)
    np.testing.assert_array_equal([log.ticks[: log.length], -log.values[: log.length]], [kept] * 2)
    np.testing.assert_array_equal(np.isnan(log.gaps[1 : log.length]), np.diff(kept) > 1)


@pytest.mark.parametrize("method", METHODS)
def test_without_a_reference_a_fault_is_abnormal_while_it_is_new(method):
    signals = related()
    signals["c"][FAULT:] += 3
    out = scored(signals, method=method, reference=None)
    assert alarms(out, 0, FAULT) < 0.005
    assert out.sensors[out.contributions[FAULT].argmax()] == "c"
    assert out.anomaly[FAULT] > 1
    assert alarms(out, FAULT + 500) < 0.05


@pytest.mark.parametrize("method", METHODS)
def test_the_bits_do_not_depend_on_calls_or_checkpoints(method):
    signals = related()
    signals["a"][FAULT:] += 0.5
    readings = delivered(signals, {"b": 3, "d": 7}, {"d": 2})
    settings = {"step": 1, "method": method, "reference": 2500, "detect_changes": True}
    whole = Estimator(**settings).update_many(*readings)
    estimator, parts = Estimator(**settings), []
    due = np.searchsorted(readings[1], 2500)
    cuts = [100, 5000, *range(due - 4, due + 8), 10_500, 10_650]
    for block in zip(*(np.split(own, cuts) for own in readings), strict=True):
        parts.append(estimator.update_many(*block))
        estimator.save(saved := io.BytesIO())
        estimator = Estimator.load(saved)
    assert estimator.reference_time == 2499
    np.testing.assert_array_equal(np.vstack([p.contributions for p in parts]), whole.contributions)
    assert sum((part.changes for part in parts), ()) == whole.changes != ()


def test_a_later_reference_takes_in_what_has_come_since():
    x = np.random.default_rng(0).normal(size=len(TICKS)) * np.where(TICKS < 1000, 1, 5)
    estimator, shares = Estimator(step=1, reference=1000), []
    for part in np.split(TICKS, 2):
        shares.append(alarms(estimator.update_many(["x"] * len(part), part, x[part]), 1020))
        estimator.set_reference()
    assert shares == [1, 0]
    assert estimator.reference_time == TICKS[-2]


def test_a_reference_needs_enough_readings():
    estimator = Estimator(step=1, reference=10)
    with pytest.raises(NotReadyError, match=r"needs 50 ticks.*been 0"):
        estimator.set_reference()
    names, times, values = delivered({"x": np.sin(TICKS[:100])})
    estimator.update_many(names[:30], times[:30], values[:30])
    with pytest.raises(NotReadyError, match="been 29"):
        estimator.set_reference()
    assert estimator.reference_time is None
    estimator.update_many(names[30:], times[30:], values[30:])
    assert 50 <= estimator.reference_time < 90


@pytest.mark.parametrize("name", ["log.length", "reference.own.width", "reference.related.columns"])
def test_a_stored_index_out_of_range_is_refused(name):
    estimator = Estimator(step=1, method="paper")
    estimator.update_many(*delivered({"x": np.sin(TICKS[:100])}))
    estimator.save(saved := io.BytesIO())
    header, arrays = file.read(saved)
    name = f"models/anomaly/sensors.{name}"
    file.write(saved := io.BytesIO(), header, arrays | {name: arrays[name] + 9999})
    with pytest.raises(DamagedCheckpointError, match="out of range"):
        Estimator.load(saved)
