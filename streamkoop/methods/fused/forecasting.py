"""The fused method's forecasts: the experts', blended as the backtest says for each lead."""

import math
from typing import Any

from streamkoop._numba.decorators import kernel
from streamkoop._numba.vectors import copy, fill
from streamkoop.arrays import Floats
from streamkoop.fusion import blend as blends
from streamkoop.fusion import intervals
from streamkoop.fusion.blend import HOLD, TRUSTED
from streamkoop.methods.fused import blending, experts
from streamkoop.methods.fused.backtest import BUCKETS, DUE, MADE, Backtest, row_of
from streamkoop.methods.fused.experts import COUNT
from streamkoop.methods.fused.state import REGRESSION, BlendedSensor, Fusion
from streamkoop.methods.per_sensor import reconstruction
from streamkoop.methods.per_sensor.reconstruction import Reconstruction
from streamkoop.methods.per_sensor.sensor import is_constant
from streamkoop.methods.per_sensor.statistics import unfollowed_trend
from streamkoop.output import HELD, MODELLED, STALE
from streamkoop.records import QUALITY, SD, VALUE

ExpertStates = tuple[Any, ...]


@kernel
def _ask_experts(
    states: ExpertStates, base: Reconstruction, fusion: Fusion, lead: int, out: Floats
) -> None:
    """Write what each expert expects at the lead that its forecast has reached."""
    for column in range(len(base.sensors)):
        copy(fusion.sensors[column].nowcasts[:COUNT], out[column])
    experts.write_forecast(states, base, fusion, lead, out)
    for column in range(len(base.sensors)):
        blended = fusion.sensors[column]
        if is_constant(base.sensors[column]):
            fill(out[column], blended.nowcasts[HOLD])
            continue
        blending.clip(out[column], blended.blend, base.sensors[column])
        # The other experts' forecasts start from nowcasts that the regression has overruled.
        for expert in range(COUNT if blended.overdue_ticks else 0):
            if expert != REGRESSION:
                start = blended.nowcasts[
                    expert if blended.nowcasts[expert] == blended.nowcasts[expert] else HOLD
                ]
                out[column, expert] += blended.regression_share * (base.now[VALUE, column] - start)


@kernel
def launch_trials(
    states: ExpertStates, base: Reconstruction, fusion: Fusion, backtest: Backtest
) -> None:
    """Make the trial forecasts that are due, all on one pass over the leads."""
    tick, age, furthest = base.ticks.closed, fusion.progress.age, 0
    for bucket in backtest.config:
        if age % bucket.every == 0:
            furthest = max(furthest, bucket.last)
    for lead in range(1, furthest + 1):
        experts.advance_forecast(states, base, fusion, lead)
        for bucket in backtest.config:
            if bucket.first <= lead <= bucket.last and age % bucket.every == 0:
                row = row_of(bucket, tick + lead)
                backtest.ticks[row, DUE], backtest.ticks[row, MADE] = tick + lead, tick
                _ask_experts(states, base, fusion, lead, backtest.trials[row])


@kernel
def _blend_at(
    backtest: Backtest,
    column: int,
    lead: int,
    now: BlendedSensor,
    now_variance: float,
    extra: float,
) -> tuple[float, float, float]:
    """One sensor's forecast and its variance, and the lead past which no trial vouches for it.

    A lead between two buckets takes a mix of both, and its variance grows as a power of the lead.
    The variance never falls from one bucket to the next.
    """
    estimates, count = backtest.work[column], len(backtest.config)
    near, near_value, variance = 0.5, blends.mix(now.blend, estimates), now_variance
    far, far_value, far_variance = math.inf, near_value, 0.0
    for number in range(count):
        score = backtest.scores[column * count + number]
        if score.blend.count < TRUSTED:
            continue
        seen = intervals.variance(score.calibrator)
        seen = max(seen + extra, 0.1 * seen)
        if score.lead <= lead:
            variance = max(variance, seen)
            if score.lead >= near:
                near, near_value = score.lead, blends.mix(score.blend, estimates)
        elif score.lead < far:
            far, far_value, far_variance = score.lead, blends.mix(score.blend, estimates), seen
    if far == math.inf:
        return near_value, variance, near
    share = math.log(lead / near) / math.log(far / near)
    if far_variance > variance:
        variance = variance ** (1.0 - share) * far_variance**share
    return near_value + share * (far_value - near_value), variance, float(lead)


@kernel
def _combine(base: Reconstruction, fusion: Fusion, backtest: Backtest, lead: int) -> None:
    """Blend `backtest.work` into `base.work.ahead`."""
    now, ahead = base.now, base.work.ahead
    for column in range(len(base.sensors)):
        blended, sensor = fusion.sensors[column], base.sensors[column]
        now_variance = now[SD, column] ** 2
        # Trials began from fresh readings, and an overdue sensor's own error comes on top.
        extra = now_variance if blended.overdue_ticks else -blended.noise
        value, variance, tried = _blend_at(backtest, column, lead, blended, now_variance, extra)
        ceiling = max(variance, 2.0 * sensor.signal.variance)
        variance = min(variance * (lead / tried) ** 2, ceiling)
        if (
            lead > tried and ceiling > 0.0
        ):  # As the blend loses its skill, long leads' models take over.
            value += (
                (1.0 - tried / lead)
                * variance
                / ceiling
                * (backtest.work[column, REGRESSION] - value)
            )
        trend = unfollowed_trend(sensor.signal, float(lead) * base.ticks.config.step)
        ahead[SD, column] = math.sqrt(variance + trend**2)
        ahead[VALUE, column] = now[VALUE, column] if sensor.config.on_change else value
        is_held = ahead[VALUE, column] == blended.nowcasts[HOLD]
        ahead[QUALITY, column] = HELD if is_held else MODELLED
        if now[QUALITY, column] == STALE:
            ahead[QUALITY, column] = STALE


@kernel
def forecast_step(
    states: ExpertStates, base: Reconstruction, fusion: Fusion, backtest: Backtest, lead: int
) -> None:
    """Move `base.work.ahead` on to `lead`. Leads must come in order, from 1."""
    experts.advance_forecast(states, base, fusion, lead)
    _ask_experts(states, base, fusion, lead, backtest.work)
    _combine(base, fusion, backtest, lead)


@kernel
def forecast_horizon(
    states: ExpertStates, base: Reconstruction, fusion: Fusion, backtest: Backtest
) -> None:
    """Put the forecast for `horizon` steps later in `base.work.ahead`."""
    horizon = base.ticks.config.horizon
    if len(backtest.config) > len(BUCKETS):  # the last bucket has just tried this very lead
        trial = backtest.trials[row_of(backtest.config[len(BUCKETS)], base.ticks.closed + horizon)]
        for column in range(len(base.sensors)):
            copy(trial[column], backtest.work[column])
    else:
        for lead in range(1, horizon + 1):
            experts.advance_forecast(states, base, fusion, lead)
        _ask_experts(states, base, fusion, horizon, backtest.work)
    _combine(base, fusion, backtest, horizon)


@kernel
def follow_plan(
    states: ExpertStates, base: Reconstruction, fusion: Fusion, backtest: Backtest, planned: Floats
) -> None:
    """Blend again from the filters alone, which know of inputs, and hand them the plan."""
    for column in range(len(base.sensors)):
        weights, total, value = fusion.sensors[column].blend.weights, 0.0, 0.0
        for expert in range(COUNT):
            if experts.FOLLOWS_PLANS[expert] and fusion.sensors[column].variances[expert] > 0.0:
                total += weights[expert] + 1e-6
                value += (weights[expert] + 1e-6) * backtest.work[column, expert]
        if total and not base.sensors[column].config.on_change:
            base.work.ahead[VALUE, column] = value / total
    reconstruction.follow_plan(base, planned)
    experts.follow_plan(states, base, fusion, planned)
