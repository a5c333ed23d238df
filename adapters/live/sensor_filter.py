"""Which sensors are wanted, and under what names."""

from collections.abc import Callable

from streamkoop.adapters.live.options import StreamOptions
from streamkoop.adapters.readings.blocks import Reading
from streamkoop.adapters.readings.selection import Selection

_REMEMBERED_NAMES = 4096


class SensorFilter:
    """Selects and renames.

    `own_name` takes an asset's part off the front of a name.
    """

    def __init__(self, options: StreamOptions, own_name: Callable[[str], str]) -> None:
        self._own_name = own_name
        self.excluded = 0
        self._selection = Selection(options.sensors, options.exclude)
        self._rename = options.rename
        self._names: dict[str, str] = {}

    def select(self, readings: list[Reading]) -> list[Reading]:
        """The wanted readings, under their new names."""
        wanted = []
        for sensor, time_ns, value in readings:
            if name := self._names.get(sensor) or self.name_for(sensor):
                wanted.append(Reading(name, time_ns, value))
            else:
                self.excluded += 1
        return wanted

    def name_for(self, sensor: str) -> str:
        if (name := self._names.get(sensor)) is None:
            own = self._own_name(sensor)
            is_wanted = self._selection.wants(sensor, own)
            name = self._rename.get(sensor, self._rename.get(own, own)) if is_wanted else ""
            if len(self._names) < _REMEMBERED_NAMES:
                self._names[sensor] = name
        return name
