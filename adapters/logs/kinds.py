"""What kind of signal each of a log's sensors is, as the estimator finds it."""

import logging
from collections.abc import Iterable, Mapping

from streamkoop.adapters.logs.profile import SensorProfile
from streamkoop.adapters.parsing.timebase import SECOND
from streamkoop.adapters.readings.blocks import Readings
from streamkoop.estimator import Estimator
from streamkoop.records import SensorStatus
from streamkoop.settings import MAX_SECONDS

logger = logging.getLogger(__name__)

METHOD = "paper"
"""The quicker one. Both find the same kinds."""
MOST_READINGS = 1_000_000


def find_kinds(
    blocks: Iterable[Readings], profiles: Mapping[str, SensorProfile]
) -> dict[str, SensorStatus]:
    """A kind follows from a sensor's own readings, so each gets an estimator at its own rate.

    That costs a tick a reading, however many sensors and rates the log has.
    """
    parts: dict[str, list[Readings]] = {name: [] for name in profiles}
    taken = 0
    for block in blocks:
        if taken >= MOST_READINGS:
            logger.info("the kinds are those of the first %s readings", f"{taken:,}")
            break
        for name, rows in block.rows_by_sensor().items():
            parts[name].append(block[rows])
        taken += len(block)
    return {
        name: _status_after(Readings.joined(own), profiles[name])
        for name, own in parts.items()
        if own and profiles[name].count
    }


def _status_after(readings: Readings, profile: SensorProfile) -> SensorStatus:
    mean_gap = (profile.last_ns - profile.first_ns) / SECOND / profile.count
    estimator = Estimator(step=min(max(mean_gap, 1e-6), MAX_SECONDS), method=METHOD)
    times = readings.times_ns.view("datetime64[ns]")
    estimator.update_many(["sensor"] * len(readings), times, readings.values)
    estimator.flush()
    return estimator.status()["sensor"]
