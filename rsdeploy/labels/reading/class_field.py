"""Finds the field that holds the class of each shape."""

import re
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from rsdeploy.labels.reading.kml import judge_kml_fields
from rsdeploy.labels.reading.layers import LayerContent, SeveralLayersError, clean_field_value
from rsdeploy.labels.reading.vector_files import read_layer
from rsdeploy_runtime.core import Array, InputError, warn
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
        layers, names = list[LayerContent](), []
        for name in error.layers:
            layers.append(layer := read_layer(replace(address, part=name)))
            if layer.crs != layers[0].crs or _describing_fields(layer.fields):
                raise
            names += [name] * len(layer.shapes)
        shapes = np.concatenate([layer.shapes for layer in layers])
        return LayerContent(layers[0].crs, shapes, {_CLASS: np.array(names, object)})


def choose_class_field(file: str, columns: Mapping[str, Array], wanted: str | None) -> str:
    """Return the `wanted` field, in any letter case, or else the one that must be the class."""
    if not columns:
        raise InputError(f"{file} has no field for the class. Add one, named `class`.")
    if wanted is None:
        fields, cause = _likely_fields(columns), "does not say which field is the class"
    elif wanted in columns:
        return wanted
    else:
        fields = [name for name in columns if name.lower() == wanted.lower()]
        cause = f"has no field `{wanted}`"
    if len(fields) != 1:
        raise InputError(f"{file} {cause}. Pass --label-field with one of: {', '.join(columns)}.")
    if wanted is None and fields[0].lower() != _CLASS and _describing_fields(columns) - {*fields}:
        warn(f"The class in {file} is taken from `{fields[0]}`. --label-field names another.")
    return fields[0]


def _likely_fields(columns: Mapping[str, Array]) -> list[str]:
    """List the fields that could hold the class. If there is just one, it does."""
    if named := [name for name in columns if name.lower() == _CLASS]:
        return named  # Even if it is empty: remarks or the map's own class are no answers.
    describing, in_kml = _describing_fields(columns), judge_kml_fields(columns)
    likely = [name for name in columns if in_kml.get(name, name in describing)]
    if len(named := [name for name in likely if _CLASS_LIKE.fullmatch(name.lower())]) == 1:
        return named
    alone = [name for name in columns if len(columns) == 1 and not _ADDED.fullmatch(name.lower())]
    return likely if _filled(columns) else alone


def _describing_fields(columns: Mapping[str, Array]) -> set[str]:
    """Return the fields that a person filled in, and that are no ids."""
    return {name for name, values in _filled(columns).items() if not _is_id(name, values)}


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
    stems = [match[1] for match in numbered if match]  # `Plot 7` has the stem `plot `.
    is_many = len(values) > _MOST_CLASSES_OF_ONE_SHAPE
    return is_many or len(set(stems)) < len(stems) or bool(_ID_LIKE.fullmatch(field.lower()))
