"""LAS and LAZ point clouds, as one band of height above ground in metres."""

import math
import struct
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from rasterio.transform import Affine

from rsdeploy_runtime.core import (
    HEIGHTS,
    OTHER,
    Array,
    Buffer,
    Grid,
    InputError,
    OutputError,
    Samples,
    Sensor,
    Source,
    Window,
    import_extra,
    one_line,
    spell_sensor,
    warn,
)
from rsdeploy_runtime.io.dataset_path import DatasetPath
from rsdeploy_runtime.io.formats.hints import ShapeHints
from rsdeploy_runtime.io.formats.las_gridding import (
    CLASSED,
    LOWEST,
    POINTS_AT_ONCE,
    SQUARE,
    TOP,
    GriddedPoints,
    filled,
)
from rsdeploy_runtime.io.formats.las_units import cloud_system
from rsdeploy_runtime.io.georeferencing import report_overlap, reprojected, transformed
from rsdeploy_runtime.io.read_errors import reading_file

_POINT_BYTES, _HALO = 300, 64
_GROUND, _NOISE = 2, (7, 18)  # Classes of the LAS specification.
_BARE_METRES = 32  # Without classes, the lowest point of such a square is taken to be ground.
# Ground from lowest points is wrong where points lie so far below it, in this share of a square.
_SUNKEN_METRES, _SUNKEN_SHARE = 2.0, 0.1
_DEGREE_METRES = 1e5


class PointCloud(Source):
    """A point cloud. On its first read it is gridded, in chunks, into a temporary folder.

    A pixel is its highest point less the ground, which is interpolated between ground points.
    It lies on the grid of the scene's first sensor, or else on one with pixels of a metre.
    """

    def __init__(self, path: DatasetPath, hints: ShapeHints) -> None:
        if hints.role not in (HEIGHTS, OTHER, "any"):
            raise InputError(f"{path} is a point cloud. Pass it as {spell_sensor('lidar')}.")
        self.name, self.files, first = str(path), (path.file,), hints.first
        self.sensor = Sensor(1, units=["m"])
        self.block = (SQUARE, SQUARE)
        self.pixel_bytes = 4
        self.held_bytes, self.decoded_bytes = POINTS_AT_ONCE * _POINT_BYTES, 3_000_000
        self._lock, self._has_ground = threading.Lock(), False
        self._gridded: GriddedPoints | None = None
        with self._reader() as reader:
            header, system = reader.header, cloud_system(reader.header, self.name)
        self._count = header.point_count
        if not self._count:
            raise InputError(f"{self.name} holds no points. Name another file.")
        self._crs, self._metres = system.crs, system.vertical or 1.0
        scene_unit = _unit_metres(first.grid.crs) if first else None
        # Without a system of its own it is in the scene's, though maybe in other units.
        self._stretch, unit = 1.0, system.horizontal or _unit_metres(self._crs) or 1.0
        if self._crs is None and first and scene_unit:
            if system.horizontal and first.grid.crs.is_projected:
                self._stretch = system.horizontal / scene_unit
            if system.vertical is None and scene_unit < 1:
                self._metres = scene_unit
                warn(
                    f"{self.name} states no units. Its x and y are in feet, as those of "
                    f"{first.name} are, so its heights are read as feet too."
                )
            unit = scene_unit
        side = 1 / unit
        left, bottom = np.floor(header.mins[:2] * self._stretch / side)
        right, top = header.maxs[:2] * self._stretch / side
        shape = math.floor(top - bottom) + 1, math.floor(right - left) + 1
        corner = Affine(side, 0, left * side, 0, -side, (bottom + shape[0]) * side)
        self.grid, pixel = Grid(shape, self._crs, corner), 1.0
        if first is not None:
            if not first.grid.transform:
                raise InputError(
                    f"{first.name} has no georeferencing, so the points of {self.name} cannot be "
                    "placed on it. Georeference it, or give a raster of heights."
                )
            report_overlap(self.name, self.grid, first)
            self.grid = first.grid
            pixel = math.sqrt(abs(first.grid.transform.determinant))
            pixel *= scene_unit or system.horizontal or 1
        spacing = math.sqrt(math.prod(shape) / self._count) / pixel
        self._gap = min(max(2.0, 2 * spacing), _HALO)
        self._bare = int(np.clip(_BARE_METRES / pixel, 1, _HALO))

    def read(self, window: Window, buffer: Buffer) -> Samples:
        with self._lock:
            self._gridded = self._gridded or self._grid_points()
        heights = buffer.shaped(window.shape)
        for square in window.lattice(self.block):  # Always the same ones, whatever the window.
            part, computed = square & window, self._heights(square)
            part.within(heights, window)[...] = part.within(computed, square.grown(_HALO))
        return Samples.plain(heights.reshape(1, -1))

    def _heights(self, square: Window) -> Array:
        window = square.grown(_HALO)
        planes = np.empty((3, *window.shape), np.float32)
        assert self._gridded is not None
        for other in window.lattice(self.block):
            stored = self._gridded.planes(other.top, other.left)
            (other & window).within(planes, window)[...] = (other & window).within(stored, other)
        ground = planes[CLASSED]
        if not self._has_ground:
            ground = _lowest_of_squares(planes[LOWEST], window, self._bare)
        elif np.isnan(ground).all():  # A roof or a canopy covers the whole window.
            ground[...] = self._gridded.ground_level(square.top, square.left)
        surface = filled(planes[TOP], self._gap)
        rows, columns = np.nonzero(~np.isnan(surface))
        if rows.size:  # Far from any point the ground takes long to find, and is of no use.
            part = tuple(slice(max(axis.min() - 1, 0), axis.max() + 2) for axis in (rows, columns))
            ground[part] = filled(ground[part], 2 * len(ground))
            surface[part] -= ground[part]
        if not self._has_ground:
            self._require_above_ground(square.within(planes[LOWEST] - ground, window))
        return np.asarray(np.maximum(surface, 0))

    def _require_above_ground(self, lowest_heights: Array) -> None:
        """Refuse ground from lowest points that spans a valley, or climbs onto a large roof."""
        if (lowest_heights < -_SUNKEN_METRES).sum() > _SUNKEN_SHARE * max(self._bare, 8) ** 2:
            raise InputError(
                f"{self.name} has no ground class, and its lowest points do not trace the ground "
                "at large buildings or steep slopes. Classify it, for example with PDAL's "
                "filters.smrf, or give a raster of heights."
            )

    def _grid_points(self) -> GriddedPoints:
        try:
            gridded = GriddedPoints(self.grid.shape)
            gridded.grid(gridded.points(*self._placed(points)) for points in self._chunks())
        except OSError as error:
            raise OutputError(
                f"Cannot grid {self.name} in the temporary folder: {one_line(error)}. Make room "
                "there, or set TMPDIR to another folder."
            ) from error
        if not self._has_ground:
            warn(f"{self.name} has no ground class, so its lowest points mark the ground.")
        return gridded

    def _chunks(self) -> Iterator[Any]:
        seen = 0
        with self._reader() as reader:
            for points in reader.chunk_iterator(POINTS_AT_ONCE):
                seen += len(points)
                yield points
        if seen < self._count:
            raise InputError(
                f"{self.name} ends after {seen:,} of its {self._count:,} points. Copy it again."
            )

    def _placed(self, points: Any) -> tuple[Array, Array, Array, Array]:
        """Return the rows, columns and heights of the points that count, and which are ground."""
        ground = np.array([points.x, points.y]) * self._stretch
        ground = reprojected(ground, self._crs, self.grid.crs)
        x, y = np.floor(transformed(ground, ~self.grid.transform))
        classes = np.asarray(points.classification)
        rows, columns = self.grid.shape
        kept = ~np.isin(classes, _NOISE) & ~np.asarray(points.withheld, bool)
        # Points just outside the grid still tell where the ground is.
        kept &= (x >= -_HALO) & (x < columns + _HALO) & (y >= -_HALO) & (y < rows + _HALO)
        z = (np.asarray(points.z)[kept] * self._metres).astype(np.float32)
        is_ground = classes[kept] == _GROUND
        self._has_ground |= bool(is_ground.any())
        return y[kept].astype(np.int32), x[kept].astype(np.int32), z, is_ground

    @contextmanager
    def _reader(self) -> Iterator[Any]:
        laspy = import_extra("laspy", "formats")
        import_extra("pyproj", "formats")
        failures = OSError, ValueError, RuntimeError, struct.error, laspy.LaspyException
        with reading_file(self.name, *failures), laspy.open(self.files[0]) as reader:
            yield reader


def _unit_metres(crs: Any) -> float | None:
    """Return the length of a unit of x and y; that of a degree only roughly."""
    if crs and crs.is_projected:
        return float(crs.linear_units_factor[1])
    return _DEGREE_METRES if crs and crs.is_geographic else None


def _lowest_of_squares(lowest: Array, window: Window, side: int) -> Array:
    """Keep only the lowest pixel of each square, with NaN elsewhere."""
    rows, columns = (np.arange(*ends) // side - ends[0] // side for ends in window.ranges)
    least = np.full((rows[-1] + 1, columns[-1] + 1), np.nan, np.float32)
    np.fmin.at(least, (rows[:, None], columns), lowest)
    at_rows, at_columns = np.nonzero(lowest == least[rows[:, None], columns])
    # One of several equally low pixels: all of a flat roof would hide that it is no ground.
    _, first = np.unique(rows[at_rows] * least.shape[1] + columns[at_columns], return_index=True)
    chosen, ground = (at_rows[first], at_columns[first]), np.full_like(lowest, np.nan)
    ground[chosen] = lowest[chosen]
    return ground
