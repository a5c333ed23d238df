"""The account of a run's abnormal ticks, in bounded memory."""

import heapq
import math
from collections import Counter, deque
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from streamkoop.adapters.parsing.timebase import SECOND, TimeBase
from streamkoop.estimator import Estimator
from streamkoop.records import Estimates

ABNORMAL = 1.0
"""The least score of an abnormal tick."""
KEPT = 20
LONGEST_PAUSE = 10
"""A stretch goes on through this many normal ticks, as a score near 1 crosses it often."""
_MOST_BLAMED = 3
_LEAST_SHARE = 0.1


def blame(contributions: Mapping[str, float]) -> dict[str, float]:
    """The sensors with the largest shares of a score: the first, and others that matter.

    >>> blame({"level": 1.0, "flow": 2.9, "door": 0.1})
    {'flow': 0.725, 'level': 0.25}
    """
    total = sum(contributions.values())
    ranked = heapq.nlargest(_MOST_BLAMED, contributions.items(), key=lambda pair: pair[1])
    return {
        name: part / total
        for rank, (name, part) in enumerate(ranked)
        if 0 < total < math.inf and (rank == 0 or part >= _LEAST_SHARE * total)
    }


def blame_in_words(contributions: Mapping[str, float]) -> str:
    return ", ".join(f"{name} {share:.0%}" for name, share in blame(contributions).items())


def contributions_at(ticks: Estimates, row: int) -> dict[str, float]:
    parts = [] if ticks.contributions is None else ticks.contributions[row].tolist()
    return {name: p for name, p in zip(ticks.sensors, parts, strict=False) if not math.isnan(p)}


def _baseline(estimator: Estimator, timebase: TimeBase) -> str:
    """What the score is judged against."""
    if (end := estimator.reference_time) is not None:
        # As a float it is off by some hundred nanoseconds, and as a tick it is a whole step.
        step_ns = round((estimator.step or 0) * SECOND) or 1
        end_ns = round(end * SECOND / step_ns) * step_ns
        return f"the reference after {timebase.in_words(end_ns)} and the recent past before"
    if length := estimator.settings["reference"]:
        return f"the recent past, as the reference of {length:,.9g} s is not complete"
    return "the recent past"


@dataclass
class Stretch:
    """Abnormal ticks that follow each other closely."""

    start_ns: int
    end_ns: int
    ticks: int = 0
    peak: float = 0.0
    contributions: Counter[str] = field(default_factory=Counter)
    """Summed over those ticks."""

    def in_words(self, timebase: TimeBase) -> str:
        start, end = timebase.in_words(self.start_ns), timebase.in_words(self.end_ns)
        when = f"at {start}" if start == end else f"from {start} to {end}"
        return (
            f"{when}, abnormal with a peak of {self.peak:.3g}: {blame_in_words(self.contributions)}"
        )


class AnomalyLog:
    """Counts ticks and stretches, and keeps the latest stretches and the worst."""

    def __init__(self) -> None:
        self.ticks = self.abnormal_ticks = self.stretches = 0
        self.score = math.nan
        """The latest tick's."""
        self.latest: deque[Stretch] = deque(maxlen=KEPT)
        self._worst_ended: list[Stretch] = []
        self._last_abnormal = 0

    def add(self, estimates: Estimates) -> None:
        if not len(estimates) or estimates.contributions is None:
            return
        # NumPy is slow for one normal tick, and a fleet has thousands a second.
        if len(estimates) == 1 and (score := sum(estimates.contributions.tolist()[0])) < ABNORMAL:
            self.ticks, self.score = self.ticks + 1, float(score)
            return
        scores = estimates.contributions.sum(axis=1, where=~np.isnan(estimates.contributions))
        if len(rows := (scores >= ABNORMAL).nonzero()[0]):
            for run in np.split(rows, np.flatnonzero(np.diff(rows) > LONGEST_PAUSE + 1) + 1):
                stretch = self._stretch_at(self.ticks + run[0], int(estimates.times_ns[run[0]]))
                stretch.end_ns = int(estimates.times_ns[run[-1]])
                stretch.ticks += len(run)
                stretch.peak = max(stretch.peak, float(scores[run].max()))
                parts = np.nansum(estimates.contributions[run], axis=0).tolist()
                stretch.contributions.update(dict(zip(estimates.sensors, parts, strict=True)))
                self._last_abnormal = self.ticks + int(run[-1])
        self.ticks += len(scores)
        self.abnormal_ticks += len(rows)
        self.score = float(scores[-1])

    def worst(self, count: int = KEPT) -> list[Stretch]:
        """Those with the greatest sums of scores, oldest first."""
        known = [*self._worst_ended, *list(self.latest)[-1:]]
        chosen = heapq.nlargest(count, known, key=lambda stretch: stretch.contributions.total())
        return sorted(chosen, key=lambda stretch: stretch.start_ns)

    def in_words(self) -> str:
        if not self.stretches:
            return "no tick was abnormal"
        stretches = f"{self.stretches:,} stretch{'es' * (self.stretches > 1)}"
        verb = "was" if self.abnormal_ticks == 1 else "were"
        return f"{self.abnormal_ticks:,} of {self.ticks:,} ticks {verb} abnormal, in {stretches}"

    def verdict(self, estimator: Estimator, timebase: TimeBase) -> str:
        return f"{self.in_words()}, judged against {_baseline(estimator, timebase)}"

    def _stretch_at(self, tick: int, time_ns: int) -> Stretch:
        is_near = tick - self._last_abnormal <= LONGEST_PAUSE + 1
        if not (self.latest and is_near and time_ns > self.latest[-1].end_ns):
            self._worst_ended = self.worst()
            self.latest.append(Stretch(time_ns, time_ns))
            self.stretches += 1
        return self.latest[-1]
