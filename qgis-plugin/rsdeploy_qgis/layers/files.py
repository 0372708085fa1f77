"""Which files lie behind layers."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from qgis.core import QgsProviderRegistry


def source_parts(layer: Any) -> dict[str, Any]:
    """Return the parts of a layer's address, such as `path` and `layerName`."""
    return dict(QgsProviderRegistry.instance().decodeUri(layer.providerType(), layer.source()))


def file_of(layer: Any) -> Path | None:
    """Return a layer's file, or None for a scratch layer, a database or a service."""
    path = source_parts(layer).get("path")
    return Path(path) if path else None


def layers_showing(project: Any, files: Sequence[Path]) -> list[Any]:
    """List the project's layers that are read from one of these files."""
    wanted = {file.resolve() for file in files if file.exists()}
    layers = project.mapLayers().values() if project and wanted else ()
    return [layer for layer in layers if (file := file_of(layer)) and file.resolve() in wanted]
