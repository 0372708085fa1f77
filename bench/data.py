"""The real scenes that benchmarks and tests read."""

import os
from pathlib import Path
from typing import Any

import numpy as np
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.svm import SVC

from rsdeploy.demo_scene import write_indian_pines
from rsdeploy_runtime.core import KNOWN_SENSORS, Array
from rsdeploy_runtime.io import open_raster

TASKS = (
    *("muufl/blocks", "muufl/plots", "muufl/points", "indian_pines/blocks", "indian_pines/plots"),
    *("flevoland/plots", "slovenia/blocks", "berlin/blocks", "flood/plots"),
)
FEW_LABEL_TASKS = (
    *("weedmap/plots", "leipzig/points", "brandenburg/polygons", "chiapas/polygons/1999"),
    *("chiapas/polygons/2002", "uzbekistan/fields", "jasper/plots"),
)
_DATES = {
    "slovenia": "2015-07-11",
    "chiapas/polygons/1999": "1999-11-18",
    "chiapas/polygons/2002": "2002-04-16",
}


def data_folder() -> Path:
    """Where the scenes are: `RSDEPLOY_TEST_DATA`, or `shared/data` beside the checkout."""
    beside = Path(__file__).resolve().parents[2] / "shared" / "data"
    return Path(os.environ.get("RSDEPLOY_TEST_DATA", beside))


def scene_files(task: str, scratch: Path) -> dict[str, Path]:
    """The files of a scene like `muufl`, or of a task like `muufl/blocks`, by sensor."""
    name = task.split("/")[0]
    if (
        single := data_folder() / name / f"{_DATES.get(name, _DATES.get(task, 'scene'))}.tif"
    ).exists():
        return {"hsi": single}
    if name != "indian_pines":
        paths = {sensor: data_folder() / name / f"{sensor}.tif" for sensor in KNOWN_SENSORS}
        return {sensor: path for sensor, path in paths.items() if path.exists()}
    if not (scratch / "indian_pines.tif").exists():
        write_indian_pines(scratch / "indian_pines.tif")
    return {"hsi": scratch / "indian_pines.tif"}


def labels_of(task: str, part: str) -> Path:
    """The `train` or `test` labels of a task like `muufl/blocks`."""
    scene, split = task.split("/")[:2]
    return data_folder() / scene / f"{split}_{part}.tif"


def idtrees_folders(scratch: Path, part: str) -> dict[str, Path]:
    """Folders of links to the IDTReeS plots. Those whose number divides by 4 are the `test`."""
    folders = {"hsi": scratch / part / "hsi", "lidar": scratch / part / "chm"}
    for folder in folders.values():
        folder.mkdir(parents=True)
        for plot in (data_folder() / "idtrees" / folder.name).iterdir():
            if (int(plot.stem.split("_")[1]) % 4 == 0) == (part == "test"):
                (folder / plot.name).symlink_to(plot.resolve())
    return folders


def bands_of(path: Path) -> Array:
    """(bands, rows, columns)."""
    with open_raster(path) as dataset:
        return dataset.read()


def pixels_of(*paths: Path) -> Array:
    """(pixels, bands) of the files side by side."""
    return np.concatenate([bands.reshape(len(bands), -1) for bands in map(bands_of, paths)]).T


def new_svm() -> Any:
    """The per-pixel classifier by which adaptations to shadow are scored."""
    return make_pipeline(StandardScaler(), SVC(C=100))


def calibration_error(confidence: Array, is_right: Array, bins: int = 15) -> float:
    """The expected calibration error: the mean gap between confidence and accuracy, over bins."""
    places = np.minimum(confidence * bins, bins - 1).astype(int)
    return float(np.abs(np.bincount(places, confidence - is_right)).sum() / len(confidence))
