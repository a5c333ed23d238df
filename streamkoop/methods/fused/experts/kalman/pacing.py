"""Learning is most of a filter's cost, so one without weight learns only in turns."""

from streamkoop._numba.decorators import kernel
from streamkoop.fusion.filter_state import KalmanFilter
from streamkoop.methods.fused.state import Fusion
from streamkoop.methods.per_sensor.reconstruction import Reconstruction

TURN, MOST_TURNS = 64, 12
"""A turn has this many ticks. Those between a filter's own grow with its age, up to so many."""
SMALL = 4
"""Filters of up to so many sensors are cheap, and a cubic map may earn its weight late."""
IDLE_WEIGHT = 0.05


@kernel
def may_pause(base: Reconstruction, fusion: Fusion, kalman: KalmanFilter, index: int) -> bool:
    progress, sensors, weight, period = fusion.progress, kalman.model.config.sensors, 0.0, 0.0
    if sensors <= SMALL:
        return False
    for column in kalman.state.columns[:sensors]:
        weight += fusion.sensors[column].blend.weights[kalman.config.expert]
        period = max(period, base.sensors[column].clock.period / base.ticks.config.step)
    # A turn that holds few readings would teach nothing.
    if weight >= IDLE_WEIGHT or 4.0 * period > TURN:
        return False
    age = progress.age - max(kalman.state.started, progress.learning_since)
    return (progress.age // TURN + index) % min(1 + age // TURN, MOST_TURNS) != 0
