"""EMIT's netCDF: reflectance or radiance on its map grid, with the mask file beside it."""

import math
import re
from collections.abc import Sequence
from contextlib import closing
from pathlib import Path

import numpy as np
from rasterio.crs import CRS
from rasterio.transform import Affine

from rsdeploy_runtime.core import (
    Buffer,
    Grid,
    InputError,
    Samples,
    Source,
    SourceWrapper,
    Window,
    with_good_bands,
    with_wavelengths,
)
from rsdeploy_runtime.io.dataset_path import DatasetPath
from rsdeploy_runtime.io.formats.hdf5_file import Hdf5File, Hdf5Source
from rsdeploy_runtime.io.formats.products.quality import (
    CLOUD_IS_ONE,
    QualityLayer,
    with_quality_layers,
)
from rsdeploy_runtime.io.formats.variables import VariableCube, as_text
from rsdeploy_runtime.io.read_errors import reading_file

EMIT_BANDS = "sensor_band_parameters"
_LOOK_UP_SQUARE = (64, 64)
# A granule's files share its time. Their versions differ, and later ones drop the orbit's number.
_FILE_NAME = re.compile(
    r"(?P<start>.*?)(?:L1B_|L2A_)?(?P<kind>RFLUNCERT|RFL|RAD|OBS|MASK)(?:_\d{3}(?!\d))?"
    r"(?:(?P<time>_\d{8}T\d{6}).*|(?P<rest>(?:_.*)?))\.nc"
)
_SCENE_KINDS, _SIDE_KINDS = ("RFL", "RAD"), ("RFLUNCERT", "OBS", "MASK")
# Every version of the mask starts with cloud and cirrus; these flags have no fixed place. The
# aggregate flag also marks water and haze, and the dilated one all ground for kilometres around.
_FURTHER_FLAGS = ("spacecraft flag", "spectf-cloud flag")


def open_emit(path: DatasetPath, cube: Source, file: Hdf5File) -> Source:
    """Return the cube with its wavelengths and clouds, on the map grid if the file has one."""
    root = file["/"]
    cube.sensor = with_wavelengths(cube.sensor, root[f"{EMIT_BANDS}/wavelengths"][()])
    if (flags := root.get(f"{EMIT_BANDS}/good_wavelengths")) is not None:
        cube.sensor = with_good_bands(cube.sensor, flags[()])
    mask = _mask_beside(Path(path.file))
    layers = [_open_mask(mask, cube)] if mask else []
    if "location/glt_x" in root and "geotransform" in root.attrs:
        transform = Affine.from_gdal(*map(float, root.attrs["geotransform"]))
        crs = CRS.from_user_input(as_text(root.attrs.get("spatial_ref", "EPSG:4326")))
        grid = Grid(root["location/glt_x"].shape, crs, transform)
        cube = _LookedUp(cube, file, grid)
        layers = [layer._replace(source=_LookedUp(layer.source, file, grid)) for layer in layers]
    return with_quality_layers(cube, "mask file", layers)


def without_side_files(paths: Sequence[Path]) -> list[Path]:
    """Return a folder's files without the mask, uncertainty and geometry of its EMIT scenes."""
    named = {path: parts for path in paths if (parts := _kind_and_granule(path))}
    scenes = {granule for kind, granule in named.values() if kind in _SCENE_KINDS}
    side_files = {(kind, granule) for kind in _SIDE_KINDS for granule in scenes}
    return [path for path in paths if named.get(path) not in side_files]


def _kind_and_granule(path: Path) -> tuple[str, str] | None:
    match = _FILE_NAME.fullmatch(path.name)
    return (match["kind"], match["time"] or match["start"] + match["rest"]) if match else None


def _mask_beside(scene: Path) -> Path | None:
    """Return the newest version of the mask of the scene's granule."""
    if not (named := _kind_and_granule(scene)):
        return None
    masks = (path for path in scene.parent.glob("[!.]*.nc") if "MASK" in path.name)
    return max((m for m in masks if _kind_and_granule(m) == ("MASK", named[1])), default=None)


def _open_mask(path: Path, swath: Source) -> QualityLayer:
    with closing(Hdf5File(str(path))) as file, reading_file(path, OSError, KeyError, ValueError):
        mask = VariableCube(DatasetPath(str(path)), file.variable("mask"), "rcb")
        labels = file["/"].get(f"{EMIT_BANDS}/mask_bands", ())[:]
    if cause := mask.grid.size_difference(swath.grid, swath.name):
        raise InputError(f"{path} {cause}. Cut both alike, or move the mask away.")
    further = [at for at, label in enumerate(labels) if as_text(label).lower() in _FURTHER_FLAGS]
    return QualityLayer(Hdf5Source(mask, file), CLOUD_IS_ONE, [0, 1, *further])


class _LookedUp(SourceWrapper):
    """A swath on the map grid of its geometry look-up table, which counts from 1."""

    def __init__(self, cube: Source, file: Hdf5File, grid: Grid) -> None:
        super().__init__(cube)
        self._file, self.grid, self.block = file, grid, _LOOK_UP_SQUARE
        self.decoded_bytes += 2 * math.prod(_LOOK_UP_SQUARE) * cube.pixel_bytes

    def read(self, window: Window, buffer: Buffer) -> Samples:
        cube = buffer.shaped((*window.shape, self.sensor.bands)).transpose(2, 0, 1)
        height, width = self.source.grid.shape
        for square in window.split(_LOOK_UP_SQUARE):  # The swath lies at an angle.
            rows, columns = (self._file.slice(f"location/glt_{a}", square.slices) for a in "yx")
            is_seen = (rows >= 1) & (rows <= height) & (columns >= 1) & (columns <= width)
            part = square.within(cube, window).transpose(1, 2, 0)
            part[~is_seen] = np.nan
            if is_seen.any():
                rows = rows[is_seen].astype(int) - 1
                columns = columns[is_seen].astype(int) - 1
                box = Window(rows.min(), columns.min(), rows.max() + 1, columns.max() + 1)
                places = (rows - box.top) * box.shape[1] + columns - box.left
                seen = self.source.read(box, Buffer()).take(places)
                part[is_seen] = seen.values("K").T
        return Samples.plain(cube.reshape(len(cube), -1))
