"""How the rows that kernels write become an `Estimate` each, or `Estimates`."""

from collections.abc import Sequence
from datetime import datetime

import numpy as np

from streamkoop.arrays import Floats, Ints
from streamkoop.output import ABSENT, TickOutput, TickRows
from streamkoop.records import (
    CONTRIBUTION,
    FORECAST,
    FORECAST_SD,
    QUALITY,
    SD,
    SURPRISE,
    VALUE,
    Change,
    Estimate,
    Estimates,
    unpacked,
)


class OutputBuffer:
    """Rows for these sensors. It reads them through memoryviews, as NumPy is slow for one tick."""

    def __init__(self, rows: TickOutput, names: tuple[str, ...]) -> None:
        self.rows, self._names, self.capacity = rows, names, len(rows.states.times)
        self.state_count, self.settled_count = (part.filled.data for part in rows)
        self._state_times, self._first_state = rows.states.times.data, rows.states.cells[:1].data

    def clear(self) -> None:
        self.state_count[0] = self.settled_count[0] = 0

    def copy(self) -> "OutputBuffer":
        """Of the rows in use."""
        parts = (
            TickRows(filled.copy(), times[: filled[0]].copy(), cells[: filled[0]].copy())
            for filled, times, cells in self.rows
        )
        return OutputBuffer(TickOutput(*parts), self._names)

    def as_list(self) -> list[Estimate]:
        """The states. The last one carries the ticks that were settled."""
        count, settling, names = self.state_count[0], self.settled_count[0], self._names
        if count == 1 and not settling:
            return [Estimate(self._state_times[0], names, self._first_state.tobytes())]
        if not count:
            return []
        (_, times, cells), settled, last = *self.rows, count - 1
        estimates = unpacked(times[:last].tolist(), cells[:last].tobytes(), names) if last else []
        packed = settled.times[:settling].tolist(), settled.cells[:settling].tobytes()
        return [*estimates, Estimate(times.item(last), names, cells[last].tobytes(), packed)]


def as_arrays(
    parts: list[TickRows],
    names: tuple[str, ...],
    settled: Estimates | None = None,
    changes: Sequence[Change] = (),
    horizon: int = 0,
    epoch: datetime | None = None,
) -> Estimates:
    """A copy of runs of rows. Earlier ones may lack the last sensors."""
    times, cells = _joined(parts, len(names))
    known = times, names, cells[VALUE], cells[SD], cells[QUALITY].astype(np.int8)
    if len(cells) <= SURPRISE:
        return Estimates(*known, _epoch=epoch)
    forecast, sd = (cells[FORECAST], cells[FORECAST_SD]) if horizon else (None, None)
    return Estimates(
        *known, forecast, sd, settled, cells[SURPRISE], tuple(changes), cells[CONTRIBUTION], epoch
    )


def _joined(parts: list[TickRows], sensors: int) -> tuple[Ints, Floats]:
    """The times, and the cells by channel, tick and sensor."""
    if len(parts) == 1:
        filled, times, cells = parts[0]
        count = filled.item()
        return times[:count].copy(), cells[:count].swapaxes(0, 1).copy()
    counts = [part.filled.item() for part in parts]
    cells = np.empty((parts[0].cells.shape[1], sum(counts), sensors))
    if parts[0].cells.shape[2] < sensors:
        cells[:], cells[QUALITY] = np.nan, ABSENT
    start = 0
    for part, count in zip(parts, counts, strict=True):
        cells[:, start : start + count, : part.cells.shape[2]] = part.cells[:count].swapaxes(0, 1)
        start += count
    times = np.concatenate([part.times[:count] for part, count in zip(parts, counts, strict=True)])
    return times, cells
