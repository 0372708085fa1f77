"""For `bench --verify`: each back end's map, and how far it is the `native` one's."""

from collections.abc import Iterator
from contextlib import closing
from pathlib import Path

import numpy as np

from rsdeploy_runtime.core import Array, Buffer, Sensor, Shape
from rsdeploy_runtime.io import open_source
from rsdeploy_runtime.model import Manifest, WholeGraph

LEAST_AGREEMENT = 0.999

_FIELD, _OVERHANG = 23, (41, 67)  # In pixels; multiples of no cell or superpixel.
_COMPARED_AT_ONCE = (512, 2048)


def simulate_scene(manifest: Manifest) -> dict[str, Array]:
    """Return fields of values like the training scene's, with a hole, larger than a GPU's tile."""
    rows, columns = np.add(WholeGraph(manifest).tile, _OVERHANG)
    random = np.random.default_rng(0)
    scene = {n: _fields(sensor, (rows, columns), random) for n, sensor in manifest.sensors.items()}
    for bands in scene.values():
        bands[:, rows // 3 : rows // 2, columns // 3 : columns // 2] = np.nan
    return scene


def _fields(sensor: Sensor, shape: Shape, random: np.random.Generator) -> Array:
    bands = np.zeros((sensor.bands, *shape), np.float32)
    down, across = (np.arange(side) // _FIELD for side in shape)
    levels = random.normal(size=(down[-1] + 1, across[-1] + 1))
    # Neighbouring bands of a spectrum are alike, so each keeps most of the last one's level.
    kept = 1 - 1 / len(sensor.used_bands)
    for index, band in enumerate(sensor.used_bands):
        levels = kept * levels + np.sqrt(1 - kept**2) * random.normal(size=levels.shape)
        values = levels[down[:, None], across] + 0.05 * random.standard_normal(shape, np.float32)
        if sensor.mean and sensor.deviation:
            values = sensor.mean[index] + sensor.deviation[index] * values
        bands[band] = values
    return bands


def agreement(first: Path, second: Path, nodata: int) -> float:
    """Return the share of the pixels with a class in either map that have the same in both."""
    same = counted = 0
    for labels, others in zip(_pieces(first), _pieces(second), strict=True):
        has_class = (labels != nodata) | (others != nodata)
        same += int(np.count_nonzero(has_class & (labels == others)))
        counted += int(np.count_nonzero(has_class))
    return same / max(counted, 1)


def _pieces(path: Path) -> Iterator[Array]:
    with closing(open_source(path)) as source:
        for window in source.grid.window.split(_COMPARED_AT_ONCE):
            yield source.read(window, Buffer()).data
