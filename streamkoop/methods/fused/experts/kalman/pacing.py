"""Learning is most of a filter's cost, so one that is not needed learns only in turns."""

from streamkoop._numba.decorators import kernel
from streamkoop.fusion.filter_state import KalmanFilter
from streamkoop.methods.fused.state import FLOW, Fusion
from streamkoop.methods.per_sensor.reconstruction import Reconstruction

TURN, MOST_TURNS = 64, 12
"""A turn has this many ticks. Those between a filter's own grow with its age, up to so many."""
SMALL = 4
"""Filters of up to so many sensors are cheap, and a cubic map may earn its weight late."""
IDLE_WEIGHT, MINOR_SHARE = 0.05, 0.2


@kernel
def total_weight(fusion: Fusion, kalman: KalmanFilter) -> float:
    weight = 0.0
    for column in kalman.state.columns[: kalman.model.config.sensors]:
        weight += fusion.sensors[column].blend.weights[kalman.config.expert]
    return weight


@kernel
def may_pause(base: Reconstruction, fusion: Fusion, kalman: KalmanFilter, index: int) -> bool:
    """For a large filter without weight, or one beside a flow that has found the law of motion."""
    progress, sensors, period = fusion.progress, kalman.model.config.sensors, 0.0
    most = IDLE_WEIGHT if sensors > SMALL else 0.0
    if fusion.sensors[kalman.state.columns[0]].noise and kalman.config.expert != FLOW:
        most = MINOR_SHARE * sensors
    if total_weight(fusion, kalman) >= most:
        return False
    for column in kalman.state.columns[:sensors]:
        period = max(period, base.sensors[column].clock.period / base.ticks.config.step)
    if 4.0 * period > TURN:  # A turn that holds few readings would teach nothing.
        return False
    age = progress.age - max(kalman.state.started, progress.learning_since)
    return (progress.age // TURN + index) % min(1 + age // TURN, MOST_TURNS) != 0
