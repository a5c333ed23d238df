"""What the fused method and its experts share."""

from typing import Annotated, NamedTuple

from streamkoop._numba.decorators import kernel
from streamkoop._numba.records import Record, Table
from streamkoop.arrays import Floats
from streamkoop.fusion.blend import HOLD, MAX_EXPERTS, TRUSTED, Blend
from streamkoop.fusion.intervals import IntervalCalibrator
from streamkoop.methods.fused.scaling import ScaledSensor

HANKEL, LINEAR_FILTER, FLOW, POLYNOMIAL, REGRESSION, EDMD = range(1, 7)
"""With HOLD, the places in the blend of the estimates that other code refers to."""
SLOW_TICKS = 1.5
"""A sensor with a shorter period has no ticks to fill: the filters serve it until it is overdue."""


class Measurement(Record):
    """One sensor's readings in the open tick, and what was expected of them."""

    readings: int
    value: float
    age: float
    """Their mean, and their mean age in steps."""
    on_tick: float
    """That value, moved to the time of the tick."""
    predictions: Annotated[Floats, MAX_EXPERTS]
    variances: Annotated[Floats, MAX_EXPERTS]
    """By expert, from before it saw them. NaN and 0 where it gave none."""
    errors: Annotated[Floats, MAX_EXPERTS]


class BlendedSensor(Record):
    nowcasts: Annotated[Floats, MAX_EXPERTS]
    variances: Annotated[Floats, MAX_EXPERTS]
    """By expert, at the last tick. NaN and 0 where it gave none."""
    noise: float
    """The variance of the sensor's noise, if that can be told from the machine's motion; else 0."""
    last_variance: float
    """The variance that the experts gave the last reading before they saw it."""
    last_time: int
    """Of the last reading that came on time."""
    overdue_ticks: int
    disagreement: float
    """For how long it has been overdue, and the mean square of blend less regression since."""
    distance_between: float
    """Between readings, the mean square of the regression less the best other expert."""
    regression_share: float
    """In the last nowcast that had no reading."""
    blend: Blend
    calibrator: IntervalCalibrator
    work: Measurement


class FusionConfig(Record):
    experts: int
    """How many of them take part: the last ones may be left out."""
    functions: int
    """The address of the `UserFunctions`. It holds for one process only."""


class FusionProgress(Record):
    config: FusionConfig
    running: bool
    """Whether the segment has had a tick."""
    needs_init: bool
    """A sensor has just been given a scale, and the experts have yet to make room for it."""
    age: int
    """Ticks since the stream began."""
    learning_since: int
    """The age at the last change of dynamics."""
    smoothed: int
    """The last tick smoothed. No later one may be settled."""


class Fusion(NamedTuple):
    progress: FusionProgress
    scales: Table[ScaledSensor]
    sensors: Table[BlendedSensor]


@kernel
def is_hard_to_predict(sensor: BlendedSensor) -> bool:
    """Whether the best expert has been seen to leave over a third of holding's squared error."""
    return sensor.blend.count > 2 * TRUSTED and bool(sensor.blend.moments[HOLD, HOLD] < 3.0)
