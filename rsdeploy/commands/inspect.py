"""`rsdeploy inspect`."""

import importlib.util
import math
import platform
from collections import Counter
from collections.abc import Callable
from contextlib import closing
from dataclasses import asdict
from importlib import metadata
from pathlib import Path

from rsdeploy.labels import VECTOR_SUFFIXES, classes_of, clean_field_value, read_layer
from rsdeploy.results import (
    Availability,
    BundleDescription,
    FolderDescription,
    InspectResult,
    RasterDescription,
    ShapesDescription,
    SystemDescription,
)
from rsdeploy_runtime.backends import Gpu, TensorRt, describe_engines, import_provider
from rsdeploy_runtime.core import (
    Buffer,
    InputError,
    PathLike,
    SensorInput,
    UnavailableError,
    Window,
    checks_arguments,
    chosen_variant,
    install_command,
    kernel_variants,
    usable_cores,
)
from rsdeploy_runtime.io import (
    DatasetPath,
    RasterSource,
    SceneList,
    is_product,
    open_raster,
    open_source,
)
from rsdeploy_runtime.model import Bundle, StageGraph, import_onnxruntime, summarise_costs

_MODEL_FILES = ("manifest.json", "stages", "settings.json")
_EXTRAS = {
    "training": (
        "train",
        ("torch", "onnx", "onnxscript", "safetensors", "scipy", "skimage", "sklearn"),
    ),
    "formats": ("formats", ("h5py", "laspy", "pyogrio", "scipy", "shapely")),
    "cluster": ("cluster", ("distributed",)),
}


@checks_arguments
def inspect(path: PathLike | None = None, *, system: bool = False) -> InspectResult:
    """Describe a bundle, a scene, a folder of them, shapes, or this machine; `kind` says which."""
    if system == (path is not None):
        raise InputError("Name a bundle or a file, or else pass --system.")
    if path is None:
        return _system()
    address = DatasetPath.parse(path)
    if address.is_folder and any(Path(path, mark).exists() for mark in _MODEL_FILES):
        return _bundle(Bundle.open(path))
    if address.suffix in VECTOR_SUFFIXES and not is_product(address):
        return _shapes(address)
    listed = SceneList({"scene": SensorInput(path)})
    return _folder(listed) if listed.is_folder else _raster(listed, listed.names[0])


def _folder(listed: SceneList) -> FolderDescription:
    scenes, failed = {}, {}
    for name in listed.names:
        try:
            scenes[name] = _raster(listed, name)
        except InputError as error:
            failed[name] = str(error)
    return {"kind": "folder", "scenes": scenes, "failed": failed}


def _bundle(bundle: Bundle) -> BundleDescription:
    manifest = bundle.manifest
    return {
        "kind": "bundle",
        "model": manifest.model,
        "provenance": asdict(manifest.provenance) if manifest.provenance else None,
        "sensors": {name: asdict(sensor) for name, sensor in manifest.sensors.items()},
        "classes": [asdict(entry) for entry in manifest.classes],
        "reach": StageGraph(manifest.stages).margin,
        "calibrated": manifest.calibrated,
        "operators": manifest.operators,
        "engines": describe_engines(bundle),
        **summarise_costs(manifest.costs),
        "layers": [
            {**asdict(layer), "bops_per_pixel": layer.bops_per_pixel} for layer in manifest.costs
        ],
    }


def _raster(listed: SceneList, name: str) -> RasterDescription:
    files = listed.paths(name)["scene"].data
    address = DatasetPath.parse(files[0])
    with closing(open_source(files)) as source:
        grid = source.grid
        first = source.read(Window(0, 0, 1, 1), Buffer())
        driver = "Product" if address.is_folder else address.suffix.lstrip(".").upper()
        driver = f"{len(files)} band files" if len(files) > 1 else driver
        compression, block = None, source.block
        nodata = float(first.nodata[0])
        declared = None if math.isnan(nodata) else nodata
        if isinstance(source, RasterSource):
            with open_raster(source.name) as dataset:
                driver, declared = dataset.driver, dataset.nodata if declared is None else declared
                compression = dataset.compression.name if dataset.compression else None
                if driver == "GTiff":  # The reader may take only parts of the file's blocks.
                    block = dataset.block_shapes[0]
    classes = classes_of(source.name) if len(files) == source.sensor.bands == 1 else []
    return {
        "kind": "raster",
        "driver": driver,
        "rows": grid.shape[0],
        "columns": grid.shape[1],
        "dtype": first.data.dtype.name,
        "bands": source.sensor.bands,
        "wavelengths": source.sensor.wavelengths,
        "wavelength_units": source.sensor.wavelength_units,
        "units": source.sensor.units,
        "used": source.sensor.used,
        "names": source.sensor.names,
        "scale": float(first.scale[0]),
        "offset": float(first.offset[0]),
        # JSON has no NaN.
        "nodata": declared if declared is None or math.isfinite(declared) else str(declared),
        "crs": grid.crs.to_string() if grid.crs else None,
        "transform": list(grid.transform)[:6] if grid.transform else None,
        "block": list(block),
        "compression": compression,
        "classes": [{"id": entry.id, "name": entry.name} for entry in classes],
    }


def _shapes(address: DatasetPath) -> ShapesDescription:
    crs, geometries, columns = read_layer(address)
    fields = {name: Counter(map(clean_field_value, values)) for name, values in columns.items()}
    return {
        "kind": "shapes",
        "crs": crs,
        "count": len(geometries),
        "fields": {
            name: {"empty": counts.pop(None, 0), "distinct": len(counts)}
            for name, counts in fields.items()
        },
    }


def _system() -> SystemDescription:
    def onnxruntime() -> str:
        return f"version {import_onnxruntime().__version__}"

    def cuda() -> str:
        import_provider()
        return f"{Gpu().name}; whether cuDNN loads shows in `rsdeploy bench --verify`"

    def tensorrt() -> str:
        gpu = Gpu()
        TensorRt().require_support(gpu)
        return f"{gpu.name}; {builder()}"

    def builder() -> str:
        return "{builder} {version}, for {target}".format(**TensorRt().describe())

    parts = {
        "native": _try(lambda: f"{chosen_variant()} kernels"),
        "onnxruntime": _try(onnxruntime),
        "cuda": _try(cuda),
        "tensorrt": _try(tensorrt),
        "compile": _try(builder),
    }
    for name, (extra, modules) in _EXTRAS.items():
        missing = [module for module in modules if not importlib.util.find_spec(module)]
        detail = (
            f"{missing[0]} is not installed. Run: {install_command(extra)}"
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
        "kernels": kernel_variants(),
        "parts": parts,
    }


def _try(check: Callable[[], str]) -> Availability:
    try:
        return {"works": True, "detail": check()}
    except UnavailableError as error:
        return {"works": False, "detail": str(error)}
