"""`rsdeploy polygons`."""

from __future__ import annotations

from functools import partial
from typing import Any

from qgis.core import (
    QgsProcessing,
    QgsProcessingParameterFeatureSink,
    QgsProcessingParameterRasterLayer,
)

from rsdeploy_qgis.algorithms import parameters
from rsdeploy_qgis.algorithms.base import Command
from rsdeploy_qgis.job import Job
from rsdeploy_qgis.layers.results import colour_by_class, colours_of


class Polygons(Command):
    """Turns a map into polygons."""

    ID, TITLE = "polygons", "Polygons"
    HELP = (
        "Turns each patch of a map into a polygon, with its class and its hectares, in the map's "
        "colours.",
        "For fewer and larger polygons, set the smallest patch in Map or Predict.",
    )

    def declare(self) -> list[Any]:
        polygons = QgsProcessing.SourceType.TypeVectorPolygon
        return [
            QgsProcessingParameterRasterLayer("MAP", "Map"),
            *parameters.ground(),
            QgsProcessingParameterFeatureSink("OUTPUT", "Polygons", polygons),
        ]

    def perform(self, job: Job) -> None:
        job.add_raster("MAP")
        parameters.add_ground(job)
        style = partial(colour_by_class, colours_of(job.value("Layer", "MAP")))
        job.run_for_shapes("polygons", "OUTPUT", style)
