"""A sensor's kind, levels and bounds, as `status()` gives them."""

import math
from typing import Any

from streamkoop._numba.decorators import hot_entry
from streamkoop.settings import KINDS, Settings
from streamkoop.signals import kinds
from streamkoop.signals.kinds import DISCRETE, SignalKind
from streamkoop.signals.levels import MAX_LEVELS


@hot_entry
def _summary(kind: SignalKind) -> tuple[int, tuple[float, float]]:
    return kinds.kind_of(kind), kinds.bounds(kind)


def declared(name: str, settings: Settings) -> dict[str, Any]:
    """For a sensor that has had no reading yet."""
    bounds = tuple(settings.bounds_of(name) or (None, None))
    return {"kind": settings.kind_of(name) or KINDS[0], "bounds": bounds}


def found(kind: SignalKind) -> dict[str, Any]:
    number, bounds = _summary(kind)
    is_listed = number == DISCRETE and kind.levels.count <= MAX_LEVELS
    return {
        "kind": KINDS[number],
        "levels": tuple(kind.levels.values[: kind.levels.count].tolist()) if is_listed else (),
        "bounds": tuple(None if math.isinf(end) else end for end in bounds),
    }
