"""Runs under `make test-device`: the oldest Python and NumPy, and a wheel without extras.

`python check.py prepare FOLDER` makes a bundle on the current stack, and `check FOLDER` uses it.
"""

import time

START = time.perf_counter()

import importlib.util
import subprocess
import sys
from pathlib import Path

import numpy as np

from rsdeploy_runtime import Classifier

IMPORT_SECONDS = time.perf_counter() - START


def prepare(folder):
    import rsdeploy
    from tests.simulated import simulate, write_raster

    scene = simulate((128, 128))
    labels = write_raster(folder / "labels.tif", scene.some_labels())
    rsdeploy.train(
        **scene.write(folder), labels=labels, output=folder / "run", epochs=3, overwrite=True
    )
    rsdeploy.export(folder / "run", output=folder / "bundle", overwrite=True)
    expected = Classifier.load(folder / "bundle").predict(**scene.sensors).labels
    np.savez(folder / "scene.npz", **scene.sensors, expected=expected)


def check(folder):
    assert sys.version_info[:2] == (3, 10)
    assert np.__version__.startswith("1.")
    assert not any(map(importlib.util.find_spec, ("torch", "scipy", "onnx")))
    sensors = dict(np.load(folder / "scene.npz"))
    expected = sensors.pop("expected")
    start = time.perf_counter()
    labels = Classifier.load(folder / "bundle").predict(**sensors).labels
    seconds = time.perf_counter() - start
    print(f"Imports took {IMPORT_SECONDS:.2f} s; loading and the first tile {seconds:.2f} s.")
    assert seconds < 1
    stream = Classifier.load(folder / "bundle", backend="onnxruntime").stream()
    stream.push(**sensors)
    for found in (labels, stream.finish().labels):
        assert (found == expected).mean() >= 0.999
    for command in (
        "predict bundle --hsi hsi.tif --lidar lidar.tif -o map.tif --cog --report r.html "
        "--overwrite",
        "evaluate map.tif --labels labels.tif",
        "inspect --system",
    ):
        subprocess.run(
            [Path(sys.executable).with_name("rsdeploy"), *command.split()], cwd=folder, check=True
        )


if __name__ == "__main__":
    {"prepare": prepare, "check": check}[sys.argv[1]](Path(sys.argv[2]).resolve())
