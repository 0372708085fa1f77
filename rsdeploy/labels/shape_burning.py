"""Decides which of a layer's shapes counts where several cover one pixel."""

from typing import Any

import numpy as np

from rsdeploy.labels.interface import UNLABELLED
from rsdeploy.labels.shape_placing import import_shapely
from rsdeploy_runtime.core import Array

_NESTED = 0.9  # A polygon lies in another that holds this share of it.


def stacking(shapes: Array, classes: Array, tree: Any) -> tuple[list[int], list[int]]:
    """Return each shape's level and the class that it gives. `tree` is the shapes' STRtree.

    A polygon lies above those around it, as a pond in a forest, and lines and points above all
    polygons. On one level, later shapes lie on top, as a GIS draws them. A polygon that is drawn
    twice, with two classes, gives none.
    """
    shapely = import_shapely()
    areas, dimensions = shapely.area(shapes), shapely.get_dimensions(shapes)
    polygons = np.flatnonzero(dimensions == 2)
    found, outer = tree.query(shapely.point_on_surface(shapes[polygons]), "within")
    inner = polygons[found]
    may_fit = (inner != outer) & (areas[outer] >= _NESTED * areas[inner])
    inner, outer = inner[may_fit], outer[may_fit]
    shared = shapely.area(shapely.intersection(shapes[inner], shapes[outer]))
    is_inside, is_around = shared >= _NESTED * areas[inner], shared >= _NESTED * areas[outer]
    depths = np.bincount(inner[is_inside & ~is_around], minlength=len(shapes))
    levels = np.where(dimensions == 2, depths, len(shapes) + 2 - dimensions)
    given = classes.copy()
    given[inner[is_inside & is_around & (classes[inner] != classes[outer])]] = UNLABELLED
    return levels.tolist(), given.tolist()
