"""Peak resident memory of the whole command, as the scene grows."""

import re
import subprocess
import sys

import numpy as np
import pytest

from bench.conftest import COG_TILES, SIDE
from bench.scenes import muufl, write_mirrored
from rsdeploy_runtime.io import open_quietly


@pytest.fixture
def large_scene(scene):
    """A scene that is removed afterwards, as it takes up to 8 GB."""
    made = []

    def make(*arguments, **layout):
        made.append(scene(*arguments, **layout))
        return made[-1]

    yield make
    for paths in made:
        for path in paths.values():
            path.unlink()


def test_budgets(race, figure, predict, bundle, scene, tmp_path):
    budgets = (512, 112)
    commands = [
        predict(bundle(), scene(), "--max-memory", f"{b}MB", output=f"{b}.tif") for b in budgets
    ]
    seconds, peaks = race(*commands, rounds=3)
    figure("Speed at 112 MB", seconds[0] / seconds[1], "x", at_least=0.8)
    maps = []
    for budget, spent, peak in zip(budgets, seconds, peaks, strict=True):
        figure(f"Peak at {budget} MB (in {spent:.2f} s)", peak / 1e6, "MB", at_most=budget)
        with open_quietly(tmp_path / f"{budget}.tif") as dataset:
            maps.append(dataset.read(1))
    assert all(np.array_equal(maps[0], other) for other in maps[1:])


def with_least_budget(*arguments):
    """The command with the budget that its refusal names, and that budget in MB."""
    command = sys.executable, "-m", "rsdeploy", *arguments, "--max-memory"
    refused = subprocess.run([*command, "1MB"], capture_output=True, text=True)
    budget = int(re.search(r"--max-memory (\d+)MB", refused.stderr)[1])
    return (*command, f"{budget}MB"), budget


def test_the_least_budget_holds(race, figure, bundle, labels, tmp_path):
    """Shuffled pixels make pictures that do not compress, and small tiles leave them no slack."""
    rows, columns = np.random.default_rng(0).integers(0, 100, (2, 1080, 1080))
    options = ["--tile", "128", "-o", tmp_path / "map.tif", "--overwrite"]
    for sensor in ("hsi", "lidar"):
        shuffled = muufl(sensor)[:, rows, columns]
        path = write_mirrored(tmp_path / f"{sensor}.tif", [shuffled], (2160, 2160))
        options += [f"--{sensor}", path]
    for_predict = "predict", bundle(), "--report", tmp_path / "report.html"
    cases = {
        "predict with an HTML report": with_least_budget(*for_predict, *options),
        "propagate": with_least_budget("propagate", "--labels", labels("train"), *options),
    }
    _, peaks = race(*(command for command, _ in cases.values()), rounds=1)
    for (name, (_, budget)), peak in zip(cases.items(), peaks, strict=True):
        figure(f"Peak of {name}, at the least budget", peak / 1e6, "MB", at_most=budget)


@pytest.mark.parametrize("model", ["mgen", "thsgr"])
def test_the_other_models(race, figure, predict, bundle, scene, model):
    command = predict(bundle(model=model), scene((600, 15_000)), "--max-memory", "256MB")
    figure(
        f"{model}, 15,000 wide, at 256 MB", race(command, rounds=1)[1][0] / 1e6, "MB", at_most=256
    )


def test_ten_times_as_long(race, figure, predict, bundle, scene, large_scene):
    """A short scene gets smaller tiles by default, so the growth is measured at one tile size."""
    scenes = large_scene((10 * SIDE, 1536)), scene((SIDE, 1536))
    commands = [
        predict(bundle(), paths, *tile) for tile in ([], ["--tile", 768]) for paths in scenes
    ]
    seconds, peaks = race(*commands, rounds=3)
    figure("Ten times as long: memory", peaks[0] / peaks[1], "x", at_most=1.2, goal=1.1)
    figure("Ten times as long, with equal tiles: memory", peaks[2] / peaks[3], "x", at_most=1.1)
    figure("Ten times as long: time", seconds[0] / seconds[1], "x", at_most=10.5)


@pytest.mark.parametrize(
    ("name", "shape", "bands", "layout"),
    [
        ("40,000 wide", (1536, 10 * SIDE), 64, {}),
        ("400 bands, 10,000 wide, tiled", (768, 10_000), 400, {}),
        ("400 bands, 10,000 wide, striped", (768, 10_000), 400, {"tiled": False}),
        ("400 bands, DEFLATE tiles of 512", (1024, SIDE), 400, COG_TILES | {"compress": "deflate"}),
    ],
)
def test_wide(race, figure, predict, bundle, large_scene, name, shape, bands, layout):
    command = predict(bundle(bands=bands), large_scene(shape, bands, **layout))
    budgets = (512, 256)
    seconds, peaks = race(*((*command, "--max-memory", f"{b}MB") for b in budgets), rounds=1)
    for budget, spent, peak in zip(budgets, seconds, peaks, strict=True):
        rate = shape[0] * shape[1] / spent / 1e6
        figure(f"{name}, at {budget} MB ({rate:.2g} Mpixel/s)", peak / 1e6, "MB", at_most=budget)
