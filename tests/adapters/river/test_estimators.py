"""The river estimators keep river's conventions, and find known answers."""

import copy
import math
import pickle
import subprocess
import sys
import time
from datetime import datetime, timedelta

import numpy as np
import pytest
from river import anomaly, checks, datasets, evaluate, metrics, time_series

from streamkoop import Estimator, InputError
from streamkoop.adapters.river import KoopmanDetector, KoopmanForecaster, KoopmanImputer


def circle(tick):
    return {"fast": math.sin(0.2 * tick), "slow": math.cos(0.2 * tick)}


def sparse(tick):
    return circle(tick) if tick % 4 == 0 else {"fast": circle(tick)["fast"]}


def faulty(count):
    """Noisy samples, labelled where a reading is wrong though within its usual range."""
    rng = np.random.default_rng(0)
    for tick in range(count):
        x = circle(tick) | {"third": math.sin(0.1 * tick), "fourth": math.cos(0.1 * tick)}
        x = {name: value + rng.normal(0, 0.01) for name, value in x.items()}
        if wrong := tick % 97 == 96:
            x["fast"] -= math.copysign(0.5, x["fast"])
        yield x, wrong


def trained(model, ticks=600):
    for tick in range(ticks):
        model.learn_one(sparse(tick))
    return model


def product(state):
    return state["fast"] * state["slow"]


@pytest.mark.parametrize("kind", [KoopmanImputer, KoopmanForecaster, KoopmanDetector])
def test_rivers_own_checks_pass(kind, monkeypatch):
    class Generated:
        """Stands in for data that river would download."""

        def take(self, count):
            return list(faulty(count // 5))

    monkeypatch.setattr(datasets, "CreditCard", Generated)
    assert not kind()._unit_test_skips()
    checks.check_estimator(kind())


def test_the_state_is_the_same_before_and_after_learning_a_sample():
    imputer = trained(KoopmanImputer())
    for tick in range(600, 620):
        x = sparse(tick)
        before = imputer.transform_one(x)
        imputer.learn_one(x)
        assert imputer.transform_one(x) == before == pytest.approx(circle(tick), abs=0.01)
        assert before.items() >= x.items()


def test_samples_with_no_readings_still_move_time_on():
    imputer = trained(KoopmanImputer())
    for tick, x in enumerate([{}, {}, {"fast": None}, {"slow": math.nan}, {}], 600):
        assert imputer.transform_one(x) == pytest.approx(circle(tick), abs=0.01)
        imputer.learn_one(x)


def test_asking_teaches_nothing_and_the_models_are_those_of_a_plain_estimator():
    imputer, plain = KoopmanImputer(), Estimator(step=1)
    for tick in range(400):
        imputer.transform_one({"fast": 9.0, "other": 1.0})
        imputer.learn_one(sparse(tick))
        for name, value in sparse(tick).items():
            plain.update(name, tick, value)
    assert list(imputer.estimator.forecast(5)) == list(plain.forecast(5))


def test_dated_samples_may_share_a_time_and_fall_between_ticks():
    def date(tick):
        return datetime(2024, 1, 1) + timedelta(seconds=tick / 10)

    imputer = KoopmanImputer(time_key="at")
    for tick in range(600):
        for name, value in sparse(tick).items():
            x = {"at": date(tick), name: value}
            imputer.transform_one(x)
            imputer.learn_one(x)
    assert imputer.transform_one({"at": date(602.5)}) == pytest.approx(circle(602.5), abs=0.01)
    assert [status.used for status in imputer.estimator.status().values()] == [600, 150]


def test_one_wrong_timestamp_does_not_end_the_segment():
    imputer = KoopmanImputer(time_key="at", step=1)
    for tick in range(600):
        x = sparse(tick) | {"at": 1e9 if tick == 501 else tick}
        state = imputer.transform_one(x)
        imputer.learn_one(x)
    assert imputer.estimator.segments == 1
    assert state == pytest.approx(circle(599), abs=0.01)


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda m: pickle.loads(pickle.dumps(m))])
def test_a_copy_goes_on_exactly_as_the_original(duplicate):
    original = trained(KoopmanImputer(dictionary=["monomials:1", product]), 200)
    twin = duplicate(original)
    for tick in range(200, 300):
        assert twin.transform_one(sparse(tick)) == original.transform_one(sparse(tick))
        twin.learn_one(sparse(tick))
        original.learn_one(sparse(tick))
    assert original.clone().options == original.options
    assert original.clone().transform_one({}) == {}


def test_a_pickle_does_not_depend_on_when_it_is_made(monkeypatch):
    imputer = trained(KoopmanImputer(), 20)
    first = pickle.dumps(imputer)
    monkeypatch.setattr(time, "time", lambda: 1e9)
    assert pickle.dumps(imputer) == first


def test_the_detector_ranks_faults_first_in_rivers_evaluation():
    metric = metrics.RollingROCAUC(window_size=1000)
    assert evaluate.progressive_val_score(faulty(1500), KoopmanDetector(), metric).get() > 0.99


def test_a_filter_sees_the_same_score_after_learning_as_before():
    gate = anomaly.ThresholdFilter(KoopmanDetector(), 5, protect_anomaly_detector=False)
    for x, _ in faulty(300):
        before = gate.score_one(x)
        gate.learn_one(x)
        assert gate.score_one(x) == before


def test_an_angle_that_wraps_is_no_anomaly():
    detector, rng = KoopmanDetector(angles={"heading": 360}), np.random.default_rng(0)
    for _ in range(300):
        detector.learn_one({"heading": rng.normal(0, 1) % 360})
    assert max(detector.score_one({"heading": value}) for value in (359.5, 0.5)) < 3
    assert detector.score_one({"heading": 20}) > 5


def test_the_forecaster_continues_a_wave_in_rivers_evaluation():
    data = [({"at": tick}, math.sin(0.2 * tick)) for tick in range(600)]
    forecaster = KoopmanForecaster(time_key="at")
    for x, y in data[:300]:
        forecaster.learn_one(y, x)
    run = getattr(evaluate, "evaluate", None) or time_series.evaluate  # Where older rivers have it.
    result = run(data[300:], forecaster, metrics.MAE(), horizon=5)
    assert max(result.get()) < 0.01


def test_the_imputer_feeds_the_forecaster_in_a_pipeline():
    model = KoopmanImputer() | KoopmanForecaster()
    for tick in range(1000):
        model.learn_one(sparse(tick), math.sin(0.2 * tick + 1))
    truth = [math.sin(0.2 * tick + 1) for tick in range(1000, 1003)]
    assert model.forecast(3, [{}, {}, {}]) == pytest.approx(truth, abs=0.02)


@pytest.mark.parametrize("time_key", [None, "at"])
def test_the_forecaster_follows_planned_inputs(time_key):
    forecaster = KoopmanForecaster(time_key=time_key, inputs=["valve"])
    valves = np.repeat(np.random.default_rng(0).random(404), 5)
    xs, levels = [], [0.0]
    for tick, valve in enumerate(valves):
        xs.append({"valve": valve} | ({time_key: tick} if time_key else {}))
        levels.append(0.9 * levels[-1] + 0.5 * valve)
    for x, level in zip(xs[:2000], levels, strict=False):
        forecaster.learn_one(level, x)
    assert forecaster.forecast(20, xs[2000:]) == pytest.approx(levels[2000:2020], rel=0.01)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: KoopmanImputer(time_key="at").learn_one({"a": 1}), "no usable time"),
        (lambda: KoopmanDetector().score_one({"a": "high"}), "'a' must be a number"),
        (lambda: KoopmanForecaster().learn_one(1, {"y": 2}), "another name"),
        (lambda: KoopmanForecaster().forecast(2, [{}]), "each of 2 steps"),
    ],
)
def test_bad_samples_are_refused_with_a_reason(call, message):
    with pytest.raises(InputError, match=message):
        call()


def test_importing_streamkoop_does_not_import_river():
    code = "import sys, streamkoop.adapters; print('river' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "False"
