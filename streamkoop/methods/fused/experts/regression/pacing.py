"""Among many sensors, how long the regression may put off its dearest work."""

from streamkoop._numba.decorators import kernel
from streamkoop.methods.fused.experts.regression.state import Regression
from streamkoop.methods.fused.state import SLOW_TICKS, Fusion, is_hard_to_predict
from streamkoop.methods.per_sensor.reconstruction import Reconstruction

FEW_SENSORS = 12
"""Up to so many, no solution is put off for the sake of speed."""
SHORT_PERIOD = 16.0
"""In ticks. A sensor that is read this often brings rows faster than they are worth solving."""
TICKS_PER_SENSOR, MOST_TICKS = 32.0, 512.0


@kernel
def _crowding(own: Regression) -> int:
    return max(len(own.sensors) - FEW_SENSORS, 0)


@kernel
def ticks_between_solutions(own: Regression, column: int) -> float:
    """A solution costs as much as a hundred rows, and every sensor has a dozen fits."""
    is_active = own.sensors[column].is_active
    return min(TICKS_PER_SENSOR * _crowding(own), MOST_TICKS) if is_active else MOST_TICKS


@kernel
def forecast_spacing(own: Regression, age: int, most: int) -> int:
    """The ticks between a forecast's rows, which grow with the age: sooner among many sensors."""
    return min(1 + age // (256 // min(1 + _crowding(own), 4)), most)


@kernel
def nowcast_wait(own: Regression, base: Reconstruction, fusion: Fusion, column: int) -> float:
    """Only a sensor that is frequent, prompt, well predicted and has never failed can wait.

    One that has no ticks to fill waits longer, as it is solved again when it fails.
    """
    clock = base.sensors[column].clock
    is_frequent = clock.period < SHORT_PERIOD * base.ticks.config.step
    is_reliable = not clock.delay and not own.sensors[column].outages
    can_wait = is_frequent and is_reliable and not is_hard_to_predict(fusion.sensors[column])
    wait = ticks_between_solutions(own, column) * can_wait
    is_fast = clock.period <= SLOW_TICKS * base.ticks.config.step
    only_rehearses = is_reliable and is_fast and _crowding(own) > 0
    return max(wait, min(own.signals[column].ticks / 3.0, 8.0 * MOST_TICKS) * only_rehearses)
