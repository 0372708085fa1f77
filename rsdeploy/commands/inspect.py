"""`rsdeploy inspect`."""

import importlib.util
import math
import platform
from collections import Counter
from collections.abc import Callable
from contextlib import closing
from dataclasses import asdict
from importlib import metadata
from typing import Any

from rsdeploy.labels import vectors
from rsdeploy.labels.legends import classes_of
from rsdeploy_runtime import _native
from rsdeploy_runtime.arrays import Buffer
from rsdeploy_runtime.backends.base import chosen_variant
from rsdeploy_runtime.backends.cuda import import_provider
from rsdeploy_runtime.bundle.costs import summarise
from rsdeploy_runtime.bundle.folder import Bundle
from rsdeploy_runtime.errors import InputError, UnavailableError, import_extra
from rsdeploy_runtime.gpu.builder import TensorRt
from rsdeploy_runtime.gpu.driver import Gpu
from rsdeploy_runtime.gpu.engines import describe_engines
from rsdeploy_runtime.outputs import PathLike
from rsdeploy_runtime.process import usable_cores
from rsdeploy_runtime.readers.addresses import Address
from rsdeploy_runtime.readers.gdal import RasterSource
from rsdeploy_runtime.readers.opening import open_source
from rsdeploy_runtime.scenes.rasters import open_raster
from rsdeploy_runtime.scenes.windows import Window
from rsdeploy_runtime.stages.graph import StageGraph

_EXTRAS = {
    "training": (
        "train,cpu",
        ("torch", "onnx", "onnxscript", "safetensors", "scipy", "skimage", "sklearn"),
    ),
    "formats": ("formats", ("h5py", "laspy", "pyogrio", "scipy", "shapely")),
    "cluster": ("cluster", ("distributed",)),
}


def inspect(path: PathLike | None = None, *, system: bool = False) -> dict[str, Any]:
    """Describe a bundle, a scene's file, a file of shapes, or this machine; `kind` says which."""
    if system == (path is not None):
        raise InputError("Name a bundle or a file, or else pass --system.")
    if path is None:
        return _system()
    address = Address.parse(path)
    if address.is_folder:
        return _bundle(Bundle.open(path))
    return _shapes(address) if address.suffix in vectors.SUFFIXES else _raster(address)


def _bundle(bundle: Bundle) -> dict[str, Any]:
    manifest = bundle.manifest
    return {
        "kind": "bundle",
        "model": manifest.model,
        "sensors": {name: asdict(sensor) for name, sensor in manifest.sensors.items()},
        "classes": [asdict(entry) for entry in manifest.classes],
        "reach": StageGraph(manifest.stages).margin,
        "calibrated": manifest.calibrated,
        "operators": manifest.operators,
        "engines": describe_engines(bundle),
        **summarise(manifest.costs),
        "layers": [
            {**asdict(layer), "bops_per_pixel": layer.bops_per_pixel} for layer in manifest.costs
        ],
    }


def _raster(address: Address) -> dict[str, Any]:
    with closing(open_source(str(address))) as source:
        grid = source.grid
        first = source.read(Window(0, 0, 1, 1), Buffer())
        driver = address.suffix.lstrip(".").upper()
        compression, block = None, source.block
        nodata = float(first.nodata[0])
        declared = None if math.isnan(nodata) else nodata
        if isinstance(source, RasterSource):
            with open_raster(source.name) as dataset:
                driver, declared = dataset.driver, dataset.nodata
                compression = dataset.compression.name if dataset.compression else None
                if driver == "GTiff":  # The file's own, of which the reader may take parts.
                    block = dataset.block_shapes[0]
    described = {
        key: value
        for key, value in asdict(source.sensor).items()
        if key not in ("mean", "deviation")
    }
    return {
        "kind": "raster",
        "driver": driver,
        "rows": grid.shape[0],
        "columns": grid.shape[1],
        "dtype": first.data.dtype.name,
        **described,
        "scale": float(first.scale[0]),
        "offset": float(first.offset[0]),
        # JSON has no NaN.
        "nodata": declared if declared is None or math.isfinite(declared) else str(declared),
        "crs": grid.crs.to_string() if grid.crs else None,
        "transform": list(grid.transform)[:6] if grid.transform else None,
        "block": list(block),
        "compression": compression,
        "classes": [{"id": entry.id, "name": entry.name} for entry in classes_of(source.name)],
    }


def _shapes(address: Address) -> dict[str, Any]:
    crs, geometries, columns = vectors.read_layer(address)
    fields = {name: Counter(map(vectors.clean, values)) for name, values in columns.items()}
    return {
        "kind": "shapes",
        "crs": crs,
        "count": len(geometries),
        "fields": {
            name: {"empty": found.pop(None, 0), "distinct": len(found)}
            for name, found in fields.items()
        },
    }


def _system() -> dict[str, Any]:
    def onnxruntime() -> str:
        return f"version {import_extra('onnxruntime', 'cpu').__version__}"

    def cuda() -> str:
        import_provider()
        return f"{Gpu().name}; whether cuDNN loads shows in `rsdeploy bench`"

    def builder() -> str:
        return "{builder} {version}, for {target}".format(**TensorRt().describe())

    parts = {
        "native": _try(lambda: f"{chosen_variant()} kernels"),
        "onnxruntime": _try(onnxruntime),
        "cuda": _try(cuda),
        "tensorrt": _try(lambda: f"{Gpu().name}; {builder()}"),
        "compile": _try(builder),
    }
    for name, (extra, modules) in _EXTRAS.items():
        missing = [module for module in modules if not importlib.util.find_spec(module)]
        detail = (
            f'{missing[0]} is not installed. Run: pip install ".[{extra}]"'
            if missing
            else "installed"
        )
        parts[name] = {"works": not missing, "detail": detail}
    return {
        "kind": "system",
        "version": metadata.version("rsdeploy"),
        "python": platform.python_version(),
        "machine": platform.machine(),
        "cores": usable_cores(),
        "kernels": _native.variants(),
        "parts": parts,
    }


def _try(check: Callable[[], str]) -> dict[str, Any]:
    try:
        return {"works": True, "detail": check()}
    except UnavailableError as error:
        return {"works": False, "detail": str(error)}
