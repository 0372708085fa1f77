"""One small picture of many scenes, on the grid of their merged map."""

import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager

import numpy as np

from rsdeploy.maps.pictures import Sampler, ScenePreview, stretch
from rsdeploy_runtime.core import Array, Grid, Scene, Sensor, Window
from rsdeploy_runtime.io import pixel_ratio, pixels_on_grid, window_on_grid

_ROWS_AT_ONCE = 64


class MosaicPreview:
    """Shows the darkest scene at each pixel, which is seldom one under haze or cloud."""

    def __init__(self, grid: Grid, side: int) -> None:
        self._grid, self._side, self._sampler = grid, side, Sampler(grid, side)
        self._values = np.full((3, *self._sampler.shape), np.nan, np.float32)

    @contextmanager
    def watching(
        self, scene: Scene, sensors: Mapping[str, Sensor], area: Window
    ) -> Iterator[Scene]:
        """Yield the scene to read. Afterwards the picture gets this area, whether read or not."""
        name, first = next(iter(scene.sources.items()))
        length = max(scene.grid.shape) * pixel_ratio(scene.grid, self._grid)
        side = min(math.ceil(length / self._sampler.step) + 1, self._side)
        watched = ScenePreview(first, sensors[name], side)
        yield scene.with_sources({name: watched})
        self._paint(watched.values(area), scene.grid, Sampler(scene.grid, side).step)

    def add(self, scene: Scene, sensors: Mapping[str, Sensor]) -> None:
        """Add a whole scene that nothing else reads."""
        with self.watching(scene, sensors, scene.grid.window):
            pass

    def picture(self) -> Array:
        return stretch(self._values)

    def _paint(self, values: Array, grid: Grid, step: int) -> None:
        """Add a scene's picture, which has every so many of its pixels."""
        box = window_on_grid(grid.window, grid, self._grid) & self._grid.window
        for part in box.split((_ROWS_AT_ONCE * self._sampler.step, self._grid.shape[1])):
            in_picture = self._sampler.places(part)[0]
            places = np.mgrid[in_picture].reshape(2, -1)
            found = pixels_on_grid(places[::-1] * self._sampler.step + 0.5, self._grid, grid)[::-1]
            is_inside = ((found >= 0) & (found < np.array(grid.shape)[:, None])).all(axis=0)
            rows, columns = places[:, is_inside]
            down, across = (found[:, is_inside] // step).astype(int)
            new, old = values[:, down, across], self._values[:, rows, columns]
            is_better = np.isnan(old).any(axis=0) | (new[-1] < old[-1])
            self._values[:, rows, columns] = np.where(is_better, new, old)
