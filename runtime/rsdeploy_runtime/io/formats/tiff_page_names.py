"""The names that ImageJ and OME give to the pages of a TIFF. GDAL reads neither."""

import struct
from contextlib import suppress
from itertools import accumulate, pairwise
from pathlib import Path
from xml.etree import ElementTree

from rsdeploy_runtime.io.fast.tiff_tags import tag_content

_IMAGEJ_SIZES, _IMAGEJ_ITEMS = 50838, 50839
_LABELS = int.from_bytes(b"labl", "big")


def page_names(path: Path, description: str) -> list[str]:
    """Return the pages' names in order; none if the file has none, or they are damaged."""
    with suppress(ElementTree.ParseError, struct.error, ValueError):
        if description.startswith("ImageJ=") and path.is_file():
            return _imagej_labels(path)
        if "<OME" in description:
            channels = ElementTree.fromstring(description).iterfind(".//{*}Channel")
            return [channel.get("Name", "") for channel in channels]
    return []


def _imagej_labels(path: Path) -> list[str]:
    """Return ImageJ's labels. Its first item lists the type and count of those that follow."""
    content = tag_content(path, _IMAGEJ_ITEMS)  # Its signature states the byte order of the text.
    order, encoding = (">", "utf-16-be") if content.startswith(b"IJIJ") else ("<", "utf-16-le")
    sizes = (size for (size,) in struct.iter_unpack(f"{order}I", tag_content(path, _IMAGEJ_SIZES)))
    header, *items = (content[a:b] for a, b in pairwise(accumulate(sizes, initial=0)))
    for kind, count in struct.iter_unpack(f"{order}II", header[4:]):
        if kind == _LABELS:
            return [item.decode(encoding).partition("\n")[0] for item in items[:count]]
        items = items[count:]
    return []
