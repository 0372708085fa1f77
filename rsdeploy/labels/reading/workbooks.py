"""Reads the cells of Excel and OpenDocument workbooks."""

import re
from pathlib import Path

from rsdeploy.labels.optional_libraries import pyogrio
from rsdeploy.labels.reading.layers import clean_field_value
from rsdeploy_runtime.core import InputError
from rsdeploy_runtime.io import reading_file

WORKBOOK_SUFFIXES = (".xlsx", ".xlsm", ".ods", ".xls")


def read_sheets(file: str, name: str) -> dict[str, list[list[str]]]:
    """Return each sheet's rows as text, by the sheet's name. Messages call the file `name`."""
    if file.lower().endswith(".xls"):
        raise InputError(f"{name} is in Excel's old format. Save it as an .xlsx or a CSV file.")
    sheets = {}
    with reading_file(name, RuntimeError):
        for sheet, _ in pyogrio.list_layers(Path(file)):
            meta, _, _, columns = pyogrio.raw.read(Path(file), sheet, FIELD_TYPES="STRING")
            # The header may lie below a title, so a first row that GDAL took for it is put back.
            first = [re.sub(r"^Field\d+$", "", field) for field in meta["fields"]]
            rows = [*([first] if any(first) else []), *zip(*columns, strict=True)]
            sheets[sheet] = [[clean_field_value(cell) or "" for cell in row] for row in rows]
    return sheets
