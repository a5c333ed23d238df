"""Rows of zeros, time and all, that fill a table or one of its channels up to a length."""

import logging
from array import array
from collections.abc import Collection, Iterator

from streamkoop.adapters.logs.table.rows import Row, RowSource, TextRows
from streamkoop.adapters.parsing.times import exact_number

logger = logging.getLogger(__name__)

_ROWS_AT_ONCE = 1000
_ROWS_KEPT = 20
"""From before the zeros, to tell which way the time runs."""


class UnpaddedRows:
    """A `RowSource` without the zeros at its end. The `labels` columns may hold anything there."""

    def __init__(self, source: RowSource, labels: Collection[int] = ()) -> None:
        self._source, self._labels = source, labels
        self._first_line = self._count = 0

    def __call__(self) -> Iterator[TextRows]:
        # Zeros wait until it is clear whether data follow. Runs of equal rows share one list.
        lines, zeros = array("q"), list[Row]()
        before: list[Row] = []
        for rows in self._source():
            end = len(rows.cells)
            while end and self._is_blank(rows.cells[end - 1]):
                end -= 1
            if end:
                for start in range(0, len(zeros), _ROWS_AT_ONCE):
                    yield TextRows(lines, zeros).part(start, start + _ROWS_AT_ONCE)
                yield rows.part(0, end)
                lines, zeros = array("q"), []
                before = [*before, *rows.cells[max(end - _ROWS_KEPT, 0) : end]][-_ROWS_KEPT:]
            for line, row in zip(*rows.part(end), strict=True):
                lines.append(line)
                zeros.append(zeros[-1] if zeros and zeros[-1] == row else row)
        filled = [at for at, row in enumerate(zeros) if any(map(str.strip, row))]
        if filled and _is_a_reading(before, len(filled)):
            first = filled.pop(0)
            yield TextRows([lines[first]], [zeros[first]])
        if filled:
            self._first_line, self._count = lines[filled[0]], len(filled)

    def report(self, place: str) -> None:
        """Call after going through the rows."""
        if self._count:
            logger.warning(
                "%s: left out %d closing rows of zeros as padding, from line %d",
                *(place, self._count, self._first_line),
            )

    def _is_blank(self, row: Row) -> bool:
        cells = (cell for at, cell in enumerate(row) if at not in self._labels)
        return all(not cell.strip() or exact_number(cell) == 0 for cell in cells)


def unpadded_column(rows: TextRows, at: int) -> list[str]:
    """The filled cells of a column of times, up to any zeros that pad it and a column beside it."""

    def is_padding(row: Row) -> bool:
        is_zero = [exact_number("".join(row[k : k + 1])) == 0 for k in (at - 1, at, at + 1)]
        return is_zero[1] and (is_zero[0] or is_zero[2])

    end = len(rows.cells)
    while end and is_padding(rows.cells[end - 1]):
        end -= 1
    return rows.part(0, end).filled(at)


def _is_a_reading(before: list[Row], zero_rows: int) -> bool:
    """Whether the first row of zeros is data, by the times in the first column before it."""
    times = [time for row in before if row and (time := exact_number(row[0])) is not None]
    is_rising = times == sorted(times)
    if zero_rows == 1 and not (times and is_rising):
        return True
    is_falling = not is_rising and times == sorted(times, reverse=True)
    return bool(times) and (times[-1] < 0 if is_rising else is_falling)
