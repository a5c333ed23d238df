"""Each sensor's rate and range, gathered in flat memory."""

import math
from collections import Counter
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from streamkoop.adapters.parsing.timebase import SECOND
from streamkoop.adapters.readings.blocks import Readings

_GAP_PERIODS = 3


class IntervalSummary(NamedTuple):
    """The intervals between one sensor's readings, in seconds."""

    period: float | None = None
    """Their median."""
    jitter: float | None = None
    """Their median distance from the period."""
    gaps: int = 0
    """How many are longer than three periods."""
    longest: float | None = None


class SensorProfile:
    """Takes one sensor's readings. An interval needs its two to come nearly in order."""

    def __init__(self, first_ns: int) -> None:
        self.first_ns = self.last_ns = first_ns
        self.count = 0
        self.missing = 0
        self._latest_valid = np.empty(0, np.int64)
        self._intervals: Counter[float] = Counter()
        self._least = self._greatest = math.nan

    def add(self, times_ns: NDArray[np.int64], values: NDArray[np.float64]) -> None:
        is_valid = np.isfinite(values)
        self.first_ns = min(self.first_ns, int(times_ns.min()))
        self.last_ns = max(self.last_ns, int(times_ns.max()))
        self.count += int(is_valid.sum())
        self.missing += int((~is_valid).sum())
        times_ns = np.sort(np.concatenate((self._latest_valid, times_ns[is_valid])))
        self._latest_valid = times_ns[-1:]
        intervals = np.diff(times_ns).astype(np.float64)
        intervals = intervals[intervals > 0]
        # Four digits keep the histogram small.
        quantum = 10 ** (np.floor(np.log10(intervals)) - 3)
        self._intervals.update((np.rint(intervals / quantum) * quantum / SECOND).tolist())
        self._least = float(np.fmin.reduce(values[is_valid], initial=self._least))
        self._greatest = float(np.fmax.reduce(values[is_valid], initial=self._greatest))

    def range(self) -> tuple[float, float]:
        """The least and the greatest value."""
        return self._least, self._greatest

    def intervals(self) -> IntervalSummary:
        if not self._intervals:
            return IntervalSummary()
        intervals, counts = np.array(list(self._intervals.items())).T
        period = _median(intervals, counts)
        gaps = int(counts[intervals > _GAP_PERIODS * period].sum())
        return IntervalSummary(
            period, _median(np.abs(intervals - period), counts), gaps, intervals.max()
        )


def profile_sensors(blocks: Iterable[Readings]) -> dict[str, SensorProfile]:
    """Profile readings that are in order of arrival."""
    profiles: dict[str, SensorProfile] = {}
    for block in blocks:
        for name, rows in block.rows_by_sensor().items():
            if name not in profiles:
                profiles[name] = SensorProfile(int(block.times_ns[rows[0]]))
            profiles[name].add(block.times_ns[rows], block.values[rows])
    return profiles


def _median(values: NDArray[np.float64], counts: NDArray[np.float64]) -> float:
    order = np.argsort(values)
    return float(values[order][np.searchsorted(np.cumsum(counts[order]), counts.sum() / 2)])
