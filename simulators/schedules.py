"""When each sensor takes its readings."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

SCHEDULES = ("multirate", "single", "jittered")
"""The names that `simulate` takes as its `schedule`.

With "multirate", three sensors are read every 1, 4 and 3 steps. With "single" they take turns,
one reading a step. With "jittered", each has an unsteady clock that is unrelated to the step.
"""

# In steps, by sensor. The first are the paper's; the second share no multiple with the step.
_MULTIRATE_PERIODS = (1, 4, 3)
_JITTERED_PERIODS = (math.sqrt(2), math.sqrt(13), math.sqrt(7))
_JITTER = 0.2


class SamplingSchedule(NamedTuple):
    """One sensor's readings: at dead_time + k · period, each moved by up to ± jitter · period."""

    period: float
    dead_time: float = 0.0
    jitter: float = 0.0
    resolution: float = 0.0
    """If not 0, times are rounded to multiples of this, as those written down by hand are."""

    def times(self, duration: float, rng: np.random.Generator) -> NDArray[np.float64]:
        """The ascending times of its readings in [0, duration), to the nanosecond."""
        beats = np.arange(math.ceil(duration / self.period) + 1, dtype=np.float64)
        beats += rng.uniform(-self.jitter, self.jitter, len(beats))
        times = self.dead_time + beats * self.period
        if self.resolution:
            times = np.unique(np.rint(times / self.resolution)) * self.resolution
        times = np.round(times, 9)
        return np.asarray(times[(times >= 0) & (times < duration)])


def clocks(
    schedule: str, sensors: int, step: float, rng: np.random.Generator
) -> list[SamplingSchedule]:
    """A clock for each of up to three sensors, under one of `SCHEDULES`."""
    if schedule == "multirate":
        return [SamplingSchedule(steps * step) for steps in _MULTIRATE_PERIODS[:sensors]]
    if schedule == "single":
        return [SamplingSchedule(sensors * step, turn * step) for turn in range(sensors)]
    return [
        SamplingSchedule(steps * step, rng.uniform(_JITTER, 1) * steps * step, _JITTER)
        for steps in _JITTERED_PERIODS[:sensors]
    ]
