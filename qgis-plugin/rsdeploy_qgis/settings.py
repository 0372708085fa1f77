"""Where the rsdeploy program is."""

from __future__ import annotations

import shutil
from pathlib import Path

from processing.core.ProcessingConfig import ProcessingConfig
from qgis.PyQt.QtCore import QStandardPaths

from rsdeploy_qgis.system.environment import program_in

PROGRAM_SETTING = "RSDEPLOY_PROGRAM"


def own_environment() -> Path:
    """Return the folder that Set up fills. A QGIS profile would roam, and nest too deep."""
    data = QStandardPaths.writableLocation(QStandardPaths.StandardLocation.GenericDataLocation)
    return Path(data, "rsdeploy", "environment")


def chosen_program() -> str:
    """Return what the Processing option names, or nothing."""
    return str(ProcessingConfig.getSetting(PROGRAM_SETTING) or "")


def find_rsdeploy() -> str | None:
    """Return the program that the option names; without one, the plugin's own or that on PATH."""
    if chosen := chosen_program():
        return shutil.which(chosen)
    return shutil.which(str(program_in(own_environment(), "rsdeploy"))) or shutil.which("rsdeploy")
