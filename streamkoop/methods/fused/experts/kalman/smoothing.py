"""What the filters do once a block of ticks has passed: smooth them, and revise their noise."""

from streamkoop._numba.decorators import kernel
from streamkoop.fusion import priors, smoother
from streamkoop.fusion.bank import filter_at
from streamkoop.fusion.blend import HOLD
from streamkoop.fusion.filter_state import MAX_HISTORY, KalmanFilter
from streamkoop.fusion.noise import revise_noise
from streamkoop.ingest.outliers import bounded
from streamkoop.methods.fused.between_readings import best_other
from streamkoop.methods.fused.experts.kalman import neighbours
from streamkoop.methods.fused.experts.kalman.filtering import begin_segment, start_filter
from streamkoop.methods.fused.experts.kalman.pacing import may_pause, total_weight
from streamkoop.methods.fused.experts.kalman.state import Filters
from streamkoop.methods.fused.scaling import in_units
from streamkoop.methods.fused.state import FLOW, HANKEL, LINEAR_FILTER, REGRESSION, Fusion
from streamkoop.methods.per_sensor.reconstruction import HISTORY, SHARE, SMOOTHED, Reconstruction

BLOCK = 32
"""The smoother runs once for this many ticks."""
TRIAL_TICKS, STUCK = 1000, 5.0
"""A flow this old starts again if a sensor's noise is that many times the blend's whole error."""
NO_WEIGHT = 0.01
"""A filter with less is not smoothed while it pauses."""
NEIGHBOUR_BLOCKS = 4
"""A filter may change one neighbour in this many blocks."""


@kernel
def _keep_smoothed(
    own: Filters, base: Reconstruction, fusion: Fusion, kalman: KalmanFilter, first: int, last: int
) -> None:
    """Give the smoother its filter's share of the settled values; interpolation has the rest."""
    for place in range(kalman.model.config.sensors):
        column = kalman.state.columns[place]
        blend, sensor = fusion.sensors[column].blend, base.sensors[column]
        share = min(fusion.sensors[column].regression_share, blend.weights[REGRESSION])
        weight = blend.weights[kalman.config.expert]
        if kalman.config.expert == best_other(blend):
            weight += blend.weights[REGRESSION] - share
        # Where the blend hardly beats the sensor's own history, a straight line is a close rival.
        alone = min(blend.moments[HOLD, HOLD], blend.moments[HANKEL, HANKEL])
        weight *= 1.0 - 0.7 / max(alone, 1.0)
        # The regression has no smoother. A filter that is about as good takes over its weight.
        error = blend.moments[kalman.config.expert, kalman.config.expert]
        weight /= max(1.0 - share, min(1.0, 0.15 + 0.01 * error**2))
        # And it knows more than a smoother that cannot see the next reading.
        if weight == 0.0 or sensor.clock.period > own.schedule.lag * base.ticks.config.step:
            continue
        for tick in range(max(first, base.ticks.settled + 1), last + 1):
            cells = base.history[tick % HISTORY]
            value = in_units(
                fusion.scales[column], own.work.smoother.states[tick % MAX_HISTORY, place]
            )
            if bounded(sensor.signal.envelope, value) == value:
                cells[SMOOTHED, column] += weight * value
                cells[SHARE, column] += weight


@kernel
def _smooth_through(
    own: Filters, base: Reconstruction, fusion: Fusion, last: int, newest: int
) -> None:
    """Smooth the ticks up to `last`. If they are enough, revise the noise levels on them."""
    for index in range(len(own.bank.filters)):
        kalman = filter_at(own.bank, index)
        first = max(fusion.progress.smoothed, kalman.state.history_start) + 1
        if total_weight(fusion, kalman) < NO_WEIGHT and may_pause(base, fusion, kalman, index):
            continue
        if first <= last:
            smoother.smooth(own.work.smoother, kalman, first, last, newest)
            _keep_smoothed(own, base, fusion, kalman, first, last)
            priors.inflate_covariance(kalman, last + 1 - first, own.schedule.config.memory)
        if last - first >= BLOCK // 4:
            revise_noise(own.work.smoother, kalman)
    fusion.progress.smoothed = max(fusion.progress.smoothed, last)


@kernel
def flush(own: Filters, base: Reconstruction, fusion: Fusion) -> None:
    _smooth_through(own, base, fusion, base.ticks.closed, base.ticks.closed)


@kernel
def _tell_noise_from_motion(own: Filters, fusion: Fusion) -> None:
    """Let `sd` leave the sensors' noise out, if a law of motion has been found.

    That takes a nonlinear filter that clearly beats the linear one, and whose errors are, for
    every sensor, mostly its measurement noise. Otherwise what looks like noise may be the machine.
    """
    for blended in fusion.sensors:
        blended.noise = 0.0
    for record in own.bank.filters:
        state, expert, explains, superior = record.state, record.config.expert, True, False
        if expert == LINEAR_FILTER:
            continue
        for sensor in range(record.model.config.sensors):
            column = state.columns[sensor]
            blend = fusion.sensors[column].blend
            error = blend.moments[expert, expert]
            noise = state.measurement_noise[sensor] * fusion.scales[column].scale ** 2
            explains &= state.is_input[sensor] or (
                error < 2.0 and 0.4 * noise < error * blend.level < 2.5 * noise
            )
            superior |= error < 0.5 * blend.moments[LINEAR_FILTER, LINEAR_FILTER]
        for sensor in range(record.model.config.sensors if explains and superior else 0):
            column = state.columns[sensor]
            noise = state.measurement_noise[sensor] * fusion.scales[column].scale ** 2
            fusion.sensors[column].noise = noise


@kernel
def _restart_stuck_flow(own: Filters, base: Reconstruction, fusion: Fusion) -> None:
    """A flow can settle on a wrong scale for a slow sensor, and take its readings for noise.

    One that has the wrong terms has much process noise, or is far behind the other experts, and
    gains nothing by starting again.
    """
    for index in range(len(own.bank.filters)):
        kalman, is_stuck = filter_at(own.bank, index), False
        age = fusion.progress.age - kalman.state.started
        if kalman.config.expert == FLOW and age > max(TRIAL_TICKS, kalman.state.started // 2):
            process_noise = 0.0
            for sensor in range(kalman.model.config.sensors):
                if not kalman.state.is_input[sensor]:
                    process_noise = max(process_noise, kalman.state.process_noise[sensor, sensor])
            for sensor in range(kalman.model.config.sensors):
                blend = fusion.sensors[kalman.state.columns[sensor]].blend
                noise = kalman.state.measurement_noise[sensor]
                scale = fusion.scales[kalman.state.columns[sensor]].scale
                is_large = noise > max(STUCK * blend.level / scale**2, 1e-3, 30.0 * process_noise)
                is_stuck |= blend.count > 100 and is_large and blend.moments[FLOW, FLOW] < 100.0
        if is_stuck:
            start_filter(base, fusion, kalman)


@kernel
def look_ahead(base: Reconstruction, fusion: Fusion) -> int:
    """The ticks that the smoother should see: two of the slowest periods, within bounds."""
    slowest = 0.0
    for column in range(len(base.sensors)):
        if fusion.scales[column].scale and not base.sensors[column].config.on_change:
            slowest = max(slowest, base.sensors[column].clock.period / base.ticks.config.step)
    return int(min(max(2.0 * slowest, BLOCK), MAX_HISTORY - BLOCK - 1.0))


@kernel
def before_tick(own: Filters, base: Reconstruction, fusion: Fusion, tick: int) -> None:
    """Do the block's work if it is due."""
    schedule, smoothed, newest = own.schedule, fusion.progress.smoothed, tick - 1
    if not fusion.progress.running:
        begin_segment(own, base, fusion, tick)
    if newest - smoothed < BLOCK + schedule.lag:
        return
    _smooth_through(own, base, fusion, smoothed + BLOCK, newest)
    _tell_noise_from_motion(own, fusion)
    _restart_stuck_flow(own, base, fusion)
    schedule.blocks += 1
    if len(own.correlations) and schedule.blocks % NEIGHBOUR_BLOCKS == 0:
        for index in range(len(own.bank.filters)):
            neighbours.replace_weakest(own, base, fusion, filter_at(own.bank, index))
    schedule.lag = min(look_ahead(base, fusion), own.bank.histories.shape[1] - BLOCK - 1)
