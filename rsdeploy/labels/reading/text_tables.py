"""Reads text, and tables in CSV files and workbooks, as people save them."""

import csv
import io
import re
import unicodedata
from collections.abc import Callable, Iterator
from contextlib import suppress
from itertools import islice
from pathlib import Path

from rsdeploy.labels.reading.workbooks import WORKBOOK_SUFFIXES, read_sheets
from rsdeploy_runtime.core import InputError, PathLike, decode_text
from rsdeploy_runtime.io import reading_file

Row = tuple[int, list[str]]
"""A line number, and a cell for each column of the header."""
Table = tuple[list[str], list[Row]]
"""A header, and the rows below it that are not empty."""
_IsHeader = Callable[[list[str]], bool]

_MOST_TITLE_ROWS = 100
_LONGEST_CELL = 2**31 - 1  # One cell may hold a whole polygon.
# Where a cell may start, in any spreadsheet's idea of the delimiter, and what starts a formula.
_CELL, _FORMULA = r"(^|[;\t\r\n])", r'(?=[\s"]*[-=+@])'


def as_spreadsheet_text(text: str) -> str:
    """Put an apostrophe before whatever a spreadsheet would run as a formula."""
    return re.sub(_CELL + _FORMULA, r"\1'", text)


def from_spreadsheet_text(text: str) -> str:
    """Remove the apostrophes that `as_spreadsheet_text` adds."""
    return re.sub(f"{_CELL}'{_FORMULA}", r"\1", text)


def read_text(path: PathLike, name: str) -> str:
    """Return a file's text, with its accents composed. Messages call the file `name`."""
    with reading_file(name, OSError, fix="Check the path."):
        content = Path(path).read_bytes()
    if not content:
        raise InputError(f"{name} is empty. Save it again.")
    return unicodedata.normalize("NFC", decode_text(content))


def read_tables(file: str, name: str, is_header: _IsHeader) -> dict[str, Table]:
    """Return the table of each sheet that has a header. A text file is one sheet, with no name."""
    if Path(file).suffix.lower() in WORKBOOK_SUFFIXES:
        sheets = read_sheets(file, name).items()
        tables = {sheet: _find_table(enumerate(rows, 1), is_header) for sheet, rows in sheets}
        return {sheet: table for sheet, table in tables.items() if table}
    text = read_text(file, name)
    csv.field_size_limit(_LONGEST_CELL)
    for delimiter in ",;\t|":
        with suppress(csv.Error):
            if table := _find_table(_split(text, delimiter), is_header):
                header, rows = table
                while not header[-1]:
                    header.pop()
                return {"": (header, [_fitted(name, row, len(header), delimiter) for row in rows])}
    return {}


def _find_table(rows: Iterator[Row], is_header: _IsHeader) -> Table | None:
    """Find the header below any title. Where two files were joined, its repeat is left out."""
    for _, header in islice(rows, _MOST_TITLE_ROWS):
        if is_header(header):
            titles = [*filter(None, header)]
            return header, [row for row in rows if [*filter(None, row[1])] not in ([], titles)]
    return None


def _split(text: str, delimiter: str) -> Iterator[Row]:
    reader = csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True)
    return ((reader.line_num, [cell.strip() for cell in row]) for row in reader)


def _fitted(name: str, row: Row, width: int, delimiter: str) -> Row:
    line, cells = row
    if any(cells[width:]):
        raise InputError(
            f"{name}, line {line} has too many columns. Put quotes around a value with a "
            f"`{delimiter}`."
        )
    return line, (cells + [""] * width)[:width]
