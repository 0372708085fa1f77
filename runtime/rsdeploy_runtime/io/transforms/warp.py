"""A source on another grid, warped window by window."""

import math
from collections.abc import Sequence

import numpy as np
from rasterio.crs import CRS
from rasterio.enums import Resampling
from rasterio.transform import Affine
from rasterio.warp import reproject

from rsdeploy_runtime.core import (
    NO_SEAMS,
    Array,
    Buffer,
    Grid,
    InputError,
    Samples,
    Shape,
    Source,
    SourceWrapper,
    Window,
    spans,
)
from rsdeploy_runtime.io.georeferencing import (
    grid_mismatch,
    pixel_ratio,
    pixels_on_grid,
    points_across,
    report_overlap,
    require_related_systems,
    same_system,
    transformed,
    whole_pixel_shift,
    window_on_grid,
)

_SOURCE_SIDE, _SIDES = 1024, (4, 256)
_MOST_MISFIT = 0.1  # An affine fit may miss by so many of the coarser grid's pixels.
_ANY_EPSG = 3857  # GDAL wants one. The same on both sides changes nothing.


def on_grid(source: Source, first: Source) -> Source:
    """Put a further sensor on the first one's grid. Warn of partial overlap; refuse none."""
    if not _needs_moving(source, first.grid, first.name, tolerance=0.01):
        return source
    report_overlap(source.name, source.grid, first)
    return _moved(source, first.grid, is_classes=False)


def classes_on_grid(source: Source, grid: Grid, scene: str) -> Source:
    """Put labels or a mask on a scene's grid. Each pixel takes the value at its centre."""
    if not _needs_moving(source, grid, scene, tolerance=0.49):
        return source
    return _moved(source, grid, is_classes=True)


def _needs_moving(source: Source, grid: Grid, scene: str, tolerance: float) -> bool:
    """Tell whether a source lies on another grid. Refuse it if nothing relates the two."""
    if not (cause := grid_mismatch(source.grid, grid, scene, tolerance)):
        return False
    if not source.grid.is_placed or not grid.is_placed:
        raise InputError(
            f"{source.name} {cause}, and one of them has no georeferencing. Give both some, or "
            "resample them onto one grid."
        )
    require_related_systems(source.name, source.grid.crs, scene, grid.crs)
    return True


def _moved(source: Source, grid: Grid, is_classes: bool) -> Source:
    if shift := whole_pixel_shift(grid, source.grid):
        return _Shifted(source, grid, shift)
    return WarpedSource(source, grid, is_classes)


class _Shifted(SourceWrapper):
    """The same pixels over another extent, which need no warping."""

    def __init__(self, source: Source, grid: Grid, shift: Shape) -> None:
        super().__init__(source)
        self.grid = grid
        self._extent = Window.at(-shift[0], -shift[1], source.grid.shape)
        self.pixel_bytes = source.pixel_bytes + 9 * source.sensor.bands
        rows, columns = map(_shifted_seams, source.seams, source.block, shift)
        self.seams = rows, columns

    def read(self, window: Window, buffer: Buffer) -> Samples:
        cube = np.full((self.sensor.bands, *window.shape), np.nan, np.float32)
        if (part := window & self._extent).area:
            values = self.source.read(part.relative_to(self._extent), buffer).values("K")
            part.within(cube, window)[...] = values.reshape(-1, *part.shape)
        return Samples.plain(cube.reshape(len(cube), -1))


def _shifted_seams(seams: Sequence[int], side: int, by: int) -> list[int]:
    """Return where a source's blocks start along an axis, once its pixel `by` is the first."""
    first = 0 if by < 0 else next(spans(by, by + 1, side, seams))[1]
    return [seam - by for seam in (first, *(seam for seam in seams if seam > first))]


class WarpedSource(SourceWrapper):
    """A warped source: averaged if finer, interpolated if coarser, and nearest for classes.

    GDAL's result depends on the window, so it always warps the same squares.
    """

    def __init__(self, source: Source, grid: Grid, is_classes: bool = False) -> None:
        super().__init__(source)
        ratio = pixel_ratio(grid, source.grid)
        self._method = Resampling.average if ratio > 1.25 else Resampling.bilinear
        if is_classes:
            self._method = Resampling.nearest
        side = int(np.clip(2 ** math.floor(math.log2(_SOURCE_SIDE / ratio)), *_SIDES))
        self._most_misfit = _MOST_MISFIT * max(ratio, 1)
        self.grid = grid
        self.block, self.seams = (side, side), NO_SEAMS
        self._reach = math.ceil(ratio) + 1
        self.pixel_bytes = 4 * source.sensor.bands
        behind = 2 * (side * ratio + 2 * self._reach) ** 2  # Twice, should the grids be turned.
        self.decoded_bytes += int(behind * (source.pixel_bytes + self.pixel_bytes) / 2)

    def read(self, window: Window, buffer: Buffer) -> Samples:
        cube = buffer.shaped((self.sensor.bands, *window.shape))
        cube[...] = np.nan
        for square in window.lattice(self.block):
            part, behind = square & window, self._behind(square)
            if behind.area:
                samples = self.source.read(behind, Buffer())
                warped = self._warp(samples.values().reshape(-1, *behind.shape), behind, square)
                part.within(cube, window)[...] = part.within(warped, square)
        return Samples.plain(cube.reshape(len(cube), -1))

    def _behind(self, square: Window) -> Window:
        box = window_on_grid(square & self.grid.window, self.grid, self.source.grid)
        return box.grown(self._reach) & self.source.grid.window if box.area else box

    def _warp(self, values: Array, behind: Window, square: Window) -> Array:
        warped = np.full((len(values), *square.shape), np.nan, np.float32)
        ours, theirs = self.grid, self.source.grid
        if not ours.transform or not theirs.transform:
            # GDAL cannot warp to control points. Over few enough pixels, an affine fit will do.
            fit, misfit = _affine_fit(square, ours, theirs)
            if misfit > self._most_misfit and (half := square.shape[0] // 2):
                for part in (square & ours.window).lattice((half, half)):
                    part.within(warped, square)[...] = self._warp(values, behind, part)
                return warped
            # Both are doubled, as rasterio takes the identity for no georeferencing.
            ours = Grid(ours.shape, transform=Affine(*2 * fit.ravel()))
            theirs = Grid(theirs.shape, transform=Affine.scale(2))
        is_shared = same_system(ours.crs, theirs.crs)
        for plane, out in zip(values, warped, strict=True):  # Each band has its own holes.
            reproject(
                plane,
                out,
                src_transform=_starting_at(theirs.transform, behind),
                dst_transform=_starting_at(ours.transform, square),
                src_crs=CRS.from_epsg(_ANY_EPSG) if is_shared else theirs.crs,
                dst_crs=CRS.from_epsg(_ANY_EPSG) if is_shared else ours.crs,
                src_nodata=np.nan,
                dst_nodata=np.nan,
                resampling=self._method,
            )
        return warped


def _affine_fit(window: Window, grid: Grid, other: Grid) -> tuple[Array, float]:
    """Return the (2, 3) matrix from a window's pixels to another grid's, and its largest error."""
    ours = points_across(window, 5)
    theirs = pixels_on_grid(ours, grid, other)
    known = np.isfinite(theirs).all(axis=0)
    terms, theirs = np.vstack([ours, np.ones(ours.shape[1])])[:, known], theirs[:, known]
    if np.linalg.matrix_rank(terms) < 3:  # The window has no place on the other grid.
        return np.array([[1, 0, -1e9], [0, 1, -1e9]]), 0
    fit = np.linalg.lstsq(terms.T, theirs.T, rcond=None)[0].T
    return fit, float(np.abs(fit @ terms - theirs).max())


def _starting_at(transform: Affine, window: Window) -> Affine:
    x, y = transformed(np.array([window.left, window.top]), transform)
    return Affine(transform.a, transform.b, x, transform.d, transform.e, y)
