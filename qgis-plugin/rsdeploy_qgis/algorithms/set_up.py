"""Installs rsdeploy into an environment of its own. Running this is the user's consent."""

from __future__ import annotations

from pathlib import Path
from typing import Any

from qgis.core import (
    QgsProcessingOutputFile,
    QgsProcessingParameterFile,
    QgsProcessingParameterString,
)

from rsdeploy_qgis.algorithms.base import Algorithm
from rsdeploy_qgis.algorithms.parameters import advanced
from rsdeploy_qgis.feedback import Feedback
from rsdeploy_qgis.settings import chosen_program, own_environment
from rsdeploy_qgis.system import environment
from rsdeploy_qgis.system.errors import PluginError

_PACKED_WHEELS = Path(__file__).absolute().parents[1] / "wheels"


class SetUp(Algorithm):
    """Makes the plugin's own environment."""

    ID, TITLE = "setup", "Set up rsdeploy"
    HELP = (
        "Installs the rsdeploy program, which the other algorithms run, into a folder of its own. "
        "QGIS's Python is not changed.",
        "Run downloads PyTorch and other libraries from the internet. That takes some minutes, and "
        "about 2 GB of disk.",
        "Run it again after upgrading the plugin. If you installed rsdeploy yourself, name it in "
        "Settings > Options > Processing > Providers > rsdeploy instead.",
    )

    def declare(self) -> list[Any]:
        wheel = "rsdeploy's wheel, in place of the plugin's"
        index = "Index of PyTorch's CPU builds, for Linux"
        further = [
            QgsProcessingParameterFile("WHEEL", wheel, extension="whl", optional=True),
            QgsProcessingParameterFile("PYTHON", "Python 3.10 or later", optional=True),
            QgsProcessingParameterString("TORCH_INDEX", index, environment.PYTORCH_CPU_INDEX),
        ]
        return [*map(advanced, further)]

    def initAlgorithm(self, configuration: Any = None) -> None:
        super().initAlgorithm()
        self.addOutput(QgsProcessingOutputFile("PROGRAM", "The rsdeploy program"))

    def work(self, parameters: Any, context: Any, feedback: Any, scratch: Path) -> dict[str, Any]:
        wheel, python, index = (
            self.parameterAsString(parameters, name, context)
            for name in ("WHEEL", "PYTHON", "TORCH_INDEX")
        )
        if not wheel and not any(_PACKED_WHEELS.glob("*.whl")):
            raise PluginError(
                "This plugin was packed without rsdeploy's wheels. Name one under Advanced "
                "Parameters; `make wheels` builds them."
            )
        folder, listener = own_environment(), Feedback(feedback)
        candidates = [python] if python else environment.python_candidates(scratch)
        python = environment.choose_python(candidates, scratch, listener)
        feedback.pushInfo(f"Installing into {folder}, with {python}")
        wheels = Path(wheel).absolute() if wheel else _PACKED_WHEELS
        environment.make_environment(folder, python, wheels, index, scratch, listener)
        if chosen := chosen_program():
            feedback.pushWarning(f"{chosen} is used instead, until you clear it in the options.")
        return {"PROGRAM": str(environment.program_in(folder, "rsdeploy"))}
