"""The ground that shapes or a mask mark, such as a study area or clouds."""

import threading
from abc import ABC, abstractmethod

import numpy as np

from rsdeploy.labels.reading.vector_files import VECTOR_SUFFIXES, read_layer
from rsdeploy.labels.shape_placing import Shapes, box_of, import_shapely, repaired
from rsdeploy_runtime.core import Array, Buffer, Grid, InputError, PathLike, Window, warn
from rsdeploy_runtime.io import DatasetPath, ShapeHints, burn_shapes, classes_on_grid, open_source


class Region(ABC):
    """Some of a grid's pixels. Any number of threads may read at once.

    Attributes:
        files: The files that hold it.
        decoded_bytes: As for a `Source`, like `held_bytes`.
    """

    files: tuple[str, ...]
    decoded_bytes = held_bytes = 0

    @abstractmethod
    def read(self, window: Window) -> Array:
        """True for the pixels of a window that belong to it; false outside the grid."""

    def close(self) -> None:  # noqa: B027 (shapes hold no file)
        """Release the files, until the next read."""


def open_region(path: PathLike, grid: Grid, scene_name: str) -> Region:
    """The pixels whose centres lie in a polygon, or where a raster is neither 0 nor nodata."""
    address = DatasetPath.parse(path)
    kind = _Polygons if address.suffix in VECTOR_SUFFIXES else _Mask
    return kind(address, grid, scene_name)


class _Mask(Region):
    def __init__(self, address: DatasetPath, grid: Grid, scene: str) -> None:
        source = open_source(str(address), ShapeHints("labels", 1, grid))
        source.close()
        if source.sensor.bands != 1:
            raise InputError(
                f"{address} has {source.sensor.bands} bands. Give one, with 0 outside the region."
            )
        self._source = source = classes_on_grid(source, grid, scene)
        self.files = source.files
        self.decoded_bytes, self.held_bytes = source.decoded_bytes, source.held_bytes

    def read(self, window: Window) -> Array:
        marked = np.zeros(window.shape, bool)
        if (inside := window & self._source.grid.window).area:
            values = self._source.read(inside, Buffer()).values().reshape(inside.shape)
            inside.within(marked, window)[...] = (values != 0) & ~np.isnan(values)
        return marked

    def close(self) -> None:
        self._source.close()


class _Polygons(Region):
    def __init__(self, address: DatasetPath, grid: Grid, scene: str) -> None:
        self._shapely, self._grid = import_shapely(), grid
        crs, geometries, _ = read_layer(address)
        shapes, is_usable = repaired(geometries)
        is_usable &= self._shapely.area(shapes) > 0
        if len(shapes) and not is_usable.any():
            raise InputError(f"No shape in {address} encloses any ground. Give polygons.")
        is_line = ~is_usable & (self._shapely.length(shapes) > 0)
        if is_line.any():  # It may be meant as an outline, or as a strip of some width.
            raise InputError(
                f"Shape {is_line.argmax() + 1} of {address} is a line, which encloses no ground. "
                "Turn it into a polygon, or delete it."
            )
        if lost := (~is_usable).sum():
            warn(
                f"{lost:,} of the {len(shapes):,} shapes of {address} are points or empty, and "
                "mark no ground."
            )
        layer = Shapes(address, crs, shapes[is_usable])
        layer.require_near(grid, scene)
        self.files = tuple(layer.files)
        parts, _ = layer.in_pixels(grid, scene)
        self._parts = parts[self._shapely.area(parts) > 0]
        self._shapely.prepare(self._parts)
        self._tree = self._shapely.STRtree(self._parts)
        self._lock = threading.Lock()  # Prepared shapes build their indexes as they are used.

    def read(self, window: Window) -> Array:
        marked = np.zeros(window.shape, bool)
        if (inside := window & self._grid.window).area:
            with self._lock:
                inside.within(marked, window)[...] = self._burn(inside)
        return marked

    def _burn(self, window: Window) -> Array | bool:
        """Only a window on an outline costs time in proportion to the outline's length."""
        box = box_of(window)
        near = self._parts[self._tree.query(box)]
        near = near[self._shapely.intersects(near, box)]
        if not len(near) or self._shapely.contains_properly(near, box).any():
            return bool(len(near))
        return burn_shapes([(shape, 1) for shape in near], window, 0).astype(bool)
