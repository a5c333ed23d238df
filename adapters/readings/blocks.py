"""The blocks of readings that every source yields."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray


class Reading(NamedTuple):
    """One value from one sensor."""

    sensor: str
    time_ns: int
    value: float


@dataclass(frozen=True, slots=True, eq=False)
class Readings:
    """Many readings, as arrays of one length."""

    sensors: NDArray[np.object_]
    times_ns: NDArray[np.int64]
    values: NDArray[np.float64]
    arrivals_ns: NDArray[np.int64] | None = None
    """How far the stream's clock had come when each arrived. None if all came on time.

    Only in a service's record can that be short of the reading's own time.
    """

    @classmethod
    def of(cls, readings: Sequence[Reading]) -> Self:
        """Gather single readings into a block."""
        return cls(
            np.array([reading.sensor for reading in readings], dtype=object),
            np.array([reading.time_ns for reading in readings], dtype=np.int64),
            np.array([reading.value for reading in readings], dtype=np.float64),
        )

    @classmethod
    def joined(cls, blocks: Iterable["Readings"]) -> Self:
        """One block of all these, in the order given."""
        parts: list[Readings] = [cls.of([]), *blocks]
        has_arrivals = any(part.arrivals_ns is not None for part in parts)
        return cls(
            np.concatenate([part.sensors for part in parts]),
            np.concatenate([part.times_ns for part in parts]),
            np.concatenate([part.values for part in parts]),
            np.concatenate([part.arrivals_or_times() for part in parts]) if has_arrivals else None,
        )

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, rows: slice | NDArray[np.intp] | NDArray[np.bool_]) -> "Readings":
        arrivals = None if self.arrivals_ns is None else self.arrivals_ns[rows]
        return Readings(self.sensors[rows], self.times_ns[rows], self.values[rows], arrivals)

    def arrivals_or_times(self) -> NDArray[np.int64]:
        return self.times_ns if self.arrivals_ns is None else self.arrivals_ns

    def rows(self) -> Iterable[Reading]:
        """The readings one by one."""
        return map(Reading, self.sensors, self.times_ns.tolist(), self.values.tolist())

    def names(self) -> list[str]:
        """The sensors, in the order of their first readings."""
        return list(dict.fromkeys(self.sensors))

    def rows_by_sensor(self) -> dict[str, NDArray[np.intp]]:
        """Each sensor's positions, found in one pass however many sensors there are."""
        codes = {name: code for code, name in enumerate(self.names())}
        owners = np.fromiter(map(codes.__getitem__, self.sensors), np.intp, len(self))
        ends = np.cumsum(np.bincount(owners))
        return dict(zip(codes, np.split(np.argsort(owners, kind="stable"), ends), strict=False))
