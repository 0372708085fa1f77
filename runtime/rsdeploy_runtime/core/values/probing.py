"""A fixed sample of pixels from all over a source, at a cost that does not grow with it."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from rsdeploy_runtime.core.arrays import Array, Buffer
from rsdeploy_runtime.core.sources import Source, read_shape
from rsdeploy_runtime.core.windows import Window, random_cells

SAMPLE_PIXELS = 1024

_WHOLE_BYTES = 5_000_000
_DECODED_BYTES = 8_000_000
_FEWEST_PLACES, _MOST_PLACES, _TRIES_FOR_A_PLACE = 5, 40, 4
_FEW_PIXELS, _MOST_SEARCHED, _SEARCHED_ROWS, _LINES_OF_A_BLOCK = 128, 256, 128, 8
_STEPS = np.array([0.7548776662, 0.5698402910])  # Roberts' sequence: any start of it is even.


class PixelSample(NamedTuple):
    """Pixels with data in some band, as (bands, pixels), and the right-hand neighbour of each."""

    pixels: Array
    neighbours: Array

    @classmethod
    def of(cls, cubes: list[Array], most: int = SAMPLE_PIXELS) -> "PixelSample":
        """Take at most so many pixels of (bands, rows, columns), evenly."""
        with_data = [np.flatnonzero(~np.isnan(cube).all(axis=0)) for cube in cubes]
        step = max(sum(map(len, with_data)) / most, 1)
        pixels, neighbours = [], []
        for cube, places in zip(cubes, with_data, strict=True):
            # A fractional step, or the pixels of a wide window could all lie in one column.
            chosen = np.arange(0, len(places), step * (1.01 if step > 1 else 1)).astype(np.intp)
            rows, columns = np.divmod(places[chosen], cube.shape[2])
            pixels.append(cube[:, rows, columns])
            neighbours.append(cube[:, rows, (columns + 1) % cube.shape[2]])
        return cls(np.hstack(pixels), np.hstack(neighbours))

    def only(self, is_kept: Array) -> "PixelSample":
        return PixelSample(self.pixels[:, is_kept], self.neighbours[:, is_kept])


def is_small(source: Source) -> bool:
    """Tell whether reading all of it costs no more than probes would."""
    as_floats = 4 * source.sensor.bands
    return source.grid.window.area * max(source.pixel_bytes, as_floats) <= _WHOLE_BYTES


def affordable_places(source: Source) -> int:
    """Count the places that may be probed. In a compressed file, each costs a whole block."""
    if source.reads_any_window:
        return _MOST_PLACES
    block_bytes = (Window.at(0, 0, source.block) & source.grid.window).area * source.pixel_bytes
    return min(max(_DECODED_BYTES // block_bytes, _FEWEST_PLACES), _MOST_PLACES)


def probe_windows(source: Source) -> Iterator[Window]:
    """Yield windows all over the source. Only its size and its layout decide which."""
    scene, places = source.grid.window, affordable_places(source)
    if is_small(source):
        yield scene
        return
    shape = (1, 128) if places == _MOST_PLACES else (8, 256)
    for index in range(places * _TRIES_FOR_A_PLACE):
        row, column = ((0.5 + index * _STEPS) % 1 * scene.shape).astype(int).tolist()
        window = Window.at(row, max(column - shape[1] // 2, 0), shape) & scene
        if not source.reads_any_window:
            block = next(Window.at(row, column, (1, 1)).lattice(source.block, source.seams))
            # A large block is decoded from its top, and only as far as is needed.
            window = Window.at(block.top, max(window.left, block.left), shape) & block & scene
        yield window


def sample_pixels(source: Source) -> PixelSample:
    """Read the probes, and for each that has no data another."""
    cubes, wanted, buffer = [], affordable_places(source), Buffer()
    for window in probe_windows(source):
        cubes.append(source.read(window, buffer).values().reshape(-1, *window.shape))
        wanted -= not np.isnan(cubes[-1]).all()
        if not wanted:
            break
    sample = PixelSample.of(cubes)
    if is_small(source) or sample.pixels.shape[1] >= _FEW_PIXELS:
        return sample
    return PixelSample.of(cubes + _searched(source, buffer))


def _searched(source: Source, buffer: Buffer) -> list[Array]:
    """Read rows from whole blocks, for a scene with so little data that the probes miss it."""
    scene, cubes, pixels = source.grid.window, [], 0
    shape = read_shape(source, scene.right, _SEARCHED_ROWS)
    for block in random_cells(scene, shape, _MOST_SEARCHED):
        step = -(-block.shape[0] // _LINES_OF_A_BLOCK)
        lines = np.arange(block.area).reshape(block.shape)[::step]
        values = source.read(block, buffer).take(lines.ravel()).values()
        if with_data := np.count_nonzero(~np.isnan(values).all(axis=0)):
            cubes.append(values.reshape(-1, *lines.shape))
        if (pixels := pixels + int(with_data)) >= SAMPLE_PIXELS:
            break
    return cubes
