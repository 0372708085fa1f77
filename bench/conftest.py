"""Bundles and scenes for the benchmarks, and the table of figures that closes a run."""

import compileall
import functools
import os
import shutil
import sys
from pathlib import Path
from statistics import median

import pytest

import rsdeploy
import rsdeploy_runtime
from bench.runs import run_timed
from bench.scenes import muufl, with_bands, write_mirrored

SIDE = 4000
COG_TILES = {"blockxsize": 512, "blockysize": 512}
_FIGURES = []


@pytest.fixture(scope="session", autouse=True)
def _bytecode():
    """As installing does. An editable install might compile its source at every start."""
    for package in (rsdeploy, rsdeploy_runtime):
        compileall.compile_dir(Path(package.__file__).parent, quiet=1)


@pytest.fixture(scope="session")
def work(tmp_path_factory):
    """A folder for about 30 GB. `RSDEPLOY_BENCH_FOLDER` keeps bundles and scenes between runs."""
    if "RSDEPLOY_BENCH_FOLDER" not in os.environ:
        folder = tmp_path_factory.mktemp("bench")
        yield folder
        shutil.rmtree(folder)
        return
    folder = Path(os.environ["RSDEPLOY_BENCH_FOLDER"])
    folder.mkdir(parents=True, exist_ok=True)
    yield folder


@pytest.fixture(scope="session")
def scene(work):
    def make(shape=(SIDE, SIDE), bands=64, **layout):
        name = "-".join(map(str, (*shape, bands, *layout.items())))
        name = "".join(letter for letter in name if letter.isalnum() or letter == "-")
        sensors = {"hsi": with_bands(muufl("hsi"), bands), "lidar": muufl("lidar")}
        paths = {
            sensor: write_mirrored(work / f"{sensor}-{name}.tif", [cube], shape, **layout)
            for sensor, cube in sensors.items()
        }
        os.sync()  # Or the writing would go on during the timing.
        return paths

    return make


@pytest.fixture(scope="session")
def labels(work):
    return lambda part: write_mirrored(
        work / f"{part}.tif", [muufl(f"random10_{part}")], (100, 100)
    )


@pytest.fixture(scope="session")
def bundle(work, scene, labels):
    @functools.cache
    def make(precision="1w1a", bands=64, model="iabc"):
        run, folder = (work / f"{kind}-{model}-{precision}-{bands}" for kind in ("run", "bundle"))
        if not run.exists():
            small = scene((100, 100), bands)
            # Speed does not depend on the weights. Only the default model is also scored here.
            epochs = None if (model, precision, bands) == ("iabc", "1w1a", 64) else 10
            options = {"model": model, "precision": precision, "epochs": epochs}
            rsdeploy.train(**small, labels=labels("train"), output=run, **options)
        rsdeploy.export(run, output=folder, overwrite=True)
        return folder

    return make


def peer(name, *arguments):
    return sys.executable, Path(__file__).with_name("peers.py"), name, *arguments


@pytest.fixture
def predict(tmp_path):
    """The whole command, as a user would type it."""

    def command(bundle, scene, *options, output="map.tif"):
        sensors = [word for sensor, path in scene.items() for word in (f"--{sensor}", path)]
        outputs = ("-o", tmp_path / output, "--report", tmp_path / "report.json", "--overwrite")
        program = Path(sys.executable).with_name("rsdeploy")
        return program, "predict", bundle, *sensors, *outputs, *options

    return command


@pytest.fixture
def race(benchmark):
    """Run commands in turn, several times, so that a slow spell of the machine hits them alike.

    Returns each one's median seconds and highest peak memory. The first is the one benchmarked.
    """

    def run(*commands, rounds=5):
        results = [[] for _ in commands]

        for command in commands if rounds > 1 else ():
            run_timed(*command)  # Brings its files into the page cache.

        def others():
            for command, kept in zip(commands[1:], results[1:], strict=True):
                kept.append(run_timed(*command))

        benchmark.pedantic(
            lambda: results[0].append(run_timed(*commands[0])), setup=others, rounds=rounds
        )
        seconds = [median(run["seconds"] for run in runs) for runs in results]
        return seconds, [max(run["peak_memory_bytes"] for run in runs) for runs in results]

    return run


@pytest.fixture
def figure():
    """Record a figure, with its distance to any goal.

    A bound marks a regression: it lies a tenth to a third beyond what the code reaches, as ratios
    differ by about that much between CPUs. One that is missed fails the benchmark, once all are
    recorded. A goal is what we still aim for.
    """
    missed = []

    def record(name, value, unit="", at_least=None, at_most=None, goal=None):
        bound = f"at least {at_least:g}" if at_least else f"at most {at_most:g}" if at_most else ""
        if (at_least and value < at_least) or (at_most and value > at_most):
            missed.append(name)
            bound += ": MISSED"
        distance = f"{goal:g} ({value / goal - 1:+.0%})" if goal else ""
        _FIGURES.append(f"| {name} | {value:.3g} {unit} | {bound} | {distance} |")

    yield record
    assert not missed


def pytest_terminal_summary(terminalreporter):
    for line in ("| Figure | Measured | Bound | Goal |", "|---|---|---|---|", *_FIGURES):
        terminalreporter.write_line(line)
