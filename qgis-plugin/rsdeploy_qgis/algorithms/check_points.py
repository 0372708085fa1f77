"""`rsdeploy sample`."""

from __future__ import annotations

from typing import Any

from qgis.core import (
    QgsProcessing,
    QgsProcessingParameterFeatureSink,
    QgsProcessingParameterNumber,
    QgsProcessingParameterRasterLayer,
)

from rsdeploy_qgis.algorithms import parameters
from rsdeploy_qgis.algorithms.base import Command
from rsdeploy_qgis.job import Job
from rsdeploy_qgis.layers.results import hide_mapped_class


class CheckPoints(Command):
    """Draws points to check a map with."""

    ID, TITLE = "checkpoints", "Check points"
    HELP = (
        "Draws random points within each class of a map.",
        "Find out what is at each point, and write it in the field “class”. The map's own class "
        "is hidden, so that it does not sway you. Then Evaluate gives accuracy and areas with "
        "margins of error.",
        "With the map's confidence, it finds the places most worth labelling next instead.",
    )

    def declare(self) -> list[Any]:
        unsure = "Confidence, to find places to label next"
        points = QgsProcessing.SourceType.TypeVectorPoint
        return [
            QgsProcessingParameterRasterLayer("MAP", "Map"),
            QgsProcessingParameterNumber("POINTS", "Points", defaultValue=300, minValue=1),
            parameters.advanced(
                QgsProcessingParameterRasterLayer("CONFIDENCE", unsure, optional=True)
            ),
            *parameters.ground(),
            QgsProcessingParameterFeatureSink("OUTPUT", "Check points", points),
        ]

    def perform(self, job: Job) -> None:
        job.add_raster("MAP")
        job.add(job.value("Int", "POINTS"), "--points")
        job.add_raster("CONFIDENCE", "--uncertain")
        parameters.add_ground(job)
        job.run_for_shapes("sample", "OUTPUT", hide_mapped_class)
