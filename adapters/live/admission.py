"""Which sensors have one of the estimator's places, where there are more sensors than places."""

from collections import OrderedDict
from collections.abc import Iterable
from dataclasses import dataclass

from streamkoop.adapters.parsing.timebase import SECOND
from streamkoop.adapters.readings.skips import Skips
from streamkoop.errors import InputError
from streamkoop.estimator import Estimator, engine_of

_REMEMBERED = 16_384
_BURST_NS = SECOND
"""Messages within this time are one transmission, which radios repeat."""
_ABSENCE = 3
"""A sensor has left once it has been silent for this many times as long as it was heard."""
_ONLY_ONCE = (
    "there are more sensors than places, so a new one is taken when it reports again; "
    "pick those that belong together (--sensor, --exclude)"
)


@dataclass(slots=True)
class Presence:
    """When a sensor was first and last heard, by its messages' arrival."""

    first_ns: int
    last_ns: int


class Admission:
    """Once the places have run out, a sensor gets one by coming back, from those that have left.

    Call `make_room` with each message's sensors, and then `admits` with each of them.
    """

    def __init__(self, estimator: Estimator, skips: Skips) -> None:
        self._settings, self._skips = engine_of(estimator).settings, skips
        status = estimator.status()
        self.sensors = set(status)
        self.evicted = 0
        self._earlier_ns = {
            name: round((own.period or 0.0) * (own.used + own.late) * SECOND)
            for name, own in status.items()
        }
        """For how long each was heard before this start. Downtime does not count as silence."""
        self._present: dict[str, Presence] = {}
        self._waiting: OrderedDict[str, Presence] = OrderedDict()
        self._is_crowded = False
        self._started_ns = self._now_ns = self._searched_ns = 0

    def make_room(self, names: Iterable[str], arrival_ns: int) -> list[str]:
        """The sensors that give up their places for those among these that have come back."""
        self._started_ns, self._now_ns = self._started_ns or arrival_ns, arrival_ns
        if not self._is_crowded or abs(arrival_ns - self._searched_ns) < _BURST_NS:
            return []
        heard = set(names)
        returned = [name for name in heard - self.sensors if self._has_returned(name)]
        if not returned or self._refusal(returned) is None:
            return []
        self._searched_ns = arrival_ns
        period_ns = min(arrival_ns - self._waiting[name].last_ns for name in returned)
        silent = (name for name in self.sensors - heard if not self._settings.is_input(name))
        left = sorted(name for name in silent if self._has_left(name, period_ns))
        # Silence is normal for a held sensor, so it goes only where nothing else will.
        left = [name for name in left if not self._settings.is_held(name)] or left
        for name in left:
            self._remember(name, self._presence(name))
            self._present.pop(name, None)
            self._earlier_ns.pop(name, None)
        self.sensors.difference_update(left)
        self.evicted += len(left)
        return left

    def admits(self, name: str) -> bool:
        """Whether a sensor has a place, or is given one. If not, a skip is counted."""
        if name not in self.sensors:
            is_on_trial = self._is_crowded and not self._has_returned(name)
            if refusal := _ONLY_ONCE if is_on_trial else self._refusal([name]):
                self._skips.add(f"a reading of {name!r}", refusal)
                self._is_crowded = True
                first_ns = self._waiting[name].first_ns if name in self._waiting else self._now_ns
                self._remember(name, Presence(first_ns, self._now_ns))
                return False
            self.sensors.add(name)
            self._present[name] = self._waiting.pop(name, Presence(self._now_ns, self._now_ns))
        (self._present.get(name) or self._presence(name)).last_ns = self._now_ns
        return True

    def _presence(self, name: str) -> Presence:
        first_ns = self._started_ns - self._earlier_ns.get(name, 0)
        return self._present.setdefault(name, Presence(first_ns, self._started_ns))

    def _has_returned(self, name: str) -> bool:
        return name in self._waiting and self._now_ns - self._waiting[name].first_ns >= _BURST_NS

    def _has_left(self, name: str, rival_period_ns: int) -> bool:
        own = self._presence(name)
        patience_ns = max(own.last_ns - own.first_ns, rival_period_ns, _BURST_NS // _ABSENCE)
        return self._now_ns - own.last_ns > _ABSENCE * patience_ns

    def _refusal(self, names: list[str]) -> InputError | None:
        try:
            self._settings.check_sensors(self.sensors, names)
        except InputError as error:
            return error
        return None

    def _remember(self, name: str, presence: Presence) -> None:
        self._waiting[name] = presence
        self._waiting.move_to_end(name)
        if len(self._waiting) > _REMEMBERED:
            self._waiting.popitem(last=False)
