"""Accuracy under a simulated cloud shadow on MUUFL, of an SVM that learned from lit pixels.

Run `python -m bench.shadows`.
"""

import runpy
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

import rsdeploy
from bench.data import data_folder, new_svm, pixels_of
from rsdeploy_runtime.core import Array
from rsdeploy_runtime.io import describe_bands, open_quietly, write_plain_raster

ANGLES = (0, 90, 180, 270)
METHODS = ("netcc", "histogram", "gain", "guided")
TRAINING_PIXELS = 2000


def shaded(angle: float, penumbra: float = 0) -> tuple[Array, Array, list[float]]:
    """MUUFL's cube under a simulated shadow, the shadow's mask, and the wavelengths."""
    cloud_shadow = runpy.run_path(str(data_folder() / "cloud_shadow.py"))["cloud_shadow"]
    with open_quietly(data_folder() / "muufl" / "hsi.tif") as dataset:
        cube = dataset.read()
        wavelengths = describe_bands(dataset).wavelengths
    return *cloud_shadow(cube, wavelengths, angle, penumbra=penumbra), wavelengths


def accuracies(
    folder: Path,
    penumbra: float,
    is_detected: bool,
    methods: Any = METHODS,
    parts: Any = ("train", "test"),
) -> dict[str, float]:
    """The mean over the angles, in %, for each method and for none. `parts` are the labels used."""
    muufl, found = data_folder() / "muufl", {}
    truth = pixels_of(*(muufl / f"random10_{part}.tif" for part in parts)).max(axis=1)
    lidar = muufl / "lidar.tif"
    clean = pixels_of(muufl / "hsi.tif", muufl / "lidar.tif")
    hsi, mask, adapted = (folder / name for name in ("hsi.tif", "mask.tif", "adapted.tif"))
    for angle in ANGLES:
        cube, is_shaded, _ = shaded(angle, penumbra)
        write_plain_raster(hsi, cube)
        write_plain_raster(mask, is_shaded[None].astype(np.uint8))
        lit = np.random.default_rng(0).permutation(np.flatnonzero(~is_shaded.ravel() & (truth > 0)))
        svm = new_svm().fit(clean[lit[:TRAINING_PIXELS]], truth[lit[:TRAINING_PIXELS]])
        scored = is_shaded.ravel() & (truth > 0)
        scenes = {"no shadow": clean, "none": pixels_of(hsi, lidar)}
        for method in methods:
            options = {"mask": None if is_detected else mask, "method": method, "overwrite": True}
            summary = rsdeploy.adapt(hsi=hsi, lidar=lidar, output=adapted, **options)
            scenes[method] = pixels_of(adapted, lidar)
            found["longest fit, s"] = max(found.get("longest fit, s", 0), summary["fit_seconds"])
        for name, pixels in scenes.items():
            accuracy = 100 * svm.score(pixels[scored], truth[scored])
            found[name] = found.get(name, 0) + accuracy / len(ANGLES)
    return found


def main() -> int:
    """Print a Markdown table. The exit status is 1 if a target is missed."""
    cases = {"Hard edge, true mask": (0, False), "Hard edge, detected": (0, True)}
    cases |= {"Soft edge of 3, true mask": (3, False), "Soft edge of 3, detected": (3, True)}
    with tempfile.TemporaryDirectory() as folder:
        rows = {name: accuracies(Path(folder), *case) for name, case in cases.items()}
    hard, *_, soft = rows.values()
    print("| Simulated shadow |", *(f"{name} |" for name in hard))
    print("|---" * (len(hard) + 1) + "|")
    for name, row in rows.items():
        print(f"| {name} |", *(f"{value:.1f} |" for value in row.values()))
    met = [hard["guided"] >= max(81, hard["histogram"] + 5), hard["netcc"] >= hard["none"] + 5]
    return int(not all([*met, soft["guided"] > soft["histogram"], hard["longest fit, s"] < 10]))


if __name__ == "__main__":
    sys.exit(main())
