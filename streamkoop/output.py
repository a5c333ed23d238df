"""Where kernels write the ticks that they close."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from streamkoop._numba.decorators import kernel
from streamkoop.arrays import Floats, Ints
from streamkoop.records import (
    FORECAST,
    QUALITY,
    VALUE,
    Quality,
)

ABSENT, HELD, MODELLED, STALE = (float(quality) for quality in Quality)


class TickRows(NamedTuple):
    filled: Ints
    """(1,): how many rows are in use."""
    times: Ints
    cells: Floats
    """(rows, channels, sensors)."""


class TickOutput(NamedTuple):
    states: TickRows
    settled: TickRows


def new_rows(capacity: int, sensors: int, last_channel: int = QUALITY) -> TickRows:
    cells = np.full((capacity, last_channel + 1, sensors), np.nan)
    cells[:, QUALITY] = ABSENT
    return TickRows(np.zeros(1, np.int64), np.zeros(capacity, np.int64), cells)


@kernel
def next_row(rows: TickRows, time: int) -> int:
    row: int = rows.filled[0]
    rows.times[row], rows.filled[0] = time, row + 1
    return row


def wrap_angles(rows: TickRows, turns: Mapping[int, Sequence[float]]) -> None:
    """The models see angles unwrapped; users see them within the declared turn."""
    for column, (low, high) in turns.items():
        angles = rows.cells[: rows.filled[0], VALUE :: FORECAST - VALUE, column]
        angles -= (high - low) * np.floor((angles - low) / (high - low))
