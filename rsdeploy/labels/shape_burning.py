"""Turns shapes in a scene's pixels into labels, and decides which counts where they overlap."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from rsdeploy.labels.interface import UNLABELLED, Labels
from rsdeploy.labels.optional_libraries import shapely
from rsdeploy.labels.shape_placing import box_of
from rsdeploy_runtime.core import Array, Grid, Window
from rsdeploy_runtime.io import burn_shapes

_MOST_PROBED_PIXELS = 1_000_000
_NESTED = 0.9  # A polygon lies in another that holds this share of it.


class BurntShapes(Labels):
    """Shapes as labels. A polygon labels the pixels whose centres it holds, or else one pixel."""

    def __init__(
        self, name: str, grid: Grid, shapes: Array, classes: list[int], owners: Array
    ) -> None:
        for index in np.flatnonzero(shapely.area(shapes) < shapely.length(shapes)):
            if _holds_no_centre(shapes[index]):
                shapes[index] = shapes[index].point_on_surface()
        self.name, self.grid, self._shapes, self._classes = name, grid, shapes, classes
        self._owners, self._tree = owners, shapely.STRtree(shapes)
        self._levels, self._burnt = _stacking(shapes, np.array(classes, int), self._tree)

    def read(self, window: Window) -> Array:
        upwards = sorted(self._near(window), key=self._levels.__getitem__)
        return self._burn(window, upwards, self._burnt)

    def extremes(self, window: Window) -> list[Array]:
        ascending = sorted(self._near(window), key=self._classes.__getitem__)
        return [self._burn(window, order, self._classes) for order in (ascending[::-1], ascending)]

    def windows(self) -> Iterable[Window]:
        return (window for window in super().windows() if self._near(window))

    def points(self) -> Array:
        is_point = shapely.get_type_id(self._shapes) == shapely.GeometryType.POINT
        places = shapely.get_coordinates(self._shapes[is_point]).T
        return np.vstack([places, np.array(self._classes)[is_point]])

    def owners_on_grid(self) -> Array:
        """Return the indices, in their layer, of the shapes that reach a pixel."""
        rows, columns = self.grid.shape
        centres = self._tree.query(shapely.box(0.5, 0.5, columns - 0.5, rows - 0.5), "intersects")
        edges = shapely.box(0, 0, np.nextafter(columns, 0), np.nextafter(rows, 0))
        touching = self._tree.query(edges, "intersects")
        without_area = touching[shapely.area(self._shapes[touching]) == 0]
        return np.asarray(self._owners[np.union1d(centres, without_area)])

    def _burn(self, window: Window, order: list[int], classes: list[int]) -> Array:
        labels = np.full(window.shape, UNLABELLED, np.int32)
        if order and (inside := window & self.grid.window).area:
            shapes = [(self._shapes[index], classes[index]) for index in order]
            inside.within(labels, window)[...] = burn_shapes(shapes, inside, UNLABELLED)
        return labels

    def _near(self, window: Window) -> list[int]:
        return sorted(self._tree.query(box_of(window)).tolist())


def _holds_no_centre(shape: Any) -> bool:
    left, top, right, bottom = np.floor(shape.bounds)
    if not shape.area or (right - left + 1) * (bottom - top + 1) > _MOST_PROBED_PIXELS:
        return False
    rows, columns = np.mgrid[top : bottom + 1, left : right + 1] + 0.5
    return not shapely.contains_xy(shape, columns, rows).any()


def _stacking(shapes: Array, classes: Array, tree: Any) -> tuple[list[int], list[int]]:
    """Return each shape's level and the class that it gives. `tree` is the shapes' STRtree.

    A polygon lies above those around it, as a pond in a forest, and lines and points above all
    polygons. On one level, later shapes lie on top, as a GIS draws them. A polygon that is drawn
    twice, with two classes, gives none.
    """
    areas, dimensions = shapely.area(shapes), shapely.get_dimensions(shapes)
    polygons = np.flatnonzero(dimensions == 2)
    indices, outer = tree.query(shapely.point_on_surface(shapes[polygons]), "within")
    inner = polygons[indices]
    may_fit = (inner != outer) & (areas[outer] >= _NESTED * areas[inner])
    inner, outer = inner[may_fit], outer[may_fit]
    shared = shapely.area(shapely.intersection(shapes[inner], shapes[outer]))
    is_inside, is_around = shared >= _NESTED * areas[inner], shared >= _NESTED * areas[outer]
    depths = np.bincount(inner[is_inside & ~is_around], minlength=len(shapes))
    levels = np.where(dimensions == 2, depths, len(shapes) + 2 - dimensions)
    given = classes.copy()
    given[inner[is_inside & is_around & (classes[inner] != classes[outer])]] = UNLABELLED
    return levels.tolist(), given.tolist()
