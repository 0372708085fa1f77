"""Writes shapes with their fields: as a GeoPackage or, for points, a CSV file."""

import csv
import sqlite3
import warnings
from collections.abc import Iterable, Iterator, Mapping
from contextlib import closing, contextmanager
from pathlib import Path

import numpy as np

from rsdeploy.labels import as_spreadsheet_text, pyogrio, shapely
from rsdeploy_runtime.core import (
    Array,
    Grid,
    OutputError,
    PathLike,
    import_extra,
    new_files,
    one_line,
)
from rsdeploy_runtime.io import pixels_to_ground, reprojected

GEOPACKAGE, CSV = ".gpkg", ".csv"

_SQLITE = b"SQLite format 3\0"
# The layer of each kind of shape, and a field by which ours is told from another of its name.
_LAYERS = {"Polygon": ("polygons", "hectares"), "Point": ("points", "mapped_class")}


def require_suffix(path: PathLike, *suffixes: str) -> None:
    """Refuse, before any work, a format that is not one of these or cannot be written here."""
    suffix = Path(path).suffix.lower()
    if suffix not in suffixes:
        raise OutputError(
            f"Cannot write {path}. Give it a name that ends in {' or '.join(suffixes)}."
        )
    if suffix == GEOPACKAGE:
        import_extra("pyogrio", "formats")
        import_extra("shapely", "formats")


@contextmanager
def new_shape_file(
    output: PathLike, kind: str, inputs: Iterable[PathLike], overwrite: bool
) -> Iterator[Path]:
    """Yield a draft that replaces `output` on success, and starts with a GeoPackage's layers."""
    target = Path(output)
    with new_files([target], inputs, overwrite) as (draft,):
        if target.suffix.lower() == GEOPACKAGE and target.is_file():
            _copy_layers(target, draft, kind)
        yield draft
        # The log of a program that has the old file open would corrupt the new one.
        if Path(f"{target}-wal").exists():
            raise OutputError(f"{target} is open in another program. Close it there.")


def _copy_layers(target: Path, draft: Path, kind: str) -> None:
    """Copy a GeoPackage, with any changes still in its log."""
    with target.open("rb") as file:
        if file.read(len(_SQLITE)) != _SQLITE:
            return
    layer, field = _LAYERS[kind]
    try:
        with closing(sqlite3.connect(target)) as old:
            tables = {
                name for (name,) in old.execute("SELECT lower(table_name) FROM gpkg_contents")
            }
            fields = {row[1] for row in old.execute(f"PRAGMA table_info({layer})")}
            if len(tables) > 1 and fields and field not in fields:
                raise OutputError(
                    f"{target} has a layer `{layer}` that rsdeploy did not write, which would be "
                    "lost. Rename that layer, or name another file."
                )
            with closing(sqlite3.connect(draft)) as new:
                old.backup(new)
    except sqlite3.Error as error:
        raise OutputError(
            f"Cannot keep the other layers of {target}: {one_line(error)}. Close it in other "
            "programs, or name another file."
        ) from error


def on_ground(places: Array, grid: Grid) -> Array:
    """Return (2, count) of columns and rows, as x and y where a GIS draws them."""
    if not grid.is_placed:
        return np.asarray(places * [[1], [-1]])  # Such a raster is drawn below the x axis.
    return pixels_to_ground(places, grid) if places.size else places


def add_to_geopackage(
    path: Path, kind: str, shapes: Array, fields: Mapping[str, Array], grid: Grid, append: bool
) -> None:
    """Write WKB shapes as the layer of their kind, or `append` them to it. Other layers stay."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # It warns of a map without a coordinate system.
            pyogrio.raw.write(
                str(path),
                shapes,
                list(fields.values()),
                list(fields),
                layer=_LAYERS[kind][0],
                driver="GPKG",
                geometry_type=kind,
                crs=grid.crs.to_wkt() if grid.crs and grid.is_placed else None,
                append=append,
                layer_options={"OVERWRITE": "YES"},
                dataset_options={"VERSION": "1.2"},  # Older GIS warn of later ones.
            )
    except RuntimeError as error:
        raise OSError(one_line(error)[-200:]) from None


def write_points(path: Path, pixels: Array, fields: Mapping[str, Array], grid: Grid) -> None:
    """Write a point in the middle of each pixel, from (2, count) of rows and columns."""
    ground = on_ground(pixels[::-1] + 0.5, grid)
    if path.suffix.lower() == GEOPACKAGE:
        points = shapely.to_wkb(shapely.points(*ground))
        add_to_geopackage(path, "Point", points, fields, grid, append=False)
        return
    axes = {"x": ground[0], "y": ground[1]}
    if grid.is_placed and grid.crs and (grid.crs.is_projected or grid.crs.is_geographic):
        degrees = reprojected(ground, grid.crs, "EPSG:4326")
        if np.isfinite(degrees).all():  # A GPS receiver takes degrees.
            axes = {"lon": degrees[0], "lat": degrees[1]}
    columns = {name: values.round(9) for name, values in axes.items()} | dict(fields)
    # Without the byte-order mark, Excel garbles names that are not ASCII.
    with path.open("w", newline="", encoding="utf-8-sig") as file:
        writer = csv.writer(file)
        writer.writerow(columns)
        for row in zip(*columns.values(), strict=True):
            writer.writerow(as_spreadsheet_text(c) if isinstance(c, str) else c for c in row)
