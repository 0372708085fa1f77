"""One map of many scenes, against a map of each. `RSDEPLOY_BENCH_SCALE` shrinks the scenes' sides."""

import json
import os

import numpy as np
import pytest
from rasterio.transform import Affine

from bench.scenes import write_placed

SCALE = float(os.environ.get("RSDEPLOY_BENCH_SCALE", 1))
ORIGIN = Affine(1, 0, 294_000, 0, -1, 3_360_000)


def scaled(*sizes):
    return tuple(round(size * SCALE) for size in sizes)


@pytest.fixture
def survey(scene, tmp_path):
    """Folders in which one simulated scene lies at each of these places, as VRTs of no size."""

    def make(name, shape, places, **layout):
        folders = {}
        for sensor, path in scene(shape, **layout).items():
            folder = folders[sensor] = tmp_path / name / sensor
            folder.mkdir(parents=True)
            for index, place in enumerate(places):
                write_placed(folder / f"{index:03}.tif", path, ORIGIN * place)
        return folders

    return make
