"""The cells of Excel and OpenDocument workbooks."""

import re

from rsdeploy.labels.reading.text_tables import Row, normalised
from rsdeploy_runtime.core import InputError, import_extra
from rsdeploy_runtime.io import damaged_file

SPREADSHEET_SUFFIXES = (".xlsx", ".xlsm", ".ods", ".xls")


def read_sheets(file: str, name: str) -> dict[str, list[Row]]:
    """Return each sheet's rows as text, by the sheet's name. Messages call the file `name`."""
    if file.lower().endswith(".xls"):
        raise InputError(f"{name} is in Excel's old format. Save it as an .xlsx or a CSV file.")
    pyogrio = import_extra("pyogrio", "formats")
    sheets = {}
    try:
        for sheet, _ in pyogrio.list_layers(file):
            meta, _, _, columns = pyogrio.raw.read(file, sheet, FIELD_TYPES="STRING")
            # The header may lie below a title, so a first row that GDAL took for it is put back.
            first = [re.sub(r"^Field\d+$", "", field) for field in meta["fields"]]
            cells = [*([first] if any(first) else []), *zip(*columns, strict=True)]
            rows = ([normalised(cell or "") for cell in row] for row in cells)
            sheets[sheet] = list(enumerate(rows, start=1))
    except RuntimeError as error:
        raise damaged_file(name, error) from error
    return sheets
