"""`rsdeploy change`."""

from __future__ import annotations

from typing import Any

from qgis.core import (
    QgsProcessingParameterBoolean,
    QgsProcessingParameterRasterDestination,
    QgsProcessingParameterRasterLayer,
)

from rsdeploy_qgis.algorithms import parameters
from rsdeploy_qgis.algorithms.base import Command
from rsdeploy_qgis.job import Job


class Change(Command):
    """Maps what became what between two dates."""

    ID, TITLE = "change", "Change"
    HELP = (
        "Maps what became what between two dates, such as forest to grassland.",
        "Run Predict on each date with the same model, and save its probabilities. Two plain maps "
        "will not do: their errors would pass for change.",
    )

    def declare(self) -> list[Any]:
        return [
            QgsProcessingParameterRasterLayer("BEFORE", "Probabilities before"),
            QgsProcessingParameterRasterLayer("AFTER", "Probabilities after"),
            *parameters.ground(),
            parameters.min_area(),
            parameters.advanced(
                QgsProcessingParameterBoolean(
                    "CLASSIFY_ALL", "Compare also ground unlike the labels (--classify-all)", False
                )
            ),
            QgsProcessingParameterRasterDestination("OUTPUT", "Change"),
            parameters.report(),
        ]

    def perform(self, job: Job) -> None:
        job.add_raster("BEFORE")
        job.add_raster("AFTER")
        parameters.add_ground(job)
        job.add_text("MIN_AREA", "--min-area")
        if job.value("Boolean", "CLASSIFY_ALL"):
            job.add("--classify-all")
        job.add_output("OUTPUT", "--output")
        job.add_output("REPORT", "--report")
        job.run("change")
