"""Polygons and points, from GeoPackage, Shapefile, GeoJSON and the like."""

import math
import unicodedata
import warnings
from collections import Counter
from collections.abc import Iterator, Mapping
from itertools import compress
from pathlib import Path
from typing import Any

import numpy as np
from rasterio.crs import CRS
from rasterio.features import rasterize
from rasterio.transform import Affine

from rsdeploy.labels.base import UNLABELLED, Labels
from rsdeploy_runtime.arrays import Array
from rsdeploy_runtime.errors import InputError, import_extra, warn
from rsdeploy_runtime.readers.addresses import Address
from rsdeploy_runtime.readers.cubes import damaged
from rsdeploy_runtime.scenes.grids import reprojected, transformed
from rsdeploy_runtime.scenes.maps import LARGEST_CLASS
from rsdeploy_runtime.scenes.rasters import Grid
from rsdeploy_runtime.scenes.windows import Window

SUFFIXES = (".gpkg", ".shp", ".geojson", ".json", ".fgb", ".kml", ".gml")
_ROW_NUMBERS = ("id", "fid", "objectid")


class Features:
    """A layer's labelled shapes.

    Attributes:
        values: For each shape, a class number or, in a text field, a name.
    """

    def __init__(self, address: Address, field: str | None) -> None:
        self.name, self._shapely = str(address), import_extra("shapely", "formats")
        self._is_json = address.suffix.endswith("json")
        self.files = [address.file]
        if address.suffix == ".shp":
            self.files += [str(Path(address.file).with_suffix(s)) for s in (".dbf", ".shx", ".prj")]
        crs, geometries, columns = read_layer(address)
        field = self._choose_field(list(columns), field)
        values = [clean(value) for value in columns[field]]
        shapes = self._shapely.from_wkb(geometries, on_invalid="ignore")
        kept = [
            v is not None and s is not None and not s.is_empty
            for v, s in zip(values, shapes, strict=True)
        ]
        if not any(kept):
            raise InputError(
                f"No shape in {address} has a `{field}`. Choose another --label-field."
            )
        self._crs, self._shapes = CRS.from_user_input(crs) if crs else None, shapes[kept]
        self.values = self._as_classes(list(compress(values, kept)), field)
        self._projected: dict[Any, tuple[Array, Any]] = {}

    def on_grid(self, grid: Grid, scene: str, numbers: Mapping[str, int]) -> Labels:
        """The labels of one scene. `numbers` has the class of each name."""
        if not grid.transform:
            self._check_pixel_coordinates(scene)
        if grid.crs not in self._projected:
            shapes = self._shapely.transform(self._shapes, lambda xy: self._ground(xy, grid))
            self._projected[grid.crs] = shapes, self._shapely.STRtree(shapes)
        shapes, tree = self._projected[grid.crs]
        # QGIS draws a raster without georeferencing below the x axis.
        is_below = self._shapely.total_bounds(shapes)[3] <= 0
        transform = grid.transform or Affine.scale(1, -1 if is_below else 1)
        corners = np.array([[0, 1, 0, 1], [0, 0, 1, 1]]) * np.array(grid.shape[::-1])[:, None]
        ground = transformed(corners, transform)
        near = np.sort(tree.query(self._shapely.box(*ground.min(axis=1), *ground.max(axis=1))))
        pixels = self._shapely.transform(shapes[near], lambda xy: transformed(xy.T, ~transform).T)
        # A polygon smaller than a pixel may hold no pixel's centre.
        is_small = (self._shapely.get_dimensions(pixels) == 2) & (self._shapely.area(pixels) < 1)
        pixels[is_small] = self._shapely.centroid(pixels[is_small])
        classes = [v if isinstance(v, int) else numbers[v] for v in (self.values[i] for i in near)]
        return _Burnt(self.name, grid, self._shapely, pixels, classes)

    def _ground(self, points: Array, grid: Grid) -> Array:
        # GeoJSON that names no system should be in degrees, but is often written in metres.
        is_mislabelled = self._crs and self._crs.is_geographic and np.abs(points).max() > 360
        if is_mislabelled and grid.crs:
            warn(f"{self.name} cannot be in degrees, so it is taken to be in the scene's system.")
        moved = points.T if is_mislabelled else reprojected(points.T, self._crs, grid.crs)
        return np.nan_to_num(moved.T, nan=1e30)

    def _check_pixel_coordinates(self, scene: str) -> None:
        if self._crs and not self._is_json:
            raise InputError(
                f"{scene} has no georeferencing, so the shapes of {self.name} cannot be placed on "
                "it. Georeference it, or give shapes in pixels, with no coordinate system."
            )
        warn(f"{scene} has no georeferencing, so {self.name} is taken to be in pixels.")

    def _choose_field(self, fields: list[str], wanted: str | None) -> str:
        if wanted is None:
            found = [name for name in fields if name.lower() not in _ROW_NUMBERS] or fields
        else:
            found = (
                [wanted] if wanted in fields else [n for n in fields if n.lower() == wanted.lower()]
            )
        if len(found) != 1:
            cause = (
                f"has no field `{wanted}`" if wanted else "does not say which field is the class"
            )
            raise InputError(
                f"{self.name} {cause}. Pass --label-field with one of: "
                f"{', '.join(fields) or 'none'}."
            )
        return found[0]

    def _as_classes(self, values: list[Any], field: str) -> list[int | str]:
        try:
            numbers = [float(value) for value in values]
        except ValueError:
            spellings = Counter(name.casefold() for name in {str(value) for value in values})
            if twice := [name for name, count in spellings.items() if count > 1]:
                warn(f"{self.name} spells `{twice[0]}` in several letter cases; each is a class.")
            return [str(value) for value in values]
        for number in numbers:
            if not 0 <= number <= LARGEST_CLASS or number % 1:
                raise InputError(
                    f"`{field}` in {self.name} holds {number:g}, but classes are names or whole "
                    f"numbers up to {LARGEST_CLASS}. Empty it, or choose another --label-field."
                )
        return [int(number) for number in numbers]


class _Burnt(Labels):
    """A polygon labels the pixels whose centres it holds. Of two shapes, the later one counts."""

    def __init__(
        self, name: str, grid: Grid, shapely: Any, shapes: Array, classes: list[int]
    ) -> None:
        self.name, self.grid, self._shapes, self._classes = name, grid, shapes, classes
        self._tree, self._box = shapely.STRtree(shapes), shapely.box

    def read(self, window: Window) -> Array:
        labels, inside = np.full(window.shape, UNLABELLED, np.int32), window & self.grid.window
        if inside.area and len(near := self._near(inside)):
            inside.within(labels, window)[...] = rasterize(
                [(self._shapes[index], self._classes[index]) for index in near],
                inside.shape,
                fill=UNLABELLED,
                transform=Affine.translation(inside.left, inside.top),
                dtype="int32",
            )
        return labels

    def windows(self) -> Iterator[Window]:
        return (window for window in super().windows() if len(self._near(window)))

    def _near(self, window: Window) -> Array:
        return np.sort(
            self._tree.query(self._box(window.left, window.top, window.right, window.bottom))
        )


def read_layer(address: Address) -> tuple[str | None, Array, dict[str, Array]]:
    """The coordinate system, the shapes as WKB, and each field."""
    pyogrio = import_extra("pyogrio", "formats")
    if not address.exists:
        raise InputError(f"{address} does not exist. Check the path.")
    try:
        layers = [name for name, kind in pyogrio.list_layers(address.file) if kind]
        if address.part not in layers and (address.part or len(layers) != 1):
            raise InputError(
                f"{address.file} has these layers of shapes: {', '.join(layers) or 'none'}. "
                f"Name one, like {address.file}:LAYER"
            )
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            meta, _, geometries, columns = pyogrio.raw.read(
                address.file, address.part or layers[0], force_2d=True
            )
    except (RuntimeError, OSError, UnicodeError) as error:
        raise damaged(address, error) from error
    return meta["crs"], geometries, dict(zip(meta["fields"], columns, strict=True))


def clean(value: Any) -> Any:
    """A field's value, or None if it is empty."""
    if isinstance(value, str):
        return unicodedata.normalize("NFC", value.strip()) or None
    if isinstance(value, np.number | np.bool_ | int | float):
        return None if math.isnan(value) else value
    return None if value is None else str(value)
