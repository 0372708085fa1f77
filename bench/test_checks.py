"""What `predict` spends on a scene before its first tile: opening it, and all its checks."""

import time
from statistics import median

import pytest

from bench.conftest import COG_TILES, SIDE
from rsdeploy.mapping import MapJob
from rsdeploy_runtime.core import sensor_inputs
from rsdeploy_runtime.model import Bundle


def opening_seconds(bundle, paths):
    job, opened, rounds = MapJob(sensor_inputs(**paths)), Bundle.open(bundle), []
    for _ in range(7):
        start = time.perf_counter()
        with job.open(opened):
            rounds.append(time.perf_counter() - start)
    return median(rounds)


@pytest.mark.parametrize("name", ["uncompressed", "compressed"])
def test_the_checks_cost_little_and_do_not_grow(race, figure, predict, bundle, scene, name):
    layout = {"tiled": True, "compress": "deflate", **COG_TILES} if name == "compressed" else {}
    paths = scene(**layout)
    (whole,), _ = race(predict(bundle(), paths), rounds=3)
    checks = opening_seconds(bundle(), paths)
    most = 3 if name == "uncompressed" else 11  # Each probe then decodes part of a tile.
    figure(f"Checks of a scene, {name}", 100 * checks / whole, "% of `predict`", at_most=most)
    quarter = opening_seconds(bundle(), scene((SIDE // 2, SIDE // 2), **layout))
    figure(f"Checks of a scene, {name}: 4 times the pixels", checks / quarter, "x", at_most=1.5)
