"""`rsdeploy evaluate`."""

from __future__ import annotations

from typing import Any

from qgis.core import QgsProcessingParameterEnum, QgsProcessingParameterRasterLayer

from rsdeploy_qgis.algorithms import parameters
from rsdeploy_qgis.algorithms.base import Command
from rsdeploy_qgis.job import Job

_DESIGNS = {
    "By Check points, or by hand": None,
    "By another tool, at random within each class": "stratified",
    "By another tool, at random over the whole map": "random",
}


class Evaluate(Command):
    """Scores a map on labels."""

    ID, TITLE = "evaluate", "Evaluate"
    HELP = (
        "Scores a map on labels that it was not trained on.",
        "Points from Check points give the accuracy and each class's area, with margins of error. "
        "Places that you chose give only the agreement there.",
    )

    def declare(self) -> list[Any]:
        drawn = "The labels were drawn"
        return [
            QgsProcessingParameterRasterLayer("MAP", "Map"),
            *parameters.labels(),
            QgsProcessingParameterEnum("DESIGN", drawn, list(_DESIGNS), defaultValue=0),
            *parameters.ground(),
            parameters.report(),
        ]

    def perform(self, job: Job) -> None:
        job.add_raster("MAP")
        parameters.add_labels(job)
        if design := list(_DESIGNS.values())[job.value("Enum", "DESIGN")]:
            job.add(design, "--design")
        parameters.add_ground(job)
        job.add_output("REPORT", "--report")
        job.run("evaluate")
