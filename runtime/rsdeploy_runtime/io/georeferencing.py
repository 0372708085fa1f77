"""Where two grids lie to each other. No I/O."""

import atexit
import math
import re
from collections.abc import Iterator, Sequence
from functools import lru_cache
from typing import Any

import numpy as np
from rasterio import warp
from rasterio.control import GroundControlPoint
from rasterio.crs import CRS
from rasterio.features import rasterize
from rasterio.features import shapes as polygonize
from rasterio.transform import Affine, GCPTransformer

from rsdeploy_runtime.core import Array, Grid, InputError, Shape, Source, Window, warn

_PROBES = 100
_MOST_CONTROL_POINTS = 500  # Fitting a spline takes the cube of their number.
_LOCAL_SYSTEM = re.compile(r'(?:LOCAL_CS|ENGCRS)\["([^"]*)"')
# What GDAL, ENVI and GeoPackage call a system that has no name.
_NO_NAME = re.compile(r"|unnamed|unknown.*|undefined.*|arbitrary|nonearth|local(cs)?")


def _local_name(crs: Any) -> str | None:
    """Return a local system's name without what formats change in it; None for other systems."""
    if not isinstance(crs, CRS) or not crs or crs.is_projected or crs.is_geographic:
        return None
    match = _LOCAL_SYSTEM.match(crs.to_wkt())
    return match and re.sub(r"[\W_]", "", match[1].lower())


def is_local(crs: Any) -> bool:
    """Tell whether a coordinate system is tied to no place on Earth, as a site's grid is."""
    return _local_name(crs) is not None


def is_unnamed_local(crs: Any) -> bool:
    """Tell whether a coordinate system is only what a format writes for want of one."""
    name = _local_name(crs)
    return name is not None and bool(_NO_NAME.fullmatch(name))


def same_system(first: Any, second: Any) -> bool:
    """Tell whether coordinates mean the same in two systems, or one of them is missing.

    Each format stores a local system in another way, and only its name and unit survive.
    """
    if not is_local(first) or not is_local(second):
        return not first or not second or bool(first == second)
    is_same_unit = math.isclose(first.units_factor[1], second.units_factor[1], rel_tol=1e-4)
    is_same = is_same_unit and _local_name(first) == _local_name(second)
    return is_same or is_unnamed_local(first) or is_unnamed_local(second)


def require_related_systems(name: str, crs: Any, other_name: str, other_crs: Any) -> None:
    """Refuse two files if one is in a local system that the other does not share."""
    if same_system(crs, other_crs):
        return
    for local, system, other in ((name, crs, other_name), (other_name, other_crs, name)):
        if is_local(system):
            raise InputError(
                f"{local} is in a local coordinate system that {other} does not share, so they "
                "cannot be laid over each other. Give both the same system."
            )


def reprojected(points: Array, source: Any, target: Any) -> Array:
    """Move (2, count) of x and y to another system; NaN where they have no place in it."""
    if not points.size or same_system(source, target):
        return points
    try:
        moved = np.array(warp.transform(source, target, *points))
    except Exception:  # rasterio has no public class for the errors of PROJ.
        if points.shape[1] == 1:
            return np.full(points.shape, np.nan)
        return np.hstack(
            [reprojected(p, source, target) for p in np.array_split(points, 2, axis=1)]
        )
    return np.where(np.isfinite(moved), moved, np.nan)


def transformed(points: Array, transform: Any) -> Array:
    """Apply an affine transform to (2, count) of x and y."""
    (a, b, c, d, e, f), (x, y) = tuple(transform)[:6], points
    return np.array([a * x + b * y + c, d * x + e * y + f])


def pixels_to_ground(points: Array, grid: Grid) -> Array:
    """Turn (2, count) of columns and rows into x and y in the system of a placed grid."""
    if grid.transform:
        return transformed(points, grid.transform)
    return np.array(_spline(_control_points(grid)).xy(points[1], points[0], offset="ul"))


def ground_to_pixels(points: Array, grid: Grid) -> Array:
    """Turn (2, count) of x and y in the system of a placed grid into columns and rows."""
    if grid.transform:
        return transformed(points, ~grid.transform)
    pixels = np.full(points.shape, np.nan)
    if (known := np.isfinite(points).all(axis=0)).any():
        spline = _spline(_control_points(grid))
        pixels[::-1, known] = spline.rowcol(*points[:, known], op=np.positive)
    return pixels


def _control_points(grid: Grid) -> tuple[tuple[float, ...], ...]:
    return tuple((point.row, point.col, point.x, point.y) for point in grid.gcps or ())


@lru_cache(maxsize=16)
def _spline(points: tuple[tuple[float, ...], ...]) -> Any:
    """Fit a thin plate spline. It meets every point, where a polynomial would miss relief."""
    chosen = np.random.default_rng(0).permutation(np.unique(points, axis=0))[:_MOST_CONTROL_POINTS]
    if np.linalg.matrix_rank(chosen[:, :2] - chosen[0, :2]) < 2:
        raise InputError(
            "The ground control points of a raster lie on one line, so they do not place it. Add "
            "one beside that line."
        )
    return GCPTransformer([GroundControlPoint(*point) for point in chosen.tolist()], tps=True)


atexit.register(_spline.cache_clear)  # Any later, rasterio fails to release them.


def placed_grid(shape: Shape, crs: Any, transform: Sequence[float]) -> Grid:
    """Make a grid from the six numbers of its affine transform, in rasterio's order."""
    return Grid(shape, crs, Affine(*transform))


def pixels_on_grid(points: Array, source: Grid, target: Grid) -> Array:
    """Move (2, count) of columns and rows from one georeferenced grid to another."""
    ground = reprojected(pixels_to_ground(points, source), source.crs, target.crs)
    return ground_to_pixels(ground, target)


def spread(size: int, count: int) -> list[int]:
    """Return up to `count` even steps along an axis, from its first index to its last."""
    return sorted(set(np.linspace(0, size - 1, count).astype(int).tolist()))


def points_across(window: Window, counts: int | Shape, inset: float = 0) -> Array:
    """Return (2, points) of columns and rows, so many down and across, `inset` from the edges."""
    starts, ends = np.add(window[:2], inset), np.subtract(window[2:], inset)
    rows, columns = map(np.linspace, starts, ends, np.broadcast_to(counts, 2))
    return np.reshape(np.meshgrid(columns, rows), (2, -1))


def window_on_grid(window: Window, source: Grid, target: Grid) -> Window:
    """Return the box around a window on another grid, which it may overhang or miss."""
    points = pixels_on_grid(points_across(window, 9), source, target)
    points = points[:, np.isfinite(points).all(axis=0)]
    if not points.size:
        return Window(0, 0, 0, 0)
    left, top = np.floor(points.min(axis=1))
    right, bottom = np.ceil(points.max(axis=1))
    return Window(*map(int, (top, left, bottom, right)))


def pixel_ratio(grid: Grid, other: Grid) -> float:
    """Return how many pixels of `other` the longer side of a grid's middle pixel spans."""
    middle = np.array(grid.shape[::-1])[:, None] // 2
    steps = pixels_on_grid(middle + np.array([[0, 1, 0], [0, 0, 1]]), grid, other)
    return float(np.nan_to_num(np.hypot(*(steps[:, 1:] - steps[:, :1])).max(), nan=1))


def whole_pixel_shift(grid: Grid, other: Grid) -> Shape | None:
    """Return the row and column of `other` at which `grid` starts, if they share pixels."""
    shifts = _corner_shifts(grid, other)
    column, row = shifts[:, 0].round()
    is_whole = np.abs(shifts - [[column], [row]]).max() < 1e-6
    return (int(row), int(column)) if is_whole else None


def _corner_shifts(grid: Grid, other: Grid) -> Array:
    """Return (2, 9): the columns and rows that a grid's corners and middles move on another."""
    points = points_across(grid.window, 3)
    if grid.gcps and _control_points(grid) == _control_points(other):
        return np.zeros(points.shape)  # A spline there and back is not exact.
    return np.asarray(pixels_on_grid(points, grid, other) - points)


def covered_share(grid: Grid, cover: Grid) -> float:
    """Return the share of a grid's pixels that lie on another grid, from a sample of them."""
    counts = min(grid.shape[0], _PROBES), min(grid.shape[1], _PROBES)
    x, y = pixels_on_grid(points_across(grid.window, counts, 0.5), grid, cover)
    return float(((x >= 0) & (x < cover.shape[1]) & (y >= 0) & (y < cover.shape[0])).mean())


def overlapping(grids: Sequence[Grid]) -> list[list[int]]:
    """Return for each grid the others that it may overlap, by their bounding boxes."""
    crs = next((grid.crs for grid in grids if grid.crs), None)
    low, high = np.full((2, len(grids), 2), np.nan)
    for index, grid in enumerate(grids):
        if grid.is_placed:
            points = pixels_to_ground(points_across(grid.window, 5, 0.25), grid)
            points = reprojected(points, grid.crs, crs)
            low[index], high[index] = points.min(axis=1), points.max(axis=1)
    meets = (((low <= high[n]) & (high >= low[n])).all(axis=1) for n in range(len(grids)))
    return [[int(k) for k in np.flatnonzero(row) if k != n] for n, row in enumerate(meets)]


def pixel_area(grid: Grid) -> float | None:
    """Return the area of the middle pixel on the ground, in square metres."""
    if not grid.crs or not grid.is_placed or not (grid.crs.is_geographic or grid.crs.is_projected):
        return None
    corners = np.array(grid.shape[::-1])[:, None] / 2 + [[0, 1, 0], [0, 0, 1]]
    corners = pixels_to_ground(corners, grid)
    longitude, latitude = reprojected(corners, grid.crs, "EPSG:4326")[:, 0]
    area = math.nan
    if abs(latitude) <= 90:
        equal_area = f"+proj=laea +lon_0={longitude} +lat_0={latitude} +datum=WGS84"
        area = abs(np.linalg.det(np.diff(reprojected(corners, grid.crs, equal_area))))
    if grid.crs.is_projected and grid.transform:
        # Where the projection is nearly true, as UTM is, its own area is what a GIS shows too.
        nominal = abs(grid.transform.determinant) * grid.crs.linear_units_factor[1] ** 2
        area = area if abs(area / nominal - 1) > 0.005 else nominal
    return None if math.isnan(area) else float(area)


def grid_mismatch(
    grid: Grid, reference: Grid, reference_name: str, tolerance: float = 0.5
) -> str | None:
    """Say how a grid differs in size or, if both are placed, by over `tolerance` pixels."""
    if cause := grid.size_difference(reference, reference_name):
        return cause
    if not grid.is_placed or not reference.is_placed:
        return None
    shift = np.abs(_corner_shifts(grid, reference)).max()
    if shift <= tolerance:
        return None
    if not same_system(grid.crs, reference.crs):
        return f"has another coordinate system than {reference_name}"
    return f"lies {shift:.1f} pixels off {reference_name}"


def report_overlap(name: str, grid: Grid, first: Source) -> None:
    """Refuse a grid that misses the scene, and warn of one that covers only part."""
    share = covered_share(first.grid, grid)
    if not share and not covered_share(grid, first.grid):
        raise InputError(
            f"{name} does not overlap {first.name}. Check that they show the same place, and "
            "their coordinate systems."
        )
    if share < 1:
        warn(f"{name} covers only {min(share, 0.99):.0%} of {first.name}.")


def parse_crs(text: str) -> Any:
    """Return a coordinate system, from WKT or a code like `EPSG:4326`."""
    return CRS.from_user_input(text)


def burn_shapes(shapes: Sequence[tuple[Any, int]], window: Window, fill: int) -> Array:
    """Return the value of the last shape over each pixel's centre. Shapes are in pixels."""
    corner = Affine.translation(window.left, window.top)
    return np.asarray(rasterize(shapes, window.shape, fill=fill, transform=corner, dtype="int32"))


def trace_shapes(values: Array, mask: Array, window: Window) -> Iterator[tuple[list[Any], int]]:
    """Yield the rings, in columns and rows, and the value of each patch within the mask."""
    corner = Affine.translation(window.left, window.top)
    for shape, value in polygonize(np.ascontiguousarray(values), mask, transform=corner):
        yield shape["coordinates"], int(value)
