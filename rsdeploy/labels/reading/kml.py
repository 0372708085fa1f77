"""Reads placemarks as Google Earth saves them. GDAL does not tell how folders are nested."""

import re
import zipfile
from collections import Counter
from collections.abc import Iterator, Mapping
from itertools import takewhile
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element
from xml.parsers import expat

import numpy as np

from rsdeploy.labels.reading.archives import ZIP_ERRORS, members_of
from rsdeploy.labels.reading.layers import LayerContent, read_features
from rsdeploy_runtime.core import Array, InputError
from rsdeploy_runtime.io import DatasetPath

KML_SUFFIXES = (".kml", ".kmz")
KML_ERRORS = (*ZIP_ERRORS, expat.ExpatError, ValueError)
NAME, DESCRIPTION, FOLDER, SUBFOLDER = "Name", "description", "folder", "subfolder"

_DEFAULT_NAME = re.compile(r"placemark|point|polygon|path|line|plot", re.IGNORECASE)

_Folders = tuple[str, ...]


def read_kml(address: DatasetPath, name: str) -> LayerContent:
    """Read the placemarks of all folders, or of the one that the address names."""
    marks = [mark for root in _documents(address) for mark in _placemarks(root, ())]
    if address.part:
        known = dict.fromkeys(folder for folders, _ in marks for folder in folders)
        if address.part not in known:
            raise InputError(f"{name} names no folder. Name one of: {', '.join(known)}.")
        marks = [(folders, placemark) for folders, placemark in marks if address.part in folders]
    # The folders that hold everything, such as "My Places", tell no placemark from another.
    levels = zip(*(folders for folders, _ in marks), strict=False)
    shared = len([*takewhile(lambda level: len(set(level)) == 1, levels)])
    if all(len(folders) == shared for folders, _ in marks):
        shared = max(shared - 1, 0)
    rows = [_fields(placemark, folders[shared:]) for folders, placemark in marks]
    keys = dict.fromkeys(key for row in rows for key in row)
    fields = {key: np.array([row.get(key) for row in rows], object) for key in keys}
    return LayerContent("EPSG:4326", _shapes([placemark for _, placemark in marks]), fields)


def judge_kml_fields(columns: Mapping[str, Array]) -> dict[str, bool]:
    """Tell whether fields may hold the class, for those where KML settles that, if this is KML."""
    if not {NAME, DESCRIPTION, FOLDER} <= columns.keys():
        return {}
    if len(set(columns[FOLDER])) > 1:
        return {key: _are_classes(columns[key], columns[FOLDER]) for key in (NAME, DESCRIPTION)}
    has_other = any(any(columns[key]) for key in columns.keys() - {DESCRIPTION, FOLDER})
    return {DESCRIPTION: False, FOLDER: False} if has_other else {DESCRIPTION: False}


def _are_classes(names: Array, folders: Array) -> bool:
    """Tell whether names repeat as classes do, apart from a number after each."""
    stems = [re.sub(r"(?<=\D)\d+$", "", name or "").strip() for name in names]
    pairs, uses = Counter(zip(stems, folders, strict=True)), Counter(stems)
    repeated = [
        (stem, folder)
        for (stem, folder), count in pairs.items()
        if stem and not _DEFAULT_NAME.fullmatch(stem)
        # Bare numbers may just start anew in each folder.
        if (count if stem.isdecimal() else uses[stem]) > 1
    ]
    kinds, places = {name for name, _ in repeated}, {folder for _, folder in repeated}
    return len(kinds) > 1 and not len(repeated) == len(kinds) == len(places)


def _documents(address: DatasetPath) -> list[Element]:
    if address.suffix == ".kml":
        return [_parsed(Path(address.file).read_bytes())]
    with zipfile.ZipFile(address.file) as archive:
        return [_parsed(archive.read(member)) for member in members_of(archive, (".kml",))]


def _parsed(content: bytes) -> Element:
    """Parse without namespaces, as Google Earth does: many exporters leave one undeclared."""
    builder, parser = ElementTree.TreeBuilder(), expat.ParserCreate()
    parser.StartElementHandler = lambda tag, keys: builder.start(tag.removeprefix("kml:"), keys)
    parser.EndElementHandler = lambda tag: builder.end(tag.removeprefix("kml:"))
    parser.CharacterDataHandler = builder.data
    parser.Parse(content, True)
    return builder.close()


def _placemarks(container: Element, folders: _Folders) -> Iterator[tuple[_Folders, Element]]:
    """Yield each placemark with the names of the folders around it, the outermost first."""
    for child in container:
        if child.tag == "Placemark":
            yield folders, child
        elif child.tag in ("Folder", "Document"):
            title = re.sub(r"(?i)\.km[lz]$", "", child.findtext("name", "").strip())
            # A file that was opened into a folder of its name adds no level.
            is_level = title and title not in folders[-1:]
            yield from _placemarks(child, (*folders, title) if is_level else folders)


def _fields(placemark: Element, folders: _Folders) -> dict[str, str | None]:
    title = placemark.findtext("name", "").strip()
    return {
        NAME: None if title.startswith("Untitled ") else title,
        DESCRIPTION: placemark.findtext("description"),
        FOLDER: folders[0] if folders else None,
        **({SUBFOLDER: folders[-1]} if len(folders) > 1 else {}),
        **{data.get("name", ""): data.findtext("value") for data in placemark.iter("Data")},
        **{data.get("name", ""): data.text for data in placemark.iter("SimpleData")},
    }


def _shapes(placemarks: list[Element]) -> Array:
    """Have GDAL read all placemarks as one layer, as it parses the file anew for each layer."""
    if not placemarks:
        return np.empty(0, object)
    root = Element("kml", xmlns="http://www.opengis.net/kml/2.2")
    ElementTree.SubElement(root, "Document").extend(placemarks)
    shapes = read_features(ElementTree.tostring(root, "utf-8")).shapes
    if len(shapes) != len(placemarks):
        raise ValueError("some of its placemarks have no shape")
    return shapes
