"""A TIFF has no place for the names that a GIS shows in a legend, so they lie in a file beside."""

import re
from collections.abc import Mapping, Sequence
from html import escape
from pathlib import Path
from typing import Any

import rasterio.shutil
from rasterio.io import MemoryFile

from rsdeploy_runtime.core import LandClass

# Each column's type and usage in GDAL's numbers. The names are those that ArcGIS gives its own.
_COLUMNS = {
    "Value": (0, 5),
    "Count": (1, 1),
    "Class_name": (2, 2),
    "Red": (0, 6),
    "Green": (0, 7),
    "Blue": (0, 8),
}
_TEXT, _NAME, _VALUE = "2", "2", "5"


def legend_names(dataset: Any) -> dict[int, str]:
    """What a GIS calls the values of a raster that is open in rasterio, wherever that is stored."""
    from xml.etree import ElementTree  # `predict` seldom needs it.

    with MemoryFile(ext="vrt") as copy:  # Rasterio shows categories and tables in no other way.
        rasterio.shutil.copy(dataset, copy.name, driver="VRT")
        band = ElementTree.fromstring(copy.read().decode(errors="replace"))
    names = dict(enumerate(each.text for each in band.iter("Category")))
    columns = [{each.tag: each.text for each in field} for field in band.iter("FieldDefn")]
    values = [n for n, c in enumerate(columns) if c["Usage"] == _VALUE or c["Name"] == "Value"]
    named = [n for n, c in enumerate(columns) if c["Usage"] == _NAME]
    named = named or [n for n, c in enumerate(columns) if c["Type"] == _TEXT]
    if len(named) == 1:
        for index, row in enumerate(band.iter("Row")):
            number = (row[values[0]].text or "") if values else str(index)
            if number.isdecimal():
                names[int(number)] = row[named[0]].text
    return {number: name.strip() for number, name in names.items() if name and name.strip()}


def write_legend(path: Path, classes: Sequence[LandClass], pixels: Mapping[int, int]) -> None:
    """The map's `.aux.xml`: category names for QGIS, and a raster attribute table for ArcGIS."""
    names = {c.id: escape(re.sub(r"[\x00-\x1f]", " ", c.name), quote=False) for c in classes}
    rows = ((c.id, pixels[c.id], names[c.id], *c.rgb) for c in classes)
    lines = [
        '<PAMDataset><PAMRasterBand band="1"><CategoryNames>',
        *(f"<Category>{names.get(number, '')}</Category>" for number in range(max(names) + 1)),
        '</CategoryNames><GDALRasterAttributeTable tableType="thematic">',
        *(
            f'<FieldDefn index="{index}"><Name>{name}</Name><Type>{kind}</Type>'
            f"<Usage>{usage}</Usage></FieldDefn>"
            for index, (name, (kind, usage)) in enumerate(_COLUMNS.items())
        ),
        *(
            f'<Row index="{index}">{"".join(f"<F>{cell}</F>" for cell in row)}</Row>'
            for index, row in enumerate(rows)
        ),
        "</GDALRasterAttributeTable></PAMRasterBand></PAMDataset>\n",
    ]
    Path(f"{path}.aux.xml").write_text("\n".join(lines), encoding="utf-8")
