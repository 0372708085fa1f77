import gc
import json
import os
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from filelock import FileLock
from hypothesis import settings

import rsdeploy
from bench.data import data_folder, labels_of, pixels_of, scene_files
from rsdeploy_runtime import Classifier
from rsdeploy_runtime.core import Kernels, kernel_variants
from tests.simulated import read_band, simulate, write_raster

gc.set_threshold(100_000)  # At Python's 700, it walks PyTorch's objects again and again.
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=60, database=None)
settings.load_profile("seeded")

# Every model at every precision; and between them, both presets and each sensor alone. The
# first needs all its sensors, and the others do without those that training finds they can.
CASES = {
    "1w1a": ("iabc", "1w1a", "edge", ("hsi", "lidar")),
    "32w32a-hsi": ("iabc", "32w32a", "edge", ("hsi",)),
    "1w32a-three-sensors": ("iabc", "1w32a", "edge", ("hsi", "lidar", "sar")),
    "32w1a-lidar": ("iabc", "32w1a", "edge", ("lidar",)),
    "1w1a-paper-sar": ("iabc", "1w1a", "paper", ("sar",)),
    "mgen-1w1a": ("mgen", "1w1a", "edge", ("hsi", "lidar")),
    "mgen-32w32a": ("mgen", "32w32a", "edge", ("hsi",)),
    "mgen-1w32a": ("mgen", "1w32a", "edge", ("hsi",)),
    "mgen-32w1a": ("mgen", "32w1a", "edge", ("sar",)),
    "thsgr-1w1a": ("thsgr", "1w1a", "edge", ("hsi", "lidar")),
    "thsgr-32w32a": ("thsgr", "32w32a", "edge", ("hsi", "sar")),
    "thsgr-1w32a": ("thsgr", "1w32a", "edge", ("hsi",)),
    "thsgr-32w1a": ("thsgr", "32w1a", "edge", ("lidar",)),
}
EPOCHS = {"iabc": 6, "mgen": 20, "thsgr": 6}


@dataclass
class Trained:
    model: str
    precision: str
    sensors: tuple
    scene: dict
    labels: Path
    run: Path
    bundle: Path


@pytest.fixture(scope="session")
def made_once(tmp_path_factory):
    """Gives a folder with a run and its bundle. Parallel test processes share them."""
    root = tmp_path_factory.getbasetemp()
    root = root.parent if "PYTEST_XDIST_WORKER" in os.environ else root

    def make(name, options):
        folder = root / f"trained-{name}"
        with FileLock(f"{folder}.lock"):
            if not (folder / "bundle").exists():
                rsdeploy.train(**options(folder), output=folder / "run", overwrite=True)
                rsdeploy.export(folder / "run", output=folder / "bundle")
        return folder

    return make


@pytest.fixture(scope="session")
def train_case(made_once):
    def train(name):
        model, precision, preset, sensors = CASES[name]

        def options(folder):
            scene = simulate(sensors=sensors)
            paths = scene.write(folder)
            labels = write_raster(folder / "labels.tif", scene.some_labels())
            (folder / "config.json").write_text(json.dumps({"missing_sensors": name != "1w1a"}))
            return {
                **paths,
                "config": folder / "config.json",
                "labels": labels,
                "model": model,
                "precision": precision,
                "preset": preset,
                "epochs": EPOCHS[model],
            }

        folder = made_once(name, options)
        paths = {sensor: folder / f"{sensor}.tif" for sensor in sensors}
        return Trained(
            model, precision, sensors, paths, *(folder / n for n in ("labels.tif", "run", "bundle"))
        )

    return train


@pytest.fixture(scope="session")
def muufl(real_data, made_once):
    """The default model on MUUFL, with the scene and its map."""
    scene, labels = scene_files("muufl", real_data), labels_of("muufl/random10", "train")
    bundle = made_once("muufl", lambda folder: {**scene, "labels": labels}) / "bundle"
    arrays = {name: pixels_of(path).T.reshape(-1, 100, 100) for name, path in scene.items()}
    wavelengths = np.array(rsdeploy.inspect(scene["hsi"])["wavelengths"])
    labels = Classifier.load(bundle).predict(**arrays).labels
    return SimpleNamespace(
        bundle=bundle, scene=scene, arrays=arrays, wavelengths=wavelengths, map=labels
    )


@pytest.fixture(scope="session")
def cloudy(made_once):
    """A model of optics, radar and a useless sensor. A third of its optics lay under cloud."""

    def scene(shape, seed):
        made = simulate(shape, ("hsi", "lidar", "sar"), seed)
        made.sensors = {name: np.float32(bands) for name, bands in made.sensors.items()}
        made.sensors["lidar"] = np.float32(np.random.default_rng(seed).normal(5, 2, (1, *shape)))
        return made

    def options(folder):
        made = scene((96, 112), 0)
        folder.mkdir(exist_ok=True)
        made.sensors["hsi"][..., 75:] = np.nan
        labels = write_raster(folder / "labels.tif", made.some_labels(0.03))
        return {**made.write(folder), "labels": labels, "epochs": 40}

    folder = made_once("cloudy", options)
    return SimpleNamespace(run=folder / "run", bundle=folder / "bundle", scene=scene)


@pytest.fixture(params=CASES)
def any_model(request, train_case):
    return train_case(request.param)


@pytest.fixture
def default_model(train_case):
    return train_case("1w1a")


@pytest.fixture(params=kernel_variants())
def variant(request):
    if not kernel_variants()[request.param]:
        pytest.skip(f"this CPU has no {request.param}")
    return request.param


@pytest.fixture
def kernels(variant):
    return Kernels(variant)


@pytest.fixture(scope="session")
def real_data():
    if not (data_folder() / "muufl").is_dir():
        reason = f"no real scenes in {data_folder()}; set RSDEPLOY_TEST_DATA"
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)(reason)
    return data_folder()


@pytest.fixture
def cli(tmp_path):
    """Run the command line in `tmp_path`. A dict among the arguments becomes options."""

    def run(*arguments, without=(), prelude="", encoding=None):
        words = []
        for argument in arguments:
            pairs = argument.items() if isinstance(argument, dict) else None
            words += [w for k, v in pairs for w in (f"--{k}", v)] if pairs else [argument]
        hide = f"import sys; sys.modules.update(dict.fromkeys({list(without)}))"
        code = f"{hide}\n{prelude}\nfrom rsdeploy.cli import main; main()"
        command = [sys.executable, "-c", code, *map(str, words)]
        options = {"capture_output": True, "text": True, "encoding": encoding, "timeout": 600}
        return subprocess.run(command, cwd=tmp_path, **options)

    return run


@pytest.fixture(scope="session")
def survey(train_case, tmp_path_factory):
    """A scene that takes a second or so, and its uninterrupted map."""
    folder = tmp_path_factory.mktemp("survey")
    scene = simulate((310, 330), noise=3)
    bundle = train_case("1w1a").bundle
    scene.sensors = {name: np.tile(bands, (1, 7, 5)) for name, bands in scene.sensors.items()}
    paths = scene.write(folder, tiled=True)
    rsdeploy.predict(bundle, **paths, output=folder / "map.tif", confidence=folder / "sure.tif")
    maps = {name: read_band(folder / f"{name}.tif") for name in ("map", "sure")}
    return SimpleNamespace(bundle=bundle, paths=paths, **maps)
