"""An estimator that takes river's samples, and says what it expects without learning."""

import io
from collections.abc import Mapping, Sequence
from typing import Any
from zipfile import ZipFile

import numpy as np

from streamkoop.arrays import Floats
from streamkoop.dictionary import Dictionary
from streamkoop.errors import InputError
from streamkoop.estimator import Estimator
from streamkoop.ingest.times import NO_TIME, is_missing, nanoseconds
from streamkoop.mistakes.times import wrong_unit
from streamkoop.records import Estimates
from streamkoop.settings import MAX_HORIZON, matches

Sample = Mapping[Any, Any]
Expected = dict[str, tuple[float, float]]
"""By sensor, a value and its standard deviation."""

LARGEST_READING = 1e100
"""The estimator counts anything beyond this as invalid."""


class SampleStream:
    """Times are nanoseconds. Without a `time_key`, samples are one step apart.

    A learned sample's tick stays open until a later time is asked about. So more samples can
    share its timestamp, and what is expected of a sample never depends on the sample itself.
    """

    def __init__(self, time_key: str | None, options: dict[str, Any]) -> None:
        if time_key is None and options.get("step") is None:
            options = options | {"step": 1.0}
        self.time_key, self._dictionary = time_key, options.get("dictionary")
        self.estimator = Estimator(**options)
        self._settings = self.estimator.settings
        self.now = -self.step
        """The time of the last sample learned."""
        self.readings: dict[str, tuple[int, float]] = {}
        """By sensor, the time and value of its last reading."""
        self._tick: int | None = None
        self._state: Expected = {}
        self._last_sample: tuple[Sample, Sample] | None = None

    @property
    def step(self) -> int:
        """0 until it has been inferred."""
        return nanoseconds(self.estimator.step or 0.0)

    def time_of(self, sample: Sample, steps_ahead: int = 1) -> int:
        """Its timestamp; without a time key, so many steps after the last sample learned."""
        if self.time_key is None:
            return self.now + steps_ahead * self.step
        if (time := nanoseconds(sample.get(self.time_key))) == NO_TIME:
            problem = f"the sample has no usable time under {self.time_key!r}"
            cause = wrong_unit(sample.get(self.time_key))
            raise InputError(f"{problem}: {cause}" if cause else problem)
        return time

    def place(self, sample: Sample) -> int:
        """The time of a sample that is either the next one, or the very one just learned."""
        original, contents = self._last_sample or (None, None)
        return self.time_of(sample, 0 if sample is original and sample == contents else 1)

    def readings_in(self, sample: Sample) -> dict[str, float]:
        """None, NA, NaN and infinity mean that a sensor did not report."""
        readings = {}
        for name in sorted(sample.keys() - {self.time_key}, key=str):
            try:
                if not is_missing(sample[name]) and abs(float(sample[name])) <= LARGEST_READING:
                    readings[name] = float(sample[name])
            except (TypeError, ValueError, OverflowError):
                raise InputError(f"{name!r} must be a number, not {sample[name]!r}") from None
        return readings

    def is_held(self, sensor: str) -> bool:
        return matches(sensor, self._settings["on_change"] + self._settings["inputs"])

    def bounded(self, sensor: str, value: float) -> float:
        """The nearest value within the declared bounds, where the estimator gives none."""
        declared = self._settings.get("bounds", {})  # Release 0.1's pickles have none.
        matching = (ends for pattern, ends in declared.items() if matches(sensor, [pattern]))
        low, high = declared.get(sensor) or next(matching, (None, None))
        value = value if low is None else max(value, float(low))
        return value if high is None else min(value, float(high))

    def difference(self, sensor: str, value: float, reference: float) -> float:
        """For an angle, the short way round."""
        low, high = self._settings["angles"].get(sensor, (0.0, 0.0))
        half = (high - low) / 2
        return float((value - reference + half) % (2 * half) - half if half else value - reference)

    def learn(self, sample: Sample) -> None:
        time, readings = self.time_of(sample), self.readings_in(sample)
        if readings:
            times = np.full(len(readings), time, "datetime64[ns]")
            self._note(self.estimator.update_many(list(readings), times, list(readings.values())))
        else:
            self._note(self.estimator.advance(np.datetime64(time, "ns")))
        self.readings |= {name: (time, value) for name, value in readings.items()}
        self.now, self._last_sample = time, (sample, dict(sample))

    def expect(
        self, times: Sequence[int], plans: Sequence[Sample] = (), reach: int = MAX_HORIZON
    ) -> list[Expected]:
        """The state at each time, at most `reach` ticks ahead. Empty before the first tick.

        `plans` holds the inputs' values from each of those times on.
        """
        if self._tick is None or not times:
            return [{} for _ in times]
        step = self.step
        if max(times) > self.now == self._tick + step + nanoseconds(self._settings["lateness"]):
            self._note(self.estimator.advance(np.datetime64(self.now + 1, "ns")))
        leads = [min(max((time - self._tick) / step, 0.0), reach) for time in times]
        steps = int(np.ceil(max(leads)))
        ahead = self.estimator.forecast(steps, self._plan(steps, leads, plans))
        status = self.estimator.status() if any(lead % 1 for lead in leads) else {}
        discrete = {name for name, sensor in status.items() if sensor.kind == "discrete"}
        return [self._between_ticks(ahead, lead, discrete) for lead in leads]

    def __getstate__(self) -> dict[str, Any]:
        # As a checkpoint, which later releases can open. It is kept unpacked: a zip is dated,
        # and river expects equal models to pickle alike.
        self.estimator.save(file := io.BytesIO())
        with ZipFile(file) as archive:
            members = {name: archive.read(name) for name in archive.namelist()}
        return vars(self) | {"estimator": members, "_last_sample": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        functions = Dictionary.parse(self._dictionary).functions if self._dictionary else None
        with ZipFile(file := io.BytesIO(), "w") as archive:
            for name, contents in state["estimator"].items():
                archive.writestr(name, contents)
        self.estimator = Estimator.load(file, functions)

    def _note(self, closed: Estimates) -> None:
        if len(closed):
            self._tick, self._state = int(closed.times_ns[-1]), _row(closed, -1)

    def _plan(self, steps: int, leads: list[float], plans: Sequence[Sample]) -> dict[str, Floats]:
        planned: dict[str, Floats] = {}
        for lead, plan in sorted(zip(leads, plans, strict=False), key=lambda pair: pair[0]):
            for name, value in self.readings_in(plan).items():
                if name in self._state and matches(name, self._settings["inputs"]):
                    values = planned.setdefault(name, np.full(steps, self.readings[name][1]))
                    values[max(int(np.ceil(lead)) - 1, 0) :] = value
        return planned

    def _between_ticks(self, ahead: Estimates, lead: float, discrete: set[str]) -> Expected:
        whole, share = int(lead), lead % 1
        state = _row(ahead, whole - 1) if whole else dict(self._state)
        for name, (value, sd) in (_row(ahead, whole) if share else {}).items():
            if name in state and not self.is_held(name):
                start = state[name][0]
                if name in discrete:
                    value = start if share < 0.5 else value
                else:
                    value = start + share * self.difference(name, value, start)
                if ends := self._settings["angles"].get(name):
                    value = ends[0] + (value - ends[0]) % (ends[1] - ends[0])
                state[name] = value, sd
        return state


def _row(estimates: Estimates, row: int) -> Expected:
    cells = zip(estimates.values[row].tolist(), estimates.sd[row].tolist(), strict=True)
    return {
        name: cell
        for name, cell in zip(estimates.sensors, cells, strict=True)
        if not np.isnan(cell[0])
    }
