"""A TIFF has no place for the names that a GIS shows in a legend, so they lie in a file beside."""

import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple
from xml.etree.ElementTree import Element, ElementTree, SubElement, fromstring, indent

import rasterio.shutil
from rasterio.io import MemoryFile

from rsdeploy_runtime.core import LandClass, decode_text

# Each column's type and usage in GDAL's numbers. The names are those that ArcGIS gives its own.
_COLUMNS = {
    "Value": (0, 5),
    "Count": (1, 1),
    "Class_name": (2, 2),
    "Red": (0, 6),
    "Green": (0, 7),
    "Blue": (0, 8),
}
_NAME_USAGE, _VALUE_USAGES = "2", ("3", "5")  # A range's least value, or the only one.


class TableColumn(NamedTuple):
    """A column of a raster attribute table. The table may declare what it holds."""

    name: str
    cells: list[str]
    holds_names: bool = False
    holds_values: bool = False


def stored_legend(dataset: Any) -> tuple[dict[int, str], list[TableColumn]]:
    """Return the category names and the attribute table of a raster that is open in rasterio."""
    with MemoryFile(ext="vrt") as copy:  # Rasterio shows categories and tables in no other way.
        rasterio.shutil.copy(dataset, copy.name, driver="VRT")
        band = fromstring(decode_text(copy.read()))
    categories = dict(enumerate(name.text or "" for name in band.iter("Category")))
    rows = list(band.iter("Row"))
    columns = [
        TableColumn(
            field.findtext("Name", ""),
            [row[index].text or "" for row in rows],
            field.findtext("Usage") == _NAME_USAGE,
            field.findtext("Usage") in _VALUE_USAGES,
        )
        for index, field in enumerate(band.iter("FieldDefn"))
    ]
    return categories, columns


def write_legend(path: Path, classes: Sequence[LandClass], pixels: Mapping[int, int]) -> None:
    """Write a map's `.aux.xml`: category names for QGIS, and an attribute table for ArcGIS."""
    names = {entry.id: re.sub(r"[\x00-\x1f]", " ", entry.name) for entry in classes}
    root = Element("PAMDataset")
    band = SubElement(root, "PAMRasterBand", band="1")
    categories = SubElement(band, "CategoryNames")
    for number in range(max(names) + 1):
        SubElement(categories, "Category").text = names.get(number)
    table = SubElement(band, "GDALRasterAttributeTable", tableType="thematic")
    for index, (name, (kind, usage)) in enumerate(_COLUMNS.items()):
        field = SubElement(table, "FieldDefn", index=str(index))
        for tag, value in (("Name", name), ("Type", kind), ("Usage", usage)):
            SubElement(field, tag).text = str(value)
    for index, entry in enumerate(classes):
        row = SubElement(table, "Row", index=str(index))
        for cell in (entry.id, pixels[entry.id], names[entry.id], *entry.rgb):
            SubElement(row, "F").text = str(cell)
    indent(root)
    # GDAL takes the first node for the dataset, so no XML declaration may come before it.
    ElementTree(root).write(f"{path}.aux.xml", "utf-8", xml_declaration=False)
