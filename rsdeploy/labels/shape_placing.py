"""Repairs shapes, and brings them into a scene's pixels."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from rsdeploy.labels.optional_libraries import shapely
from rsdeploy.labels.reading.vector_files import JSON_SUFFIXES
from rsdeploy_runtime.core import Array, Grid, InMemory, InputError, Window, warn
from rsdeploy_runtime.io import (
    DatasetPath,
    ground_to_pixels,
    is_local,
    is_unnamed_local,
    parse_crs,
    pixels_to_ground,
    points_across,
    reprojected,
    require_related_systems,
    same_system,
)

_REPAIR = {"method": "structure", "keep_collapsed": False}
_NOWHERE = 1e30
_PROBES = 21
_MARGIN = 0.1  # A scene's edges may bulge between the probes by this share of its extent.
# A straight edge bends on its way into another system, so long ones are cut into pieces.
_STRAIGHT_PIXELS, _LEAST_PIECES = 64, 32
_WGS84 = "EPSG:4326"
_LEAST_PIXELS_APART = 3
_WIDEST_PIXEL_IN_DEGREES = 0.1
_FARTHEST_METRES, _EARTH_RADIUS = 100_000, 6_371_000


def box_of(window: Window) -> Any:
    """Return a window as a polygon."""
    return shapely.box(window.left, window.top, window.right, window.bottom)


def repaired(geometries: Array) -> tuple[Array, Array]:
    """Return valid shapes from WKB, and which of them are usable.

    Open rings are closed, a bow tie keeps both halves, and a polygon without area is unusable.
    """
    with np.errstate(all="ignore"):
        shapes = shapely.from_wkb(geometries, on_invalid="fix")
        broken = ~shapely.is_valid(shapes)
        shapes[broken] = shapely.make_valid(shapes[broken], **_REPAIR)
    return shapes, ~(shapely.is_missing(shapes) | shapely.is_empty(shapes))


class Shapes:
    """The valid shapes of one layer, and the `files` that hold them."""

    def __init__(self, address: DatasetPath, crs: str | None, shapes: Array) -> None:
        self._address, self._shapes = address, shapes
        self.files = [address.file]
        if address.suffix == ".shp":
            self.files += [str(Path(address.file).with_suffix(s)) for s in (".dbf", ".shx", ".prj")]
        self._tree = shapely.STRtree(shapes)
        self._bounds = shapely.total_bounds(shapes) if len(shapes) else np.zeros(4)
        self._fits_degrees = np.abs(self._bounds).max() <= 360
        system = parse_crs(crs) if crs else None
        # GeoJSON that names no system should be in degrees, but is often written in metres.
        self._is_mislabelled = bool(system and system.is_geographic and not self._fits_degrees)
        self._crs = None if self._is_mislabelled or is_unnamed_local(system) else system
        self._may_lack_system = not self._crs or (
            address.suffix in JSON_SUFFIXES and self._crs.is_geographic
        )

    def in_pixels(self, grid: Grid, scene: str) -> tuple[Array, Array]:
        """Return the single parts of the shapes near a scene, in order, and each part's shape."""
        if not len(self._shapes):
            return self._shapes, np.empty(0, int)
        if not grid.is_placed:
            self._check_pixel_coordinates(scene)
            # QGIS draws a raster without georeferencing below the x axis.
            signs = [1, -1 if self._bounds[3] <= 0 else 1]
            parts = shapely.transform(self._shapes, lambda xy: xy * signs)
            owners = np.arange(len(parts))
        else:
            parts, owners = self._projected(grid, scene)
        parts = shapely.make_valid(parts, **_REPAIR)
        while (shapely.get_type_id(parts) >= shapely.GeometryType.MULTIPOINT).any():
            parts, wholes = shapely.get_parts(parts, return_index=True)
            owners = owners[wholes]
        kept = ~shapely.is_empty(parts)
        return parts[kept], owners[kept]

    def why_outside(self, asked: Array, grids: Sequence[Grid]) -> str:
        """Return a sentence on why the asked shapes may miss these grids, or nothing."""
        swapped = np.zeros(len(asked), bool)
        for grid in (grid for grid in grids if grid.is_placed):
            crs = self._system(grid)
            if not self._crs and self._fits_degrees and crs and crs.is_projected:
                crs = parse_crs(_WGS84)
            extent = self._extent(grid, crs)
            if extent is not None:
                swapped[self._tree.query(shapely.box(*extent[:, ::-1].ravel()))] = True
        if count := (swapped & asked).sum():
            return (
                f"{count:,} would lie on it with their coordinates swapped: x is the longitude "
                "or easting, and y the latitude or northing."
            )
        if not self._crs and any(grid.crs for grid in grids):
            return "It names no coordinate system. If that is not the scene's, give it one."
        return ""

    def require_near(self, grid: Grid, scene: str) -> None:
        """Refuse shapes that name no system and lie so far off that they are not in the scene's."""
        if self._crs or not len(self._shapes) or not grid.is_placed or not grid.crs:
            return
        metres = grid.crs.units_factor[1] * (_EARTH_RADIUS if grid.crs.is_geographic else 1)
        if not self._reaches(grid, self._system(grid), _FARTHEST_METRES / metres):
            raise InputError(
                f"{self._address} does not name its coordinate system, and lies far from {scene} "
                "in that of the scene. Give it its system."
            )

    def _system(self, grid: Grid) -> Any:
        """Return the shapes' system. If they name none: the scene's, or WGS 84 if only it fits."""
        if self._may_lack_system and (not grid.crs or is_local(grid.crs)):
            pixel = abs(grid.transform.determinant) ** 0.5 if grid.transform else 0
            return self._crs if self._crs and self._are_huddled(pixel) else grid.crs
        if not self._crs and self._fits_degrees and grid.crs.is_projected:
            degrees = parse_crs(_WGS84)
            if not self._reaches(grid, grid.crs) and self._reaches(grid, degrees, 1):
                return degrees
        return self._crs or grid.crs

    def _are_huddled(self, pixel: float) -> bool:
        """Tell whether all shapes lie within a few pixels of this size, as degrees would."""
        size = (self._bounds[2:] - self._bounds[:2]).max()
        is_round = not (self._bounds % 0.5).any()
        return bool(self._fits_degrees and size < _LEAST_PIXELS_APART * pixel and not is_round)

    def _reaches(self, grid: Grid, crs: Any, distance: float = 0) -> bool:
        """Tell whether any shape, if in this system, comes within some of its units of a grid."""
        if (extent := self._extent(grid, crs)) is None:
            return False
        around = shapely.box(*(extent[0] - distance), *(extent[1] + distance))
        return bool(len(self._tree.query(around)))

    def _extent(self, grid: Grid, crs: Any) -> Array | None:
        """Return the least and the most x and y of a grid in a system, if all of it has some."""
        ground = pixels_to_ground(points_across(grid.window, _PROBES), grid)
        ground = reprojected(ground, grid.crs, crs)
        extent = np.array([ground.min(axis=1), ground.max(axis=1)])
        return extent if np.isfinite(extent).all() else None

    def _projected(self, grid: Grid, scene: str) -> tuple[Array, Array]:
        crs = self._system(grid)
        self._check_system(crs, grid, scene)
        shapes, near = self._shapes, np.arange(len(self._shapes))
        if (extent := self._extent(grid, crs)) is not None:
            size = extent[1] - extent[0]
            around = shapely.box(*(extent[0] - _MARGIN * size), *(extent[1] + _MARGIN * size))
            near = np.sort(self._tree.query(around))
            shapes = shapes[near]
            if not grid.transform or not same_system(crs, grid.crs):
                # The far corners of a whole country may have no place in the scene's system.
                large = ~shapely.covers(around, shapely.envelope(shapes))
                shapes[large] = shapely.intersection(shapes[large], around)
                pieces = max(max(grid.shape) / _STRAIGHT_PIXELS, _LEAST_PIECES)
                shapes = shapely.segmentize(shapes, size.max() / pieces)

        def to_pixels(points: Array) -> Array:
            pixels = ground_to_pixels(reprojected(points.T, crs, grid.crs), grid)
            return np.nan_to_num(pixels.T, nan=_NOWHERE)

        return shapely.transform(shapes, to_pixels), near

    def _check_system(self, crs: Any, grid: Grid, scene: str) -> None:
        """Refuse a system that cannot reach the scene's, and tell of one that was not named."""
        name = str(self._address)
        require_related_systems(name, crs, scene, grid.crs)
        is_coarse = grid.transform and abs(grid.transform.determinant) > _WIDEST_PIXEL_IN_DEGREES**2
        if not grid.crs and is_coarse and crs and crs.is_geographic:
            raise InputError(
                f"{scene} has no coordinate system, so the degrees of {name} cannot be placed on "
                "it. Give the scene its system."
            )
        if not self._crs and not same_system(crs, grid.crs):
            warn(f"{name} names no coordinate system, and fits the scene as degrees in WGS 84.")
        elif self._is_mislabelled and grid.crs and self._reaches(grid, crs):
            warn(f"{name} cannot be in degrees, and fits the scene in the scene's system.")

    def _check_pixel_coordinates(self, scene: str) -> None:
        """Refuse shapes that cannot be in the pixels of a scene without georeferencing."""
        if self._are_huddled(1) or not self._may_lack_system:
            fix = "Georeference it"
            if isinstance(scene, InMemory):
                fix = "Pass a DataArray with coordinates, as `rioxarray.open_rasterio` gives"
            raise InputError(
                f"{scene} has no georeferencing, so the shapes of {self._address} cannot be placed "
                f"on it. {fix}, or give shapes in pixels, with no coordinate system."
            )
        warn(f"{self._address} is taken to be in pixels, as its scene has no georeferencing.")
