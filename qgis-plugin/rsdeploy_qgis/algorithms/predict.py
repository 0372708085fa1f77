"""`rsdeploy predict`."""

from __future__ import annotations

from pathlib import Path
from typing import Any

from qgis.core import QgsProcessingParameterFile, QgsProcessingParameterRasterDestination

from rsdeploy_qgis.algorithms import parameters
from rsdeploy_qgis.algorithms.base import Command
from rsdeploy_qgis.job import Job

_FURTHER_RASTERS = {"CONFIDENCE": "Confidence", "PROBABILITIES": "Probabilities, for Change"}


class Predict(Command):
    """Maps a scene with a trained model."""

    ID, TITLE = "predict", "Predict"
    HELP = (
        "Maps another scene of the same sensor with a model that Map has made. It needs no labels.",
        "The model is Map's result folder, or any bundle. Give the sensors that it was trained on.",
        "To compare two dates with Change, save the probabilities of each.",
    )

    def declare(self) -> list[Any]:
        folder = QgsProcessingParameterFile.Behavior.Folder
        return [
            QgsProcessingParameterFile("MODEL", "Model", folder),
            *parameters.scene(),
            *parameters.ground(),
            parameters.min_area(),
            QgsProcessingParameterRasterDestination("OUTPUT", "Map"),
            *(
                QgsProcessingParameterRasterDestination(
                    name, meaning, optional=True, createByDefault=False
                )
                for name, meaning in _FURTHER_RASTERS.items()
            ),
            parameters.report(),
        ]

    def perform(self, job: Job) -> None:
        model = Path(job.value("File", "MODEL"))
        job.add_path(model / "bundle" if (model / "bundle").is_dir() else model)
        parameters.add_scene(job)
        parameters.add_ground(job)
        job.add_text("MIN_AREA", "--min-area")
        for name in ("OUTPUT", *_FURTHER_RASTERS, "REPORT"):
            job.add_output(name, f"--{name.lower()}")
        job.run("predict")
