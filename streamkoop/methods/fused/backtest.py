"""Trial forecasts, scored when the readings come, which say how far to trust each expert.

Leads are grouped in buckets, and every sensor has a blend and an error for each bucket. With a
`horizon`, one more bucket scores every tick's forecast.
"""

import math
from typing import NamedTuple

import numpy as np

from streamkoop._numba.decorators import kernel
from streamkoop._numba.records import Record, Table, resized
from streamkoop.arrays import Floats, Ints
from streamkoop.fusion import blend as blends
from streamkoop.fusion import intervals
from streamkoop.fusion.blend import HOLD, TRUSTED, Blend
from streamkoop.fusion.intervals import IntervalCalibrator
from streamkoop.ingest.times import NO_TIME
from streamkoop.methods.fused.experts import COUNT
from streamkoop.methods.fused.state import Fusion
from streamkoop.methods.per_sensor.reconstruction import Reconstruction
from streamkoop.methods.per_sensor.sensor import is_constant
from streamkoop.records import VALUE

BUCKETS = ((1, 2, 7), (3, 6, 13), (12, 20, 23), (48, 80, 97), (192, 256, 401))
"""Each bucket's first and last lead, and the ticks between its trials: primes, so that trials do
not fall in step with a sensor."""
MAX_SCORED_HORIZON = 1024
MEMORY_TRIALS = 100.0
"""Five times as many in the horizon's bucket, whose trials overlap."""
DUE, MADE = range(2)


class LeadBucket(Record):
    first: int
    last: int
    every: int
    start: int
    length: int
    """Where its ring lies in the table of trials."""


class LeadScore(Record):
    """How one sensor's forecasts have done in one bucket."""

    lead: float
    """The mean of those scored."""
    trial: int
    """The tick of the last trial scored: each counts once."""
    blend: Blend
    calibrator: IntervalCalibrator


class Backtest(NamedTuple):
    config: Table[LeadBucket]
    scores: Table[LeadScore]
    """Sensor by sensor, and within each, bucket by bucket."""
    ticks: Ints
    """(rows, 2): when each trial is DUE, and when it was MADE."""
    trials: Floats
    """(rows, n, experts)."""
    work: Floats
    """(n, experts): the forecast that is being blended."""


def new_backtest(horizon: int) -> Backtest:
    plans = [(first, last, every, last - first + 1) for first, last, every in BUCKETS]
    if 0 < horizon <= MAX_SCORED_HORIZON:
        plans.append((horizon, horizon, 1, horizon))
    buckets, rows = LeadBucket.table(len(plans)), 0
    for bucket, plan in zip(buckets, plans, strict=True):
        bucket.first, bucket.last, bucket.every, bucket.length = plan
        bucket.start, rows = rows, rows + plan[3]
    ticks, trials = np.full((rows, 2), NO_TIME), np.zeros((rows, 0, COUNT))
    return Backtest(buckets, LeadScore.table(0), ticks, trials, np.zeros((0, COUNT)))


def widened(backtest: Backtest, sensors: int) -> Backtest:
    untried = np.full((len(backtest.trials), sensors - len(backtest.work), COUNT), np.nan)
    return backtest._replace(
        scores=resized(backtest.scores, sensors * len(backtest.config)),
        trials=np.concatenate((backtest.trials, untried), axis=1),
        work=np.zeros((sensors, COUNT)),
    )


@kernel
def row_of(bucket: LeadBucket, due: int) -> int:
    return bucket.start + due % bucket.length


@kernel
def error_at(backtest: Backtest, column: int, lead: float) -> float:
    """The squared error of forecasts this far ahead, from the nearest bucket; infinite for none."""
    error = math.inf
    for number in range(len(BUCKETS)):
        score = backtest.scores[column * len(backtest.config) + number]
        if score.blend.count >= 2 * TRUSTED:
            error = intervals.variance(score.calibrator) * max(1.0, lead / score.lead) ** 2
            if score.lead >= lead:
                break
    return error


@kernel
def drop_trials(backtest: Backtest) -> None:
    for row in range(len(backtest.ticks)):
        backtest.ticks[row, DUE] = NO_TIME


@kernel
def _forget(backtest: Backtest, column: int) -> None:
    for row in range(len(backtest.trials)):
        backtest.trials[row, column, HOLD] = math.nan
    for number in range(column * len(backtest.config), (column + 1) * len(backtest.config)):
        blends.forget(backtest.scores[number].blend)
        intervals.forget(backtest.scores[number].calibrator)


@kernel
def score_trials(backtest: Backtest, base: Reconstruction, fusion: Fusion) -> None:
    """A late sensor has no reading to score by when a trial falls due, so its nowcast stands in."""
    tick = base.ticks.closed
    for column in range(len(fusion.sensors)):
        if fusion.scales[column].work.drastic:
            _forget(backtest, column)
    for number in range(len(backtest.config)):
        bucket = backtest.config[number]
        row = row_of(bucket, tick)
        if backtest.ticks[row, DUE] != tick:
            continue
        made = backtest.ticks[row, MADE]
        for column in range(len(fusion.sensors)):
            if is_constant(base.sensors[column]):
                continue
            measurement, trial = fusion.sensors[column].work, backtest.trials[row, column]
            score = backtest.scores[column * len(backtest.config) + number]
            scored = score.blend.count > 0 and score.trial == made
            is_late = fusion.sensors[column].overdue_ticks and base.sensors[column].clock.delay
            if scored or not (measurement.readings or is_late) or math.isnan(trial[HOLD]):
                continue
            value = measurement.on_tick if measurement.readings else base.now[VALUE, column]
            error = value - blends.mix(score.blend, trial)
            intervals.observe(score.calibrator, error**2)
            for expert in range(COUNT):
                measurement.errors[expert] = value - trial[expert]
            memory = MEMORY_TRIALS * (5.0 if bucket.every == 1 else 1.0)
            blends.score(score.blend, measurement.errors[: fusion.progress.config.experts], memory)
            score.trial = made
            score.lead += (tick - made - score.lead) / min(score.blend.count, 32)
