"""The XML of a VRT that only lays whole files side by side, as `gdalbuildvrt` writes one."""

import os
from pathlib import Path
from typing import NamedTuple
from xml.etree.ElementTree import Element, ParseError, iterparse, tostring

from rsdeploy_runtime.core import Window

_SOURCES = ("SimpleSource", "ComplexSource")
_OF_A_SOURCE = {"SourceFilename", "SourceBand", "SourceProperties", "SrcRect", "DstRect", "NODATA"}
_OF_A_BAND = {
    *("Description", "Metadata", "NoDataValue", "ColorInterp", "Offset", "Scale", "UnitType"),
    *("Histograms", "ColorTable", "CategoryNames"),
}
_OF_A_DATASET = {"SRS", "GeoTransform", "GCPList", "Metadata", "OverviewList", "VRTRasterBand"}
_ROUNDING = 1e-3  # Pixels, as in GDAL.


class Placement(NamedTuple):
    """Where a file lies in the mosaic.

    Attributes:
        origin: The mosaic's row and column of the file's first pixel.
        place: The part of the mosaic that it fills.
        clear: As text, the value through which earlier files show.
    """

    file: str
    origin: tuple[int, int]
    place: Window
    clear: str | None


class _NotPlainError(ValueError):
    """The VRT scales, masks, stacks, warps or computes."""


def parse_mosaic(path: Path) -> tuple[str, list[Placement]] | None:
    """Return the VRT without its sources, and those, lowest first; None for any other file."""
    try:
        with path.open("rb") as file:
            if b"<VRTDataset" not in file.read(1024):
                return None
        return _parse(path)
    except (OSError, ParseError, ValueError, LookupError, OverflowError):
        return None


def _parse(path: Path) -> tuple[str, list[Placement]]:
    """Parse band by band. Each repeats the list of files, and all could fill the memory."""
    folder = (path.resolve() if path.is_symlink() else path).parent
    first: list[Placement] = []
    current: list[Placement] = []
    bands = 0
    with path.open("rb") as file:
        for _, element in iterparse(file):
            if element.tag in _SOURCES:
                current.append(_placement(element, bands + 1, folder))
                element.clear()
            elif element.tag == "VRTRasterBand":
                bands += 1
                element[:] = [child for child in element if child.tag not in _SOURCES]
                _require_only(element, _OF_A_BAND)
                first = first or current
                if not current or current != first or int(element.get("band", bands)) != bands:
                    raise _NotPlainError
                current = []
    _require_only(element, _OF_A_DATASET)
    return tostring(element, "unicode"), first


def _placement(source: Element, band: int, folder: Path) -> Placement:
    _require_only(source, _OF_A_SOURCE)
    parts = {child.tag: child for child in source}
    taken, place = _rectangle(parts["SrcRect"]), _rectangle(parts["DstRect"])
    if taken.shape != place.shape or int(source.findtext("SourceBand", "1")) != band:
        raise _NotPlainError
    name = parts["SourceFilename"].text or ""
    if name.startswith("/vsi") or ":" in os.path.splitdrive(name)[1]:
        raise _NotPlainError  # It is in an archive, or an array inside a file.
    flags = {key.lower(): value for key, value in parts["SourceFilename"].items()}
    is_relative = int(flags.get("relativetovrt", 0)) and not Path(name).anchor
    return Placement(
        f"{folder}/{name}" if is_relative else name,
        (place.top - taken.top, place.left - taken.left),
        place,
        source.findtext("NODATA") if source.tag == "ComplexSource" else None,
    )


def _rectangle(element: Element) -> Window:
    numbers = [float(element.attrib[key]) for key in ("yOff", "xOff", "ySize", "xSize")]
    if any(abs(number - round(number)) > _ROUNDING for number in numbers):
        raise _NotPlainError
    top, left, rows, columns = map(round, numbers)
    return Window.at(top, left, (rows, columns))


def _require_only(element: Element, children: set[str]) -> None:
    kind = next((value for key, value in element.items() if key.lower() == "subclass"), None)
    if kind not in (None, "VRTSourcedRasterBand") or not {c.tag for c in element} <= children:
        raise _NotPlainError
