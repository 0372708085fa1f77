"""rsdeploy for QGIS: a Processing provider that runs the command line in a process of its own.

This code runs in QGIS's Python, which may be as old as 3.9. It imports nothing of rsdeploy.
"""

from typing import Any


def classFactory(iface: Any) -> Any:
    """Return the plugin. QGIS calls this, with its window or, in `qgis_process`, with None."""
    from rsdeploy_qgis.plugin import Plugin

    return Plugin(iface)
