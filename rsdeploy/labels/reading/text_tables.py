"""Text and tables, as editors and spreadsheets save them."""

import csv
import io
import re
import unicodedata
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from itertools import islice
from pathlib import Path

from rsdeploy_runtime.core import InputError, PathLike, one_line

Row = tuple[int, list[str]]
"""A line number, and a cell for each column of the header."""

_MOST_TITLE_ROWS = 100
_LONGEST_CELL = 2**31 - 1  # One cell may hold a whole polygon.
# Where a cell may start, in any spreadsheet's idea of the delimiter, and what starts a formula.
_CELL, _FORMULA = r"(^|[;\t\r\n])", r'(?=[\s"]*[-=+@])'


def as_spreadsheet_text(text: str) -> str:
    """With an apostrophe before whatever a spreadsheet would run as a formula."""
    return re.sub(_CELL + _FORMULA, r"\1'", text)


def from_spreadsheet_text(text: str) -> str:
    """The inverse of `as_spreadsheet_text`."""
    return re.sub(f"{_CELL}'{_FORMULA}", r"\1", text)


def normalised(cell: str) -> str:
    """Return a cell without the spaces around it, and with its accents composed."""
    return unicodedata.normalize("NFC", cell.strip())


def read_text(path: PathLike, name: str) -> str:
    """Decode a file, as Windows-1252 unless it is valid UTF-8 or has a byte-order mark."""
    from bs4 import UnicodeDammit  # It is slow to load, and `predict` seldom needs it.

    try:
        content = Path(path).read_bytes()
    except OSError as error:
        raise InputError(f"Cannot read {name}: {one_line(error)}. Check the path.") from error
    if not content:
        raise InputError(f"{name} is empty. Save it again.")
    text = UnicodeDammit(content, user_encodings=["utf-8", "windows-1252"]).unicode_markup
    return unicodedata.normalize("NFC", text or "")


def read_table(
    path: PathLike, is_header: Callable[[list[str]], bool], name: str
) -> tuple[list[str], list[Row]]:
    """Read a text file as `find_table` does, with any usual delimiter. Messages call it `name`."""
    text = read_text(path, name)
    csv.field_size_limit(_LONGEST_CELL)
    for delimiter in ",;\t|":
        with suppress(csv.Error):
            header, rows = find_table(_split(text, delimiter), is_header)
            if header:
                while not header[-1]:
                    header.pop()
                return header, [_fitted(name, row, len(header), delimiter) for row in rows]
    return [], []


def find_table(
    rows: Iterable[Row], is_header: Callable[[list[str]], bool]
) -> tuple[list[str], list[Row]]:
    """Return the header, and the rows below it that are not empty; neither, without a header."""
    rows = iter(rows)
    for _, header in islice(rows, _MOST_TITLE_ROWS):
        if is_header(header):
            return header, [r for r in rows if any(r[1]) and not _is_header_again(r, header)]
    return [], []


def _is_header_again(row: Row, header: list[str]) -> bool:
    """As where two files were joined."""
    return [*filter(None, row[1])] == [*filter(None, header)]


def _split(text: str, delimiter: str) -> Iterator[Row]:
    reader = csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True)
    return ((reader.line_num, [cell.strip() for cell in row]) for row in reader)


def _fitted(path: PathLike, row: Row, width: int, delimiter: str) -> Row:
    line, cells = row
    if any(cells[width:]):
        raise InputError(
            f"{path}, line {line} has too many columns. Put quotes around a value with a "
            f"`{delimiter}`."
        )
    return line, (cells + [""] * width)[:width]
