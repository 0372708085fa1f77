"""Tells how many of a tile's pixels without data lie under a product's flagged clouds."""

import numpy as np

from rsdeploy_runtime.core import Array, Buffer, Scene, Tile, Window, read_shape

_ROWS_AT_ONCE = 256


def flagged(scene: Scene, window: Window) -> Array:
    """Mark the pixels of a window that any of the scene's cloud layers flags."""
    marks, buffer = np.zeros(window.shape, bool), Buffer()
    for piece in window.split(read_shape(scene.clouds[0], scene.grid.shape[1], _ROWS_AT_ONCE)):
        for layer in scene.clouds:
            flags = layer.read(piece, buffer).values()[0] > 0
            piece.within(marks, window)[...] |= flags.reshape(piece.shape)
    return marks


class CloudCounter:
    """Reads the cloud layers again for tiles with holes. Make it before the memory plan."""

    def __init__(self, scene: Scene, nodata: int) -> None:
        self._layers, self._buffer, self._nodata = scene.clouds, Buffer(), nodata
        if self._layers:
            self._piece = read_shape(self._layers[0], scene.grid.shape[1], _ROWS_AT_ONCE)
            area = min(self._piece[0] * self._piece[1], scene.grid.window.area)
            scene.reserve(max(area * layer.pixel_bytes for layer in self._layers))

    def counted(self, tile: Tile) -> Tile:
        """Return the tile with its count of cloudy pixels filled in."""
        without_data = tile.window.area - tile.pixel_counts.with_data
        if not self._layers or not without_data:
            return tile
        count = 0
        for piece in tile.window.split(self._piece):
            flags = [layer.read(piece, self._buffer).values()[0] > 0 for layer in self._layers]
            # Another sensor may have given a class under the cloud.
            is_hole = piece.within(tile.labels, tile.window).ravel() == self._nodata
            count += int(np.count_nonzero(np.any(flags, axis=0) & is_hole))
        counts = tile.pixel_counts._replace(cloud=min(count, without_data))
        return tile._replace(pixel_counts=counts)
