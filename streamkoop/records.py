"""What the estimator hands back."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from datetime import datetime
from enum import IntEnum
from functools import cached_property, reduce
from math import isnan, nan
from operator import add
from typing import TYPE_CHECKING, Any, SupportsIndex, overload

import numpy as np
from numpy.typing import NDArray

from streamkoop.display import figures, frames, selection, texts

if TYPE_CHECKING:
    import pandas as pd
    from plotly.graph_objects import Figure

VALUE, SD, QUALITY, SURPRISE, FORECAST, FORECAST_SD, CONTRIBUTION = range(7)
"""The channels of a tick's cells. Settled states and forecasts have the first three."""


class Quality(IntEnum):
    """What stands behind one sensor's value at one tick."""

    ABSENT = 0
    """The sensor has not reported yet. Only here is a value NaN."""
    HELD = 1
    """The last reading, repeated: no model is ready, or none does better."""
    MODELLED = 2
    """A learned model's estimate."""
    STALE = 3
    """The sensor is long overdue; the value is a best guess with a wide `sd`."""


@dataclass(frozen=True, slots=True)
class Change:
    """A fault or a change that the detectors noticed at the tick `time_ns`.

    `kind` is "stuck", "offset" or "drift", with the `sensor`; or "dynamics", with None.
    `size` is by how much the sensor reads too high, in its own units, for an offset or a drift.
    """

    time_ns: int
    kind: str
    sensor: str | None
    size: float | None = None

    @property
    def time(self) -> float:
        """The tick in seconds; since 1970 UTC if the readings came with dates."""
        return self.time_ns / 1_000_000_000


class Estimate:
    """Every sensor that has reported, at one tick.

    Attributes
    ----------
    time_ns
        The tick, in whole nanoseconds. `time` gives it in seconds.
    values, sd, quality
        By sensor: the estimate, its standard deviation, and what stands behind it.
    surprise
        For the sensors that reported since the last tick: how far the reading was from its
        prediction, in units of the usual such error.
    anomaly
        How abnormal the tick is; 1 or more is abnormal. NaN on forecasts and settled states.
    contributions
        By sensor, its part of `anomaly`. They sum to it.
    forecast, forecast_sd
        By sensor, made now for `horizon` steps later. Empty without a horizon.
    settled
        Earlier ticks whose revised values became final with this one, oldest first.
    changes
        What `detect_changes` has noticed since the last estimate.
    """

    changes: tuple[Change, ...] = ()

    def __init__(
        self,
        time_ns: int,
        sensors: tuple[str, ...],
        cells: bytes,
        settled: tuple[Sequence[int], bytes] = ((), b""),
    ) -> None:
        # Numbers stay packed until they are asked for: unpacking takes longer than the tick did.
        self.time_ns, self._sensors, self._cells, self._settled = time_ns, sensors, cells, settled

    @property
    def time(self) -> float:
        """The tick in seconds; since 1970 UTC if the readings came with dates."""
        return self.time_ns / 1_000_000_000

    @cached_property
    def values(self) -> dict[str, float]:
        return self._channel(VALUE)

    @cached_property
    def sd(self) -> dict[str, float]:
        return self._channel(SD)

    @cached_property
    def quality(self) -> dict[str, Quality]:
        return {name: Quality(int(code)) for name, code in self._channel(QUALITY).items() if code}

    @cached_property
    def surprise(self) -> dict[str, float]:
        return self._channel(SURPRISE)

    @cached_property
    def contributions(self) -> dict[str, float]:
        return self._channel(CONTRIBUTION)

    @property
    def anomaly(self) -> float:
        # `sum` compensates its rounding from Python 3.12 on, and `Estimates.anomaly` does not.
        return reduce(add, self.contributions.values()) if self.contributions else nan

    @cached_property
    def forecast(self) -> dict[str, float]:
        return self._channel(FORECAST)

    @cached_property
    def forecast_sd(self) -> dict[str, float]:
        return self._channel(FORECAST_SD)

    @cached_property
    def settled(self) -> tuple["Estimate", ...]:
        return tuple(unpacked(*self._settled, self._sensors))

    def __eq__(self, other: object) -> bool:
        """The same numbers at the same tick, whatever was settled or noticed along with them."""
        return isinstance(other, Estimate) and self._numbers() == other._numbers()

    def __repr__(self) -> str:
        return texts.of_estimate(self)

    def _channel(self, channel: int) -> dict[str, float]:
        cells = memoryview(self._cells).cast("d")[channel * len(self._sensors) :]
        return {
            name: cell for name, cell in zip(self._sensors, cells, strict=False) if not isnan(cell)
        }

    def _numbers(self) -> tuple[object, ...]:
        return (
            self.time_ns,
            self.values,
            self.sd,
            self.quality,
            self.surprise,
            self.forecast,
            self.forecast_sd,
            self.contributions,
        )


def unpacked(times_ns: Sequence[int], cells: bytes, sensors: tuple[str, ...]) -> list[Estimate]:
    """Ticks from their doubles, which are in the order tick, channel, sensor."""
    size = len(cells) // (len(times_ns) or 1)
    return [
        Estimate(time_ns, sensors, cells[row * size : (row + 1) * size])
        for row, time_ns in enumerate(times_ns)
    ]


@dataclass(frozen=True, slots=True, eq=False)
class Estimates:
    """A run of T ticks for n sensors, as arrays. Iterating yields an `Estimate` per tick.

    Attributes
    ----------
    times_ns
        The ticks, in whole nanoseconds, shape (T,). `times` gives them in seconds.
    sensors
        The columns, in the order of their first readings. Later runs only append to it.
    values, sd, quality
        Shape (T, n). `quality` holds `Quality` codes.
    surprise
        Shape (T, n), and NaN where a sensor did not report. None on forecasts and settled states.
    forecast, forecast_sd
        Shape (T, n), made at each tick for `horizon` steps later. None without a horizon.
    settled
        Earlier ticks whose revised values became final during the same call. None on
        forecasts and on settled states themselves.
    changes
        What `detect_changes` noticed during the same call.
    anomaly, contributions
        Shape (T,): how abnormal each tick is; 1 or more is abnormal. Shape (T, n): each sensor's
        part of that. None on forecasts and settled states.
    """

    times_ns: NDArray[np.int64]
    sensors: tuple[str, ...]
    values: NDArray[np.float64]
    sd: NDArray[np.float64]
    quality: NDArray[np.int8]
    forecast: NDArray[np.float64] | None = None
    forecast_sd: NDArray[np.float64] | None = None
    settled: "Estimates | None" = None
    surprise: NDArray[np.float64] | None = None
    changes: tuple[Change, ...] = ()
    contributions: NDArray[np.float64] | None = None
    _epoch: datetime | None = None
    """If the readings came with dates, the date of time 0, in their zone."""

    @property
    def anomaly(self) -> NDArray[np.float64] | None:
        if self.contributions is None:
            return None
        # In the order of `Estimate.anomaly`, so that both round alike.
        return sum(np.nan_to_num(self.contributions.T), np.zeros(len(self)))

    @property
    def times(self) -> NDArray[np.float64]:
        """The ticks in seconds; since 1970 UTC if the readings came with dates."""
        # Epoch nanoseconds do not fit a float, so the whole seconds are split off first.
        whole, rest = np.divmod(self.times_ns, 1_000_000_000)
        return np.where(np.abs(self.times_ns) < 2**53, self.times_ns / 1e9, whole + rest / 1e9)

    def to_frame(self, field: str = "values", *, dates: bool | None = None) -> "pd.DataFrame":
        """A pandas frame with a row a tick and a column a sensor. Needs the `pandas` extra.

        `field` is "values", "sd", "quality", "surprise", "forecast", "forecast_sd", "contributions"
        or "anomaly". The index holds dates if the readings had them, or as `dates` says.
        """
        return frames.to_frame(self, field, dates)

    def plot(
        self, sensors: str | Iterable[str] | None = None, *, dates: bool | None = None
    ) -> "Figure":
        """A plotly figure with a panel for each sensor: its estimate, within the 95% band."""
        return figures.plot(self, sensors, dates)

    @overload
    def __getitem__(self, key: slice | Sequence[int] | NDArray[Any]) -> "Estimates": ...  # type: ignore[overload-overlap]
    @overload
    def __getitem__(self, key: SupportsIndex) -> Estimate: ...
    def __getitem__(self, key: Any) -> "Estimate | Estimates":
        """One tick by its position; or those of a slice, a mask or a list of positions."""
        return selection.select(self, key)

    def __repr__(self) -> str:
        return texts.of_estimates(self)

    def __len__(self) -> int:
        return len(self.times_ns)

    def __iter__(self) -> Iterator[Estimate]:
        tables: list[NDArray[Any] | None] = [self.values, self.sd, self.quality, self.surprise]
        tables += [self.forecast, self.forecast_sd, self.contributions]
        missing = np.full(self.values.shape, np.nan)
        cells = np.stack([missing if table is None else table for table in tables], axis=1)
        for row, time_ns in enumerate(self.times_ns.tolist()):
            estimate = Estimate(time_ns, self.sensors, cells[row].tobytes())
            if row == len(self) - 1:
                estimate.settled, estimate.changes = tuple(self.settled or ()), self.changes
            yield estimate


@dataclass(frozen=True, slots=True)
class SensorStatus:
    """One sensor's clock, and what became of its readings.

    Each reading is counted once, in one of the fields from `used` on.

    Attributes
    ----------
    period
        Seconds between readings, declared or learned. None until there are two.
    dead_time
        Seconds from the start of a segment to the sensor's first reading in it.
    quality
        What stands behind its latest estimate.
    delay
        Seconds by which its readings have lately been late, at most.
    kind
        "continuous", "discrete" or "counter", as declared or as its readings suggest so far.
    levels
        The values of a discrete sensor, in rising order.
    bounds
        The least and the greatest value that it is estimated at, declared or found; None for no
        limit.
    used
        Readings that reached the models on time.
    waiting
        Readings kept for a tick that is still open.
    invalid
        NaN, infinite or missing values and times.
    late
        Readings whose tick had already closed. They are used too, at their own time.
    repeated
        The same time and value again.
    conflicting
        Another value for a time that already had one. The first to arrive stands.
    outliers
        Lone values far outside the sensor's recent range.
    mistimed
        Timestamps far ahead of the rest of the stream, or over a year behind it.
    overflow
        Readings dropped because a million were already waiting for their ticks.
    expired
        Late readings that were too old to use.
    """

    period: float | None
    dead_time: float | None
    quality: Quality
    delay: float = field(default=0.0, kw_only=True)
    kind: str = field(default="continuous", kw_only=True)
    levels: tuple[float, ...] = field(default=(), kw_only=True)
    bounds: tuple[float | None, float | None] = field(default=(None, None), kw_only=True)
    used: int
    waiting: int
    invalid: int
    late: int
    repeated: int
    conflicting: int
    outliers: int
    mistimed: int
    overflow: int
    expired: int = 0

    def __repr__(self) -> str:
        return texts.of_status(self)
