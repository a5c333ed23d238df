"""A transformer, a forecaster and an anomaly detector, by river's conventions."""

from typing import Any

from river import base
from river.time_series.base import Forecaster

from streamkoop.adapters.river.stream import Sample, SampleStream
from streamkoop.errors import InputError
from streamkoop.estimator import Estimator
from streamkoop.settings import MAX_HORIZON, check_count

try:
    from river.base import AnomalyDetector
except ImportError:  # The releases of river that still take numpy 1 keep it here.
    from river.anomaly.base import AnomalyDetector  # type: ignore[import-not-found,no-redef]

REACH = 1000
"""Ticks that are forecast to meet a sample. This bounds what a wrong timestamp costs."""
MAX_SCORE = 1e6


class _Koopman(base.Estimator):
    def __init__(self, *, time_key: str | None = None, **options: Any) -> None:
        self.time_key, self.options = time_key, options
        self._stream = SampleStream(time_key, options)

    @property
    def estimator(self) -> Estimator:
        """The estimator underneath, for its `status`, `spectrum` and `state_space`."""
        return self._stream.estimator


class KoopmanImputer(_Koopman, base.Transformer):
    """Turns a dict of whichever sensors reported into the full state.

    A sample's own readings pass through, and the other sensors are predicted for its time.

    Parameters
    ----------
    time_key
        The feature that holds each sample's time, as seconds or a date. It is left out of the
        state. By default samples are one `step` apart.
    options
        The keywords of `streamkoop.Estimator`.

    Examples
    --------
    >>> imputer = KoopmanImputer()
    >>> imputer.learn_one({"flow": 1.0, "level": 5.0})
    >>> imputer.transform_one({"flow": 1.2})
    {'flow': 1.2, 'level': 5.0}
    """

    def learn_one(self, x: Sample) -> None:
        """Learn from one sample. None or NaN means that a sensor did not report."""
        self._stream.learn(x)

    def transform_one(self, x: Sample) -> dict[Any, Any]:
        """The sample's readings, and an estimate for every other sensor. Learns nothing."""
        stream = self._stream
        time = stream.place(x)
        [expected] = stream.expect([time], reach=REACH)
        state = {}
        for name, (read_at, reading) in stream.readings.items():
            if read_at == time:
                state[name] = reading
            elif name not in expected or stream.is_held(name):
                state[name] = stream.bounded(name, reading)
            else:
                state[name] = expected[name][0]
        return state | stream.readings_in(x)


class KoopmanDetector(_Koopman, AnomalyDetector):
    """Scores a sample by its reading furthest from the prediction, in standard deviations.

    Inputs, sensors that report on change, and sensors with no prediction yet score 0.

    Parameters
    ----------
    time_key
        The feature that holds each sample's time. By default samples are one `step` apart.
    options
        The keywords of `streamkoop.Estimator`.
    """

    def learn_one(self, x: Sample) -> None:
        """Learn from one sample. None or NaN means that a sensor did not report."""
        self._stream.learn(x)

    def score_one(self, x: Sample) -> float:
        """The sample's largest prediction error, in standard deviations. Learns nothing."""
        stream, score = self._stream, 0.0
        [expected] = stream.expect([stream.place(x)], reach=REACH)
        for name, reading in stream.readings_in(x).items():
            if name in expected and not stream.is_held(name):
                value, sd = expected[name]
                if miss := abs(stream.difference(name, reading, value)):
                    score = max(score, miss / max(sd, miss / MAX_SCORE))
        return score


class KoopmanForecaster(_Koopman, Forecaster):
    """Forecasts `y`, with the help of whichever other sensors report in `x`.

    Parameters
    ----------
    target
        The name of `y` among the sensors.
    time_key
        The feature of `x` that holds its time. By default samples are one `step` apart.
    options
        The keywords of `streamkoop.Estimator`.
    """

    def __init__(self, *, target: str = "y", time_key: str | None = None, **options: Any) -> None:
        super().__init__(time_key=time_key, **options)
        self.target = target

    def learn_one(self, y: float | None, x: Sample | None = None) -> None:
        """Learn from one sample. `y` is None when it did not report."""
        if x and self.target in x:
            raise InputError(f"x has a feature {self.target!r}; give the target another name")
        self._stream.learn({**(x or {}), self.target: y})

    def forecast(self, horizon: int, xs: list[dict[Any, Any]] | None = None) -> list[float]:
        """The next `horizon` steps, or the times in `xs`. Inputs in `xs` are followed as a plan.

        Until there is a model it repeats the last `y`, and before any it gives 0; within bounds.
        """
        check_count("horizon", horizon, 0, MAX_HORIZON)
        if xs is not None and len(xs) != horizon:
            raise InputError(f"xs must hold one dict for each of {horizon} steps, not {len(xs)}")
        stream, plans = self._stream, [x or {} for x in xs or [{}] * horizon]
        times = [
            stream.time_of(plan) if self.time_key in plan else stream.now + lead * stream.step
            for lead, plan in enumerate(plans, 1)
        ]
        held = stream.bounded(self.target, stream.readings.get(self.target, (0, 0.0))[1])
        return [state.get(self.target, (held, 0.0))[0] for state in stream.expect(times, plans)]
