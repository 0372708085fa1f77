"""What every reader of shapes returns, and how one of a file's layers is chosen."""

import math
import unicodedata
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from rsdeploy.labels.optional_libraries import pyogrio
from rsdeploy_runtime.core import Array, InputError, PathLike


class LayerContent(NamedTuple):
    """A layer's coordinate system, its shapes as WKB, and each of its fields by name."""

    crs: str | None
    shapes: Array
    fields: dict[str, Array]


def read_features(file: PathLike | bytes, **options: Any) -> LayerContent:
    """Read one layer with GDAL, without heights. The options are those of `pyogrio.raw.read`."""
    meta, _, shapes, columns = pyogrio.raw.read(file, force_2d=True, **options)
    return LayerContent(meta["crs"], shapes, dict(zip(meta["fields"], columns, strict=True)))


def clean_field_value(value: Any) -> Any:
    """Return a field's value, or None if it is empty."""
    if isinstance(value, str):
        return unicodedata.normalize("NFC", value.strip()) or None
    if isinstance(value, np.number | np.bool_ | int | float):
        return None if math.isnan(value) else value
    return None if value is None else str(value)


class SeveralLayersError(InputError):
    """A file holds several layers, sheets or files of shapes, and none of them was named."""

    layers: Sequence[str] = ()


def chosen_layer(layers: Sequence[str], wanted: str | None, name: str, kind: str) -> str:
    """Return the wanted layer, or the only one. `kind` is what the file `name` calls its layers."""
    if wanted in layers or (not wanted and len(layers) == 1):
        return wanted or layers[0]
    if not layers:
        raise InputError(f"{name} holds no {kind}. Name a file with polygons or points.")
    file = name.removesuffix(f":{wanted}")
    error = SeveralLayersError(
        f"{file} has these {kind}: {', '.join(layers)}. Name one, like {file}:{layers[0]}"
    )
    error.layers = layers
    raise error
