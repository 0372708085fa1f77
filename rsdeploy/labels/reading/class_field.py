"""Finds what holds the class of each shape, where `--label-field` does not say."""

import re
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from rsdeploy.labels.reading.kml import rivals_of_folders, unlikely_kml_fields
from rsdeploy.labels.reading.layers import LayerContent, SeveralLayersError
from rsdeploy.labels.reading.vector_files import clean_field_value, read_layer
from rsdeploy_runtime.core import Array
from rsdeploy_runtime.io import DatasetPath

_CLASS = "class"
_CLASS_LIKE = re.compile(
    r"class[ _]?(name|id|code|value|label|e?s?)|label|land[ _]?(cover|use)|lulc|klasse|clase"
)
_ID_LIKE = re.compile(r"(.*[ _])?(id|no|nr|number)|plot|point|site")
# What GDAL, ArcGIS, Earth Engine and GPS receivers add to every table.
_ADDED = re.compile(
    r"fid|objectid|globalid|shape_+(leng|length|area)|system[:_]ind(ex)?"
    r"|z|ele|elev|elevation|alt|altitude|accuracy"
)
_MOST_CLASSES_OF_ONE_SHAPE = 20


def read_labelled_layer(address: DatasetPath) -> LayerContent:
    """Read a layer. Of several without a field for the class, each is the class of its name."""
    try:
        return read_layer(address)
    except SeveralLayersError as error:
        if address.part:
            raise
        systems, shapes, names = set(), [], []
        for layer in error.layers:
            crs, geometries, columns = read_layer(replace(address, part=layer))
            systems.add(crs)
            if len(systems) > 1 or any(not _is_id(*each) for each in _filled(columns).items()):
                raise
            shapes.append(geometries)
            names += [layer] * len(geometries)
        return systems.pop(), np.concatenate(shapes), {_CLASS: np.array(names, object)}


def likely_fields(columns: Mapping[str, Array]) -> list[str]:
    """List the fields that could hold the class. If there is just one, it does."""
    if named := [name for name in columns if name.lower() == _CLASS]:
        return named  # Even if it is empty: remarks beside it are no classes.
    filled, unlikely = _filled(columns), unlikely_kml_fields(columns)
    found = [name for name in filled if name not in unlikely and not _is_id(name, filled[name])]
    found += sorted(rivals_of_folders(columns).difference(found))
    if len(named := [name for name in found if _CLASS_LIKE.fullmatch(name.lower())]) == 1:
        return named
    alone = [name for name in columns if len(columns) == 1 and not _ADDED.fullmatch(name.lower())]
    return found if filled else alone


def is_evident(field: str, columns: Mapping[str, Array]) -> bool:
    """Tell whether no other field could be taken for the class."""
    return field.lower() == _CLASS or all(
        name == field or _is_id(name, values) for name, values in _filled(columns).items()
    )


def _filled(columns: Mapping[str, Array]) -> dict[str, list[str]]:
    """Return the values that are not empty, of each field that has any and that a person made."""
    cleaned = {
        name: [str(value) for value in map(clean_field_value, values) if value is not None]
        for name, values in columns.items()
        if not _ADDED.fullmatch(name.lower())
    }
    return {name: values for name, values in cleaned.items() if values}


def _is_id(field: str, values: list[str]) -> bool:
    """Tell whether a field names each shape, and not its class."""
    distinct = set(values)
    if field.lower() == "id":  # QGIS starts every layer with one, and ArcGIS fills it with 0.
        return len(distinct) in (1, len(values))
    if len(distinct) < len(values) or len(values) < 3 or field.lower().startswith(_CLASS):
        return False
    numbered = (re.fullmatch(r"(?!class)(\D+)\d+", value.lower()) for value in values)
    stems = [found[1] for found in numbered if found]  # Of `Plot 7` or `forest 2`.
    is_many = len(values) > _MOST_CLASSES_OF_ONE_SHAPE
    return is_many or len(set(stems)) < len(stems) or bool(_ID_LIKE.fullmatch(field.lower()))
