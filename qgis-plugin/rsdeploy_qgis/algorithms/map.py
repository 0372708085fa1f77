"""`rsdeploy map`."""

from __future__ import annotations

from pathlib import Path
from typing import Any

from qgis.core import (
    QgsProcessingOutputFolder,
    QgsProcessingOutputHtml,
    QgsProcessingOutputRasterLayer,
    QgsProcessingParameterFolderDestination,
)

from rsdeploy_qgis.algorithms import parameters
from rsdeploy_qgis.algorithms.base import Command
from rsdeploy_qgis.job import Job
from rsdeploy_qgis.system.errors import PluginError

_RESULTS = {
    "MAP": "map.tif",
    "CONFIDENCE": "confidence.tif",
    "REPORT": "report.html",
    "MODEL": "bundle",
}
# The last two are written for several scenes.
_CONTENTS = (*_RESULTS.values(), "run", "maps", "confidence")


class Map(Command):
    """Trains on a scene and its labels, and maps it."""

    ID, TITLE = "map", "Map"
    HELP = (
        "Learns your classes from the labels, and maps the whole scene.",
        "Labels are polygons or points, with a field that names their class. Unsaved edits count.",
        "The result folder gets the map, its confidence, a report with the accuracy to expect, and "
        "the model for Predict. A temporary folder is lost when QGIS closes.",
    )

    def declare(self) -> list[Any]:
        return [
            *parameters.scene(),
            *parameters.labels(),
            *parameters.ground(),
            parameters.min_area(),
            QgsProcessingParameterFolderDestination("OUTPUT", "Result folder"),
        ]

    def initAlgorithm(self, configuration: Any = None) -> None:
        super().initAlgorithm()
        self.addOutput(QgsProcessingOutputRasterLayer("MAP", "Map"))
        self.addOutput(QgsProcessingOutputRasterLayer("CONFIDENCE", "Confidence"))
        self.addOutput(QgsProcessingOutputHtml("REPORT", "Report"))
        self.addOutput(QgsProcessingOutputFolder("MODEL", "Model"))

    def perform(self, job: Job) -> None:
        folder = Path(job.value("FileOutput", "OUTPUT")).absolute()
        taken = [folder / name for name in _CONTENTS if (folder / name).exists()]
        if taken and not (folder / "run" / "metrics.json").is_file():
            raise PluginError(
                f"{taken[0]} is not from an earlier run of Map, and would be lost. Choose another "
                "folder."
            )
        parameters.add_scene(job)
        parameters.add_labels(job)
        parameters.add_ground(job)
        job.add_text("MIN_AREA", "--min-area")
        job.add(job.drafts.folder(folder, _CONTENTS), "--output")
        job.results |= {key: str(folder / name) for key, name in _RESULTS.items()}
        job.results["OUTPUT"] = str(folder)
        job.load_map(folder / "map.tif", f"Map of {job.value('Layer', 'SCENE').name()}", "MAP")
        job.run("map")
