"""The real scenes that benchmarks and tests read."""

import os
from pathlib import Path
from typing import Any

import numpy as np
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.svm import SVC

from rsdeploy.indian_pines import write_indian_pines
from rsdeploy_runtime.arrays import Array
from rsdeploy_runtime.scenes.rasters import open_raster


def data_folder() -> Path:
    """Where the scenes are: `RSDEPLOY_TEST_DATA`, or `shared/data` beside the checkout."""
    beside = Path(__file__).resolve().parents[2] / "shared" / "data"
    return Path(os.environ.get("RSDEPLOY_TEST_DATA", beside))


def scene_files(name: str, scratch: Path) -> dict[str, Path]:
    """The sensors' files of `muufl` or `indian_pines`."""
    if name == "muufl":
        return {sensor: data_folder() / name / f"{sensor}.tif" for sensor in ("hsi", "lidar")}
    if not (scratch / "indian_pines.tif").exists():
        write_indian_pines(scratch / "indian_pines.tif")
    return {"hsi": scratch / "indian_pines.tif"}


def labels_of(split: str, part: str) -> Path:
    """The `train` or `test` labels of a split like `muufl/blocks`."""
    return data_folder() / f"{split}_{part}.tif"


def idtrees_folders(scratch: Path, part: str) -> dict[str, Path]:
    """Folders of links to the IDTReeS plots. Those whose number divides by 4 are the `test`."""
    folders = {"hsi": scratch / part / "hsi", "lidar": scratch / part / "chm"}
    for folder in folders.values():
        folder.mkdir(parents=True)
        for plot in (data_folder() / "idtrees" / folder.name).iterdir():
            if (int(plot.stem.split("_")[1]) % 4 == 0) == (part == "test"):
                (folder / plot.name).symlink_to(plot.resolve())
    return folders


def pixels_of(*paths: Path) -> Array:
    """(pixels, bands) of the files side by side."""
    bands = []
    for path in paths:
        with open_raster(path) as dataset:
            bands.append(dataset.read().reshape(dataset.count, -1))
    return np.concatenate(bands).T


def new_svm() -> Any:
    """The per-pixel baseline."""
    return make_pipeline(StandardScaler(), SVC(C=100))


def calibration_error(confidence: Array, is_right: Array, bins: int = 15) -> float:
    """The expected calibration error: the mean gap between confidence and accuracy, over bins."""
    places = np.minimum(confidence * bins, bins - 1).astype(int)
    return float(np.abs(np.bincount(places, confidence - is_right)).sum() / len(confidence))
