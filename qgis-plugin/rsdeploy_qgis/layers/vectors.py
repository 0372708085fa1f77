"""Copies shapes between QGIS and the GeoPackages that the command line reads and writes."""

from __future__ import annotations

from pathlib import Path
from typing import Any

from qgis.core import (
    QgsFeature,
    QgsFeatureRequest,
    QgsFields,
    QgsProcessingFeatureSource,
    QgsVectorFileWriter,
    QgsWkbTypes,
)

from rsdeploy_qgis.system.errors import PluginError


def without_row_number(fields: QgsFields) -> QgsFields:
    """Return the fields but `fid`, which a GeoPackage keeps for numbering its rows."""
    kept = QgsFields()
    for field in fields:
        if field.name().lower() != "fid":
            kept.append(field)
    return kept


def export_shapes(source: Any, path: Path, scene_system: Any, context: Any) -> None:
    """Write what QGIS shows of a layer: with its filter, selection, edits and assigned system."""
    request, system = QgsFeatureRequest(), source.sourceCrs()
    transforms = context.transformContext()
    if scene_system is not None and transforms.hasTransform(system, scene_system):
        system = scene_system  # The project has chosen a datum shift, which the file cannot name.
        request.setDestinationCrs(system, transforms)
    options = QgsVectorFileWriter.SaveVectorOptions()
    options.driverName, options.layerName = "GPKG", "shapes"
    options.layerOptions = ["SPATIAL_INDEX=NO", "GEOMETRY_NAME=rsdeploy_shape"]
    fields = without_row_number(source.fields())
    kind = QgsWkbTypes.Type.Unknown
    writer = QgsVectorFileWriter.create(str(path), fields, kind, system, transforms, options)
    # The command line mends invalid shapes, where Processing would stop or drop them.
    unchecked = QgsProcessingFeatureSource.Flag.FlagSkipGeometryValidityChecks
    for feature in sorted(source.getFeatures(request, unchecked), key=_order_when_saved):
        if writer.hasError():
            break
        copy = QgsFeature(fields)
        copy.setGeometry(feature.geometry())
        copy.setAttributes([_storable(field, feature[field.name()]) for field in fields])
        writer.addFeature(copy)
    if writer.hasError() or not writer.flushBuffer():
        raise PluginError(
            f"Cannot copy the layer “{source.sourceName()}”: {writer.errorMessage()}. Save it as "
            "a GeoPackage, and use that."
        )


def _order_when_saved(feature: QgsFeature) -> tuple[bool, int]:
    """Put unsaved shapes last, where they count over others. Their ids run down from -1."""
    return feature.id() < 0, abs(feature.id())


def _storable(field: Any, value: Any) -> Any:
    """Return None for what an unsaved row has in place of a number, such as `nextval(...)`."""
    if field.isNumeric() and isinstance(value, str):
        try:
            return field.convertCompatible(value)
        except ValueError:
            return None
    return value
