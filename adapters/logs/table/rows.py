"""Rows of text cells, and what they look like."""

import re
from collections.abc import Callable, Iterator, Sequence
from itertools import islice
from operator import itemgetter
from typing import NamedTuple, TypeAlias

from streamkoop.adapters.parsing.dates import date_part, parse_clock
from streamkoop.adapters.parsing.numbers import decimal_marks, is_missing, is_quantity

Row: TypeAlias = list[str]


class TextRows(NamedTuple):
    """Some rows, and the line on which each begins."""

    lines: Sequence[int]
    cells: list[Row]

    def part(self, start: int, stop: int | None = None) -> "TextRows":
        """The rows from one position up to another."""
        return TextRows(self.lines[start:stop], self.cells[start:stop])

    def column(self, at: int) -> list[str]:
        """One cell from each row; an empty one where the row is too short."""
        try:
            return list(map(itemgetter(at), self.cells))
        except IndexError:
            return [row[at] if at < len(row) else "" for row in self.cells]

    def filled(self, at: int) -> list[str]:
        """The cells of a column that hold anything, trimmed."""
        return [text for cell in self.column(at) if not is_missing(text := cell.strip())]


RowSource: TypeAlias = Callable[[], Iterator[TextRows]]
"""Each call goes through the table from its top."""


def first_rows(blocks: Iterator[TextRows], count: int) -> TextRows:
    """A sample from the top, without empty rows and comments."""
    rows = (row for block in blocks for row in block.cells if any(row))
    cells = list(islice(rows, count))
    cells = [row for row in cells if not is_comment(row)] or cells
    return TextRows(range(len(cells)), cells)


def is_comment(row: Row) -> bool:
    """Whether the row begins as comments do."""
    return bool(row) and row[0].lstrip().startswith(("#", "//"))


def is_rdb_format(row: Row) -> bool:
    """Whether the row gives widths and types, as that below an RDB table's names does."""
    return bool(row) and all(re.fullmatch(r"\d+[sdnSDN]", cell.strip()) for cell in row)


def is_date_or_clock(text: str) -> bool:
    """Whether a trimmed cell is spelled like a date or a time of day."""
    return (date_part(text) is not None and not text.isdigit()) or parse_clock(text) is not None


def is_data(row: Row) -> bool:
    """Whether the row holds at least two numbers or times, as a time and a value would."""
    cells = [text for cell in row[:50] if not is_missing(text := cell.strip())]
    found = (text for text in cells if decimal_marks(text) or is_date_or_clock(text))
    if is_comment(row) or not next(found, None):
        return False
    return bool(next(found, None)) or any(map(is_quantity, cells))
