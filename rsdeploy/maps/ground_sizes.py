"""How large a grid's pixels are on the ground, whatever the unit of its coordinates."""

import numpy as np

from rsdeploy_runtime.core import Array, Grid, Window
from rsdeploy_runtime.io import pixel_area, pixels_to_ground, points_across, reprojected

HECTARE = 10_000
_EQUATOR_RADIUS, _ECCENTRICITY_SQUARED = 6_378_137.0, 0.00669437999014  # WGS 84
_PROBES = (65, 33)
_NEARLY_TRUE = 0.01


class PixelAreas:
    """The area of each pixel in square metres, or 1 where that is not `is_known`.

    In degrees or Web Mercator it changes across a map, so it is interpolated between probes.

    Attributes:
        typical: The area of the middle pixel.
    """

    def __init__(self, grid: Grid) -> None:
        middle = pixel_area(grid)
        self.is_known, self.typical = middle is not None, middle or 1.0
        self._shape = grid.shape
        self._probed: Array | None = None
        if middle is None or pixel_steps(grid) is None:
            return
        steps = _steps(points_across(grid.window, _PROBES, 0.5), grid)
        probed = np.linalg.norm(np.cross(steps[0], steps[1], axis=0), axis=0)
        self._probed = np.nan_to_num(probed, nan=middle).reshape(_PROBES)
        if grid.crs.is_projected and grid.transform:
            # Where the projection is nearly true, as UTM is, its own area is what a GIS shows too.
            nominal = abs(grid.transform.determinant) * grid.crs.linear_units_factor[1] ** 2
            if np.abs(self._probed / nominal - 1).max() < _NEARLY_TRUE:
                self.typical, self._probed = nominal, None

    def of(self, window: Window) -> Array:
        """Return the areas of a window's pixels, as (rows, columns)."""
        if self._probed is None:
            return np.broadcast_to(self.typical, window.shape)
        down, across = map(_interpolation, window.ranges, self._shape, _PROBES)
        return np.asarray(down @ self._probed @ across.T)

    def hectares(self, square_metres: float) -> float | None:
        return float(square_metres) / HECTARE if self.is_known else None


def pixel_steps(grid: Grid) -> Array | None:
    """Return (2, 2) metres east and north of one column and of one row, at the grid's middle."""
    if pixel_area(grid) is None:
        return None
    middle = np.array(grid.shape[::-1])[:, None] / 2
    up = _on_ellipsoid(middle, grid)[:, 0] / [1, 1, 1 - _ECCENTRICITY_SQUARED]
    longitude = np.arctan2(up[1], up[0])
    east = np.array([-np.sin(longitude), np.cos(longitude), 0])
    north = np.cross(up / np.linalg.norm(up), east)
    steps = _steps(middle, grid)[..., 0] @ np.array([east, north]).T
    return steps if np.isfinite(steps).all() else None


def _steps(places: Array, grid: Grid) -> Array:
    """Return (2, 3, count) of pixels' two sides in space, which has no pole and no date line."""
    halves = np.eye(2)[..., None] / 2
    return np.array(
        [_on_ellipsoid(places + half, grid) - _on_ellipsoid(places - half, grid) for half in halves]
    )


def _on_ellipsoid(places: Array, grid: Grid) -> Array:
    """Return (3, count) of metres from the Earth's centre, for (2, count) of columns and rows."""
    east, north = np.radians(reprojected(pixels_to_ground(places, grid), grid.crs, "EPSG:4326"))
    radius = _EQUATOR_RADIUS / np.sqrt(1 - _ECCENTRICITY_SQUARED * np.sin(north) ** 2)
    ring, height = radius * np.cos(north), radius * (1 - _ECCENTRICITY_SQUARED) * np.sin(north)
    return np.array([ring * np.cos(east), ring * np.sin(east), height])


def _interpolation(span: tuple[int, int], size: int, probes: int) -> Array:
    """Return (pixels, probes) of linear weights, along one axis."""
    places = np.arange(*span) * (probes - 1) / max(size - 1, 1)
    return np.asarray(np.maximum(0, 1 - np.abs(places[:, None] - np.arange(probes))))
