import functools
import os
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

import pytest
from hypothesis import settings

import rsdeploy
from bench.data import data_folder
from rsdeploy_runtime import _native
from tests.simulated import simulate, write_raster

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=60, database=None)
settings.load_profile("seeded")

# Between them: every precision, both presets, and each sensor alone and with others.
CASES = {
    "1w1a": ("1w1a", "edge", ("hsi", "lidar")),
    "32w32a-hsi": ("32w32a", "edge", ("hsi",)),
    "1w32a-three-sensors": ("1w32a", "edge", ("hsi", "lidar", "sar")),
    "32w1a-lidar": ("32w1a", "edge", ("lidar",)),
    "1w1a-paper-sar": ("1w1a", "paper", ("sar",)),
}


@dataclass
class Trained:
    precision: str
    sensors: tuple
    scene: dict
    labels: Path
    run: Path
    bundle: Path
    metrics: dict


@pytest.fixture(scope="session")
def train_case(tmp_path_factory):
    @functools.cache
    def train(name):
        precision, preset, sensors = CASES[name]
        folder, scene = tmp_path_factory.mktemp(name), simulate(sensors=sensors)
        paths, labels = (
            scene.write(folder),
            write_raster(folder / "labels.tif", scene.some_labels()),
        )
        run, bundle = folder / "run", folder / "bundle"
        metrics = rsdeploy.train(
            **paths, labels=labels, output=run, precision=precision, preset=preset, epochs=6
        )
        rsdeploy.export(run, output=bundle)
        return Trained(precision, sensors, paths, labels, run, bundle, metrics)

    return train


@pytest.fixture(params=CASES)
def any_model(request, train_case):
    return train_case(request.param)


@pytest.fixture
def default_model(train_case):
    return train_case("1w1a")


@pytest.fixture(params=_native.variants())
def variant(request):
    if not _native.variants()[request.param]:
        pytest.skip(f"this CPU has no {request.param}")
    return request.param


@pytest.fixture
def kernels(variant):
    return _native.Kernels(variant)


@pytest.fixture(scope="session")
def real_data():
    if not (data_folder() / "muufl").is_dir():
        reason = f"no real scenes in {data_folder()}; set RSDEPLOY_TEST_DATA"
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)(reason)
    return data_folder()


@pytest.fixture
def cli(tmp_path):
    """Run the command line in `tmp_path`. A dict among the arguments becomes options."""

    def run(*arguments, without=(), prelude=""):
        words = []
        for argument in arguments:
            pairs = argument.items() if isinstance(argument, dict) else None
            words += [w for k, v in pairs for w in (f"--{k}", v)] if pairs else [argument]
        hide = f"import sys; sys.modules.update(dict.fromkeys({list(without)}))"
        code = f"{hide}\n{prelude}\nfrom rsdeploy.cli import main; main()"
        command = [sys.executable, "-c", code, *map(str, words)]
        return subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=600)

    return run
