"""Replays a log without some of its readings, and scores each method on those."""

import zlib
from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from streamkoop.adapters.evaluation.angles import nearest, turns_in
from streamkoop.adapters.evaluation.arrivals import SensorSeries, tick_of
from streamkoop.adapters.evaluation.recorded import BAND, RecordedEstimates, discrete_sensors
from streamkoop.adapters.evaluation.scores import RIVALS, Evaluation, SensorScores
from streamkoop.adapters.evaluation.uncertainty import block_squares
from streamkoop.adapters.pipeline import Pipeline
from streamkoop.adapters.readings.blocks import Readings
from streamkoop.arrays import Floats, Ints
from streamkoop.ingest.times import nanoseconds

WITHHELD_SHARE = 0.1
WARM_UP_SHARE = 1 / 3
MOST_READINGS = 500_000
MOST_CELLS = 2_000_000
"""Ticks times sensors. A longer log is evaluated up to the first of these limits."""


class _Scored(NamedTuple):
    readings: int
    errors: dict[str, float | None]
    coverage: float | None = None
    squares: Floats | None = None


class Holdout:
    """Feed it a log in order of arrival, then ask for the `evaluation`.

    Both pipelines need one step. Only the `scored` sensors have readings withheld.
    """

    def __init__(
        self, fused: Pipeline, paper: Pipeline, horizon: int, scored: Sequence[str]
    ) -> None:
        self._pipelines = {"fused": fused, "paper": paper}
        self._step = fused.estimator.step or 0.0
        self._step_ns, self._horizon = nanoseconds(self._step), horizon
        self._turns = turns_in(fused.estimator.settings)
        self._codes = {name: zlib.crc32(name.encode()) for name in scored}
        self._sent = {
            method: RecordedEstimates(scored, self._step_ns, self._turns)
            for method in self._pipelines
        }
        for method, pipeline in self._pipelines.items():
            pipeline.sinks.append(self._sent[method])
        self._lateness_ns = nanoseconds(fused.estimator.settings["lateness"])
        self._blocks: list[Readings] = []
        self._withheld: list[NDArray[np.bool_]] = []
        self._discrete: set[str] = set()
        self.readings = 0

    def feed(self, block: Readings) -> bool:
        """Take the next readings. False once a limit has been reached."""
        sensors = np.array([self._codes.get(name, -1) for name in block.sensors])
        ticks_ns = tick_of(block.times_ns, self._step_ns)
        # A late reading need not be withheld: its tick has gone out without it.
        in_time = ~SensorSeries.of(block, self._lateness_ns).is_late(self._step_ns)
        withheld = in_time & (sensors >= 0) & _drawn(sensors, ticks_ns // self._step_ns)
        for pipeline in self._pipelines.values():
            pipeline.feed(block[~withheld])
        self._blocks.append(block)
        self._withheld.append(withheld)
        self.readings += len(block)
        cells = self._pipelines["fused"].ticks * len(self._codes)
        return self.readings < MOST_READINGS and cells < MOST_CELLS

    def evaluation(self, clocks: Collection[str] = ()) -> Evaluation:
        """The `clocks` are scored, but have no part in the verdict."""
        for pipeline in self._pipelines.values():
            pipeline.finish()
        self._discrete = discrete_sensors(self._pipelines["fused"].estimator)
        readings, withheld = Readings.joined(self._blocks), np.concatenate(self._withheld)
        everyone = SensorSeries.of(readings, self._lateness_ns)
        warm = np.arange(len(readings)) >= WARM_UP_SHARE * len(readings)
        masks = ~withheld, withheld & warm, warm
        sensors, by_sensor = {}, readings.rows_by_sensor()
        for name in self._codes:
            own = by_sensor.get(name, np.empty(0, np.intp))
            kept, hidden, future = (everyone.pick(own[mask[own]]).usable() for mask in masks)
            late = kept.pick(kept.is_late(self._step_ns) & np.isin(kept.times_ns, future.times_ns))
            unseen = SensorSeries.joined([hidden, late]).usable()
            now = self._score(name, kept, unseen, 0)
            ahead = self._score(name, kept, future, self._horizon)
            figures = now.errors, ahead.errors, now.coverage, ahead.coverage
            sensors[name] = SensorScores(now.readings, *figures, name in clocks, now.squares)
        return Evaluation(self._step, self._horizon, self.readings, sensors)

    def _score(self, name: str, kept: SensorSeries, truth: SensorSeries, lead: int) -> _Scored:
        """Score what each method said `lead` steps before each true reading."""
        made_ns, turn = truth.times_ns - lead * self._step_ns, self._turns.get(name)
        value, sd = ("forecast", "forecast_sd") if lead else ("values", "sd")
        steps = name in self._discrete
        guesses = {
            method: sent.at(name, value, made_ns, steps=steps)
            for method, sent in self._sent.items()
        }
        guesses["linear"], guesses["hold"] = _simple_guesses(
            kept, tick_of(made_ns, self._step_ns), truth.times_ns, turn
        )
        figures: dict[str, float | None] = dict.fromkeys(guesses)
        if np.isnan(guesses["paper"]).all():
            del guesses["paper"]
        # Every method is scored on the same readings: those that all of them could guess.
        common = np.isfinite(list(guesses.values())).all(axis=0)
        if not common.any():
            return _Scored(0, figures)
        errors = {
            method: nearest(guess - truth.values, turn)[common] for method, guess in guesses.items()
        }
        figures |= {method: float(np.sqrt(np.mean(error**2))) for method, error in errors.items()}
        band = BAND * self._sent["fused"].at(name, sd, made_ns, steps=steps)[common]
        coverage = float(np.mean(np.abs(errors["fused"]) <= band))
        squares = block_squares([errors[method] for method in ("fused", *RIVALS)])
        return _Scored(int(common.sum()), figures, coverage, squares)


def _drawn(sensors: Ints, ticks: Ints) -> NDArray[np.bool_]:
    """A fixed random choice of (sensor, tick), so that a tick's readings go or stay together."""
    mixed = ticks.astype(np.uint64) + (sensors.astype(np.uint64) << np.uint64(32))
    for multiplier in (0x9E3779B97F4A7C15, 0xBF58476D1CE4E5B9, 0x94D049BB133111EB):
        mixed = (mixed ^ (mixed >> np.uint64(31))) * np.uint64(multiplier)
    return mixed < WITHHELD_SHARE * 2.0**64


def _simple_guesses(
    kept: SensorSeries, ticks_ns: Ints, for_ns: Ints, turn: float | None
) -> tuple[Floats, Floats]:
    """The line through the two newest readings known at those ticks, and the newest one."""
    last, before = kept.newest_two(ticks_ns)
    known = before >= 0
    line, held = np.full((2, len(last)), np.nan)
    last, before, (times, values, _) = last[known], before[known], kept
    slopes = nearest(values[last] - values[before], turn) / (times[last] - times[before])
    held[known], line[known] = values[last], values[last] + slopes * (for_ns[known] - times[last])
    return line, held
