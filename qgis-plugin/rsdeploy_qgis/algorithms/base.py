"""What all algorithms share: their names and help, a scratch folder, and errors of one line."""

from __future__ import annotations

import tempfile
from pathlib import Path
from typing import Any

from qgis.core import QgsProcessingAlgorithm, QgsProcessingException, QgsProcessingParameterString

from rsdeploy_qgis.algorithms.parameters import advanced
from rsdeploy_qgis.job import EXTRA, Job
from rsdeploy_qgis.settings import chosen_program, find_rsdeploy
from rsdeploy_qgis.system.drafts import remove_folder
from rsdeploy_qgis.system.errors import PluginError


class Algorithm(QgsProcessingAlgorithm):
    """An entry of the Toolbox.

    Attributes:
        ID: What follows `rsdeploy:` in scripts and in `qgis_process`.
        TITLE: Its name in the Toolbox.
        HELP: The paragraphs beside its parameters.
    """

    ID: str
    TITLE: str
    HELP: tuple[str, ...]

    def declare(self) -> list[Any]:
        """Return the parameters."""
        raise NotImplementedError

    def work(self, parameters: Any, context: Any, feedback: Any, scratch: Path) -> dict[str, Any]:
        """Do the work, with a folder for temporary files, and return the results."""
        raise NotImplementedError

    def name(self) -> str:
        return self.ID

    def displayName(self) -> str:
        return self.TITLE

    def shortHelpString(self) -> str:
        return "\n".join(self.HELP)

    def createInstance(self) -> Algorithm:
        return type(self)()

    def initAlgorithm(self, configuration: Any = None) -> None:
        for parameter in self.declare():
            self.addParameter(parameter)

    def processAlgorithm(self, parameters: Any, context: Any, feedback: Any) -> dict[str, Any]:
        scratch = Path(tempfile.mkdtemp(prefix="rsdeploy-"))
        try:
            return self.work(parameters, context, feedback, scratch)
        except PluginError as error:
            message = str(error)
        finally:
            remove_folder(scratch)
        raise QgsProcessingException(message)


class Command(Algorithm):
    """An algorithm that runs a command of rsdeploy."""

    def perform(self, job: Job) -> None:
        """Give the job its arguments, and run it."""
        raise NotImplementedError

    def initAlgorithm(self, configuration: Any = None) -> None:
        super().initAlgorithm()
        meaning = "Extra arguments, as on the command line"
        self.addParameter(advanced(QgsProcessingParameterString(EXTRA, meaning, optional=True)))

    def work(self, parameters: Any, context: Any, feedback: Any, scratch: Path) -> dict[str, Any]:
        job = Job(self._program(), self, parameters, context, feedback, scratch)
        loading = context.layersToLoadOnCompletion()
        try:
            self.perform(job)
        except PluginError:
            # The dialog would load this run's outputs anyway, or earlier files of their names.
            context.setLayersToLoadOnCompletion(loading)
            raise
        finally:
            job.drafts.discard()
        return job.results

    def _program(self) -> str:
        if program := find_rsdeploy():
            return program
        if chosen := chosen_program():
            raise PluginError(
                f"{chosen} is no program. Correct or clear it in Settings > Options > Processing > "
                "Providers > rsdeploy."
            )
        self.provider().program_missed.emit()
        raise PluginError(
            "The rsdeploy program is not installed. Run “Set up rsdeploy” in the Processing "
            "Toolbox, or `qgis_process run rsdeploy:setup`."
        )
