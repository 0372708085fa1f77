"""The parameters that several algorithms take, each with how it becomes arguments."""

from __future__ import annotations

from typing import Any

from qgis.core import (
    QgsProcessing,
    QgsProcessingParameterDefinition,
    QgsProcessingParameterEnum,
    QgsProcessingParameterFeatureSource,
    QgsProcessingParameterField,
    QgsProcessingParameterFileDestination,
    QgsProcessingParameterMapLayer,
    QgsProcessingParameterMultipleLayers,
    QgsProcessingParameterRasterLayer,
    QgsProcessingParameterString,
)

from rsdeploy_qgis.job import Job
from rsdeploy_qgis.system.errors import PluginError

_TYPES = QgsProcessing.SourceType
_SCENE_KINDS = {"Optical or hyperspectral": "--hsi", "SAR": "--sar", "Heights": "--lidar"}


def advanced(parameter: Any) -> Any:
    """Return the parameter, moved under Advanced Parameters."""
    parameter.setFlags(parameter.flags() | QgsProcessingParameterDefinition.Flag.FlagAdvanced)
    return parameter


def scene() -> list[Any]:
    """Declare a scene, and its further sensors."""
    heights = [_TYPES.TypeRaster, _TYPES.TypePointCloud]
    more = "More layers of the scene, such as its other bands"
    further = [
        QgsProcessingParameterEnum("KIND", "The scene is", list(_SCENE_KINDS), defaultValue=0),
        QgsProcessingParameterMultipleLayers("MORE", more, _TYPES.TypeRaster, optional=True),
        QgsProcessingParameterMapLayer("LIDAR", "LiDAR beside it", optional=True, types=heights),
        QgsProcessingParameterRasterLayer("SAR", "SAR beside it", optional=True),
    ]
    return [QgsProcessingParameterRasterLayer("SCENE", "Scene"), *map(advanced, further)]


def add_scene(job: Job) -> None:
    """Pass on what `scene` declares."""
    option = list(_SCENE_KINDS.values())[job.value("Enum", "KIND")]
    job.add_raster("SCENE", option)
    job.add_rasters(job.value("LayerList", "MORE"), option)
    job.add_raster("LIDAR", "--lidar")
    job.add_raster("SAR", "--sar")


def labels() -> list[Any]:
    """Declare labels, as shapes with a class field or as a raster."""
    shapes = [_TYPES.TypeVectorAnyGeometry]
    return [
        QgsProcessingParameterFeatureSource("LABELS", "Labels", shapes, optional=True),
        QgsProcessingParameterField("FIELD", "Class field", None, "LABELS", optional=True),
        advanced(
            QgsProcessingParameterRasterLayer("LABEL_RASTER", "Labels as a raster", optional=True)
        ),
    ]


def add_labels(job: Job) -> None:
    """Pass on what `labels` declares. Shapes come last, so they count over a raster."""
    if job.value("Source", "LABELS") is None and job.value("Layer", "LABEL_RASTER") is None:
        raise PluginError("There are no labels. Choose a layer of polygons or points as Labels.")
    job.add_raster("LABEL_RASTER", "--labels")
    job.add_shapes("LABELS", "--labels")
    job.add_text("FIELD", "--label-field")


def ground() -> list[Any]:
    """Declare the ground to use, and that to leave out."""
    polygons = [_TYPES.TypeVectorPolygon]
    return [
        advanced(QgsProcessingParameterFeatureSource(name, meaning, polygons, optional=True))
        for name, meaning in (("AREA", "Only this ground"), ("EXCLUDE", "Ground to leave out"))
    ]


def add_ground(job: Job) -> None:
    """Pass on what `ground` declares."""
    job.add_shapes("AREA", "--area")
    job.add_shapes("EXCLUDE", "--exclude")


def min_area() -> Any:
    """Declare the minimum mapping unit."""
    meaning = "Smallest patch, such as 0.5ha or 20px"
    return QgsProcessingParameterString("MIN_AREA", meaning, optional=True)


def report() -> Any:
    """Declare a page, which Processing offers in its Results Viewer."""
    pages = "HTML files (*.html)"
    return QgsProcessingParameterFileDestination("REPORT", "Report", pages, optional=True)
