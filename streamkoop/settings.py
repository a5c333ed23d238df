"""The estimator's settings, checked once, and the limits that hold for all of them."""

import json
import math
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from fnmatch import fnmatchcase
from numbers import Integral, Real
from typing import Any, TypeVar, cast

from streamkoop.dictionary import Dictionary
from streamkoop.errors import InputError

Value = TypeVar("Value")

METHODS = ("fused", "paper")
KINDS = ("continuous", "discrete", "counter")
MAX_SENSORS = 2048
MAX_NAME_LENGTH = 1024
MAX_HORIZON = 100_000
MAX_DELAYS = 16
MAX_TERMS = 1000
MAX_GAP_STEPS = 10_000_000
MAX_SECONDS = 1e9
MAX_WINDOW_CELLS = 50_000_000


@dataclass(frozen=True, kw_only=True)
class Settings:
    """See `Estimator` for what each one means."""

    step: float | None
    method: str
    lateness: float
    horizon: int
    periods: Mapping[str, float]
    dead_times: Mapping[str, float]
    on_change: Sequence[str]
    inputs: Sequence[str]
    angles: Mapping[str, Sequence[float]]
    dictionary: Dictionary | None
    delays: int
    memory: float | None
    window: float | None
    max_gap: float | None
    detect_changes: bool
    bounds: Mapping[str, Sequence[float | None]]
    kinds: Mapping[str, str]
    reference: float | None

    def __post_init__(self) -> None:
        if self.method not in METHODS:
            raise InputError(f"method must be {' or '.join(METHODS)}, not {self.method!r}")
        check_seconds("lateness", self.lateness, least=0.0)
        check_count("horizon", self.horizon, 0, MAX_HORIZON, "; a longer step reaches further")
        check_count("delays", self.delays, 1, MAX_DELAYS)
        for name in ("step", "window", "max_gap", "reference"):
            if getattr(self, name) is not None:
                check_seconds(name, getattr(self, name))
        if self.memory not in (None, math.inf):
            check_seconds("memory", self.memory)
        for sensor, period in self.periods.items():
            check_seconds(f"the period of {sensor!r}", period)
        for sensor, dead_time in self.dead_times.items():
            check_seconds(f"the dead time of {sensor!r}", dead_time, least=0.0)
        if self.memory and self.window:
            raise InputError("give memory or window, not both")
        for name in ("on_change", "inputs"):
            if not all(isinstance(pattern, str) for pattern in getattr(self, name)):
                raise InputError(f"{name} takes sensor names or patterns, such as 'valve/*'")
        for sensor, ends in self.angles.items():
            numbers = len(ends) == 2 and all(isinstance(end, Real) for end in ends)
            if not (numbers and -1e15 < ends[0] < ends[1] < 1e15):
                raise InputError(f"the angles of {sensor!r} need a turn such as 360 or (-180, 180)")
        self._check_signals()
        if self.step and self.max_gap and self.max_gap > MAX_GAP_STEPS * self.step:
            raise InputError(f"max_gap is over {MAX_GAP_STEPS:,} steps; shorten it or raise step")

    def keywords(self) -> dict[str, Any]:
        """Plain values, fit for JSON."""
        values = vars(self) | {"dictionary": self.dictionary and self.dictionary.parts()}
        return cast(dict[str, Any], json.loads(json.dumps(values, default=lambda x: x.item())))

    def dictionary_for(self, sensors: Collection[str]) -> Dictionary:
        inputs = sum(map(self.is_input, sensors))
        return self.dictionary or Dictionary.default(len(sensors) - inputs, inputs)

    def is_input(self, sensor: str) -> bool:
        return matches(sensor, self.inputs)

    def is_held(self, sensor: str) -> bool:
        """Whether its silence means that it is unchanged."""
        return matches(sensor, (*self.on_change, *self.inputs))

    def bounds_of(self, sensor: str) -> Sequence[float | None] | None:
        return _declared(sensor, self.bounds)

    def kind_of(self, sensor: str) -> str | None:
        """An angle is unwrapped for the models, and would pass for a counter."""
        return "continuous" if sensor in self.angles else _declared(sensor, self.kinds)

    def fading(self) -> float:
        """Seconds over which the models that have no window forget; 0 for their own default."""
        return self.memory or 0.5 * (self.window or 0.0)

    def check_sensors(self, known: Collection[str], new: Sequence[str]) -> None:
        """Refuse names that cannot join those known."""
        for count, name in enumerate(new, len(known) + 1):
            self._check_name(name, count)
        names = [*known, *new]
        inputs = sum(map(self.is_input, names))
        terms = self.dictionary_for(names).size(len(names) - inputs, inputs)
        if self.dictionary and terms > MAX_TERMS:
            raise InputError(
                f"with {len(names)} sensors the dictionary has {terms:,} terms, "
                f"over the limit of {MAX_TERMS:,}; choose a smaller dictionary"
            )
        if self.step:
            self.window_steps(self.step, terms)

    def window_steps(self, step: float, terms: int) -> int:
        steps = max(round(self.window / step), 1) if self.window else 0
        if 2 * terms * steps > MAX_WINDOW_CELLS:
            raise InputError(f"a window of {steps:,} steps is too long to keep; use memory instead")
        return steps

    def _check_signals(self) -> None:
        if not all(isinstance(pattern, str) for pattern in (*self.bounds, *self.kinds)):
            raise InputError(
                "bounds and kinds are given by sensor name or pattern, such as '*/flow'"
            )
        for pattern, ends in self.bounds.items():
            given = [end for end in ends if end is not None]
            finite = all(isinstance(end, Real) and math.isfinite(end) for end in given)
            if not (len(ends) == 2 and finite and given == sorted(given)):
                raise InputError(
                    f"the bounds of {pattern!r} need a low and a high end, such as (0, 100) or "
                    f"(0, None), not {tuple(ends)!r}"
                )
        for pattern, kind in self.kinds.items():
            if kind not in KINDS:
                raise InputError(
                    f"the kind of {pattern!r} must be {', '.join(KINDS[:-1])} or {KINDS[-1]}, "
                    f"not {kind!r}"
                )
        for sensor in self.angles:
            if any(end is not None for end in self.bounds_of(sensor) or ()):
                raise InputError(f"{sensor!r} is an angle, which wraps and can have no bounds")

    def _check_name(self, name: object, count: int) -> None:
        if not isinstance(name, str) or not name:
            raise InputError(f"a sensor's name must be text, not {name!r}")
        if len(name) > MAX_NAME_LENGTH:
            raise InputError(
                f"the sensor name {name[:40]!r}… is over {MAX_NAME_LENGTH} characters; "
                "shorten it or leave it out (--exclude)"
            )
        if count > MAX_SENSORS:
            raise InputError(
                f"{name!r} is past the limit of {MAX_SENSORS} sensors; "
                "pick those that belong together (--sensor, --exclude)"
            )


def matches(name: str, patterns: Iterable[str]) -> bool:
    """Patterns are the shell's. A name also matches itself, brackets and all."""
    return any(name == pattern or fnmatchcase(name, pattern) for pattern in patterns)


def _declared(name: str, by_pattern: Mapping[str, Value]) -> Value | None:
    """What is given for the name itself, or else for the first pattern that it matches."""
    found = (value for pattern, value in by_pattern.items() if matches(name, [pattern]))
    return by_pattern[name] if name in by_pattern else next(found, None)


def check_seconds(name: str, value: object, least: float = 1e-9) -> None:
    if not isinstance(value, Real) or not least <= float(value) <= MAX_SECONDS:
        raise InputError(f"{name} must be {least:g} to {MAX_SECONDS:g} seconds, not {value!r}")


def check_count(name: str, value: object, least: int, most: int, advice: str = "") -> None:
    is_duration = type(value).__name__ == "timedelta64"  # NumPy's passes for an Integral.
    if is_duration or not isinstance(value, Integral) or not least <= int(value) <= most:
        raise InputError(
            f"{name} must be a whole number from {least} to {most:,}, not {value!r}{advice}"
        )
