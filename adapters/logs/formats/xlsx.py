"""Excel workbooks, through openpyxl."""

import logging
import warnings
from collections.abc import Iterator
from contextlib import closing
from datetime import date, time, timedelta
from functools import partial
from itertools import islice

from streamkoop.adapters.logs.files import LogFile
from streamkoop.adapters.logs.table.header import OPENING_ROWS
from streamkoop.adapters.logs.table.reader import read_table
from streamkoop.adapters.logs.table.rows import TextRows, is_data
from streamkoop.adapters.readings.blocks import Readings
from streamkoop.errors import InputError

logger = logging.getLogger(__name__)

_CELLS_IN_A_BLOCK = 50_000
_ZIP = b"PK\x03\x04"


def recognizes(file: LogFile) -> bool:
    return file.starts_with(_ZIP)


def read(file: LogFile) -> Iterator[Readings]:
    yield from read_table(partial(_rows, file), file, file.options)
    if others := file.guesses.get("other sheets"):
        sheet = file.guesses["sheet"]
        logger.warning("%s: read only the sheet %r, not %s", file.name, sheet, others)


def _rows(file: LogFile) -> Iterator[TextRows]:
    """Yield the rows of one sheet: by default the first that holds a table."""
    sheet = file.options.sheet
    with file.library_errors("xlsx"), file.path.open("rb") as data:
        import openpyxl

        with warnings.catch_warnings(action="ignore"):  # They are about styles.
            book = openpyxl.load_workbook(data, read_only=True, data_only=True)
        with closing(book):
            if sheet is not None and sheet not in book.sheetnames:
                raise InputError(f"{file.name} has no sheet {sheet!r}, only {book.sheetnames}")
            for page in book.worksheets:
                page.reset_dimensions()  # Some writers state them wrongly.
            pages = [book[sheet]] if sheet else [p for p in book.worksheets if _has_table(p.values)]
            if len(pages) > 1:
                file.guesses["other sheets"] = ", ".join(page.title for page in pages[1:])
            page = (pages or book.worksheets)[0]
            file.guesses["sheet"] = page.title
            rows, line = page.values, 1
            while cells := list(_next_rows(rows)):
                width = max(map(len, cells))
                padded = [row + [""] * (width - len(row)) for row in cells]
                yield TextRows(range(line, line + len(cells)), padded)
                line += len(cells)


def _next_rows(rows: Iterator[tuple[object, ...]]) -> Iterator[list[str]]:
    count = 0
    for row in islice(rows, 1000):
        yield list(map(_as_text, row))
        if (count := count + len(row)) > _CELLS_IN_A_BLOCK:
            return


def _has_table(rows: Iterator[tuple[object, ...]]) -> bool:
    return any(is_data(list(map(_as_text, row))) for row in islice(rows, OPENING_ROWS))


def _as_text(cell: object) -> str:
    if isinstance(cell, date | time):
        return cell.isoformat()
    if isinstance(cell, timedelta):
        return str(cell.total_seconds())
    return "" if cell is None else str(cell)
