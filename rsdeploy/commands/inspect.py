"""`rsdeploy inspect`."""

import math
from dataclasses import asdict
from pathlib import Path
from typing import Any

from rsdeploy_runtime.bundle.costs import summarise
from rsdeploy_runtime.bundle.folder import Bundle
from rsdeploy_runtime.outputs import PathLike
from rsdeploy_runtime.scenes.maps import class_names
from rsdeploy_runtime.scenes.rasters import describe_bands, grid_of, open_raster
from rsdeploy_runtime.stages.graph import StageGraph


def inspect(path: PathLike) -> dict[str, Any]:
    """Describe a bundle or a raster file. The result's `kind` says which."""
    return _bundle(Bundle.open(path)) if Path(path).is_dir() else _raster(path)


def _bundle(bundle: Bundle) -> dict[str, Any]:
    manifest = bundle.manifest
    return {
        "kind": "bundle",
        "model": manifest.model,
        "sensors": {name: asdict(sensor) for name, sensor in manifest.sensors.items()},
        "classes": [asdict(entry) for entry in manifest.classes],
        "reach": StageGraph(manifest.stages).margin,
        "operators": manifest.operators,
        **summarise(manifest.costs),
        "layers": [
            {**asdict(layer), "bops_per_pixel": layer.bops_per_pixel} for layer in manifest.costs
        ],
    }


def _raster(path: PathLike) -> dict[str, Any]:
    with open_raster(path) as dataset:
        grid, nodata = grid_of(dataset), dataset.nodata
        return {
            "kind": "raster",
            "driver": dataset.driver,
            "rows": dataset.height,
            "columns": dataset.width,
            "dtype": dataset.dtypes[0],
            **asdict(describe_bands(dataset)),
            # JSON has no NaN.
            "nodata": nodata if nodata is None or math.isfinite(nodata) else str(nodata),
            "crs": grid.crs.to_string() if grid.crs else None,
            "transform": list(grid.transform)[:6] if grid.transform else None,
            "block": list(dataset.block_shapes[0]),
            "compression": dataset.compression.name if dataset.compression else None,
            "classes": [
                {"id": i, "name": name} for i, name in sorted(class_names(dataset).items())
            ],
        }
