"""When to look for mistakes, and which have been told."""

from collections.abc import Iterable
from itertools import pairwise
from typing import Any

import numpy as np

from streamkoop._numba.records import column
from streamkoop.arrays import Ints
from streamkoop.ingest.intake import Intake
from streamkoop.ingest.times import NO_TIME, SECOND
from streamkoop.mistakes import logger, names, times

OPENING = 1024
"""So many first readings are looked at together, however they come. Reviews are as far apart."""
_LEAST_FALLS, _LEAST_FALLS_AT_END = 8, 2
_LEAST_READINGS, _LEAST_READINGS_AT_END = 64, 8
_SLIP_PATIENCE, _INPUT_PATIENCE, _PATIENCE = 100, 1000, 5000
"""Readings of the fastest sensor, before a name that no sensor has is taken for a mistake."""
_PERIODS_OF_PATIENCE = 3
_CAUSES = {
    "invalid": "have a missing or impossible value or time; check how they are parsed",
    "repeated": "repeat the time and value before; send each once, with its own time",
    "conflicting": "have a time that their sensor has had already; give finer times, "
    "or each source its own sensor name",
    "outliers": "are far outside their sensor's range; give each source its own sensor name",
    "mistimed": "have times far from the others'; put all sensors on one clock and unit, "
    "or raise step or max_gap",
    "overflow": "found too many waiting for their ticks; shorten lateness or step",
}
"""Those that expire have a warning of their own."""


class MistakeWatch:
    """The caller counts `due` down by each single reading, and calls `reading` once it is spent."""

    def __init__(self, intake: Intake) -> None:
        self.due = 0
        self.told: set[str] = set()
        self.opening: list[tuple[int, int]] | None = []
        """The sensor and time of the first readings; None once they have been judged."""
        self._intake, self._judged = intake, 0

    def reading(self, sensor: int, time: int, given: object) -> None:
        """After a reading has been taken in."""
        if time == NO_TIME:
            self._tell("unit", times.wrong_unit(given))
        if self.opening is not None:
            self.opening.append((sensor, time))
        self.review_if_due()

    def before_block(self, sensors: Ints, stamps: Ints, given: Any) -> None:
        first = stamps[:OPENING].tolist()  # For a few readings, a list is quicker than NumPy.
        is_impossible = NO_TIME in (first if len(stamps) <= OPENING else stamps)
        if is_impossible and "unit" not in self.told:
            impossible = np.ma.asarray(given)[stamps == NO_TIME].compressed()[:OPENING]
            self._tell("unit", _first(map(times.wrong_unit, impossible.tolist())))
        if len(stamps) > _LEAST_FALLS and (stamps[1:] < stamps[:-1]).any():
            line = self._intake.line
            # What lies behind the stream is a backlog, which may come in any order.
            if not line.running or np.median(stamps) > line.newest:
                self._judge_order(sensors, stamps, _LEAST_FALLS, is_first=not line.segments)
        self.due -= len(stamps)
        if self.opening is not None:
            self.opening += zip(sensors[:OPENING].tolist(), first, strict=True)

    def review_if_due(self) -> None:
        if self.due <= 0 if self.opening is None else len(self.opening) >= max(2 * self._judged, 1):
            self.review()

    def review(self, *, at_end: bool = False) -> None:
        if self.opening:
            least_falls = _LEAST_FALLS_AT_END if at_end else _LEAST_FALLS
            if any(later[1] < earlier[1] for earlier, later in pairwise(self.opening)):
                sensors, stamps = np.array(self.opening, np.int64).T
                self._judge_order(sensors, stamps, least_falls)
            self._judged = len(self.opening)
            self.opening = self.opening if len(self.opening) < OPENING else None
        self.due = OPENING if self.opening is None else 0
        self._judge_counts(_LEAST_READINGS_AT_END if at_end else _LEAST_READINGS)
        self._judge_names(at_end=at_end)

    def inputs_needed(self) -> None:
        """For a result that would be wrong without one of the inputs."""
        self._judge_names(needs_inputs=True)

    def _judge_order(
        self, sensors: Ints, stamps: Ints, least_falls: int, *, is_first: bool = False
    ) -> None:
        if "order" in self.told or not (known := stamps != NO_TIME).any():
            return
        sensors, stamps = sensors[known], stamps[known]
        lateness = self._intake.line.config.lateness
        self._tell("order", times.newest_first(sensors, stamps, lateness, least_falls))
        if is_first:
            self._tell("order", times.sensor_by_sensor(sensors, stamps, lateness))

    def _judge_counts(self, least: int) -> None:
        counts = column(self._intake.queue.sensors, "counts")
        arrived = int(counts["arrived"].sum())
        if arrived < least or self.told & {"unit", "order", "unused"}:
            return
        unused = {fate: int(counts[fate].sum()) for fate in _CAUSES}
        if 2 * (total := sum(unused.values())) > arrived:
            fate = max(unused, key=unused.__getitem__)
            worst = list(self._intake.numbers)[int(counts[fate].argmax())]
            self._tell(
                "unused",
                f"most readings are not used ({total:,} of {arrived:,}, see status()): "
                f"{unused[fate]:,}, above all of {worst!r}, {_CAUSES[fate]}",
            )

    def _judge_names(self, *, at_end: bool = False, needs_inputs: bool = False) -> None:
        settings, sensors, line = self._intake.settings, self._intake.numbers, self._intake.line
        for keyword, entry in names.unmatched(settings, sensors) if sensors else ():
            if (topic := f"{keyword} {entry}") in self.told:
                continue
            meant = names.near_miss(entry, sensors)
            if meant and names.is_slip(entry, meant):
                patience, wait = 0 if needs_inputs else _SLIP_PATIENCE, 0.0
            else:
                patience = _INPUT_PATIENCE if keyword == "inputs" else _PATIENCE
                wait = _PERIODS_OF_PATIENCE * settings.periods.get(entry, 0.0)
                wait += settings.dead_times.get(entry, 0.0)
            readings = column(self._intake.queue.sensors, "counts.arrived").max()
            is_overdue = readings >= patience and (line.newest - line.oldest) / SECOND >= wait
            if is_overdue or at_end or (needs_inputs and keyword == "inputs"):
                remedy = names.advice(keyword, entry, sensors)
                self._tell(topic, f"{entry!r} in {keyword} matches no sensor so far; {remedy}")

    def _tell(self, topic: str, message: str | None) -> None:
        if message and topic not in self.told:
            self.told.add(topic)
            logger.warning("%s", message)


def _first(messages: Iterable[str | None]) -> str | None:
    return next(filter(None, messages), None)
