"""The one way from a path to a source, and from paths to a scene."""

from collections.abc import Iterator, Mapping
from contextlib import ExitStack, closing, contextmanager

from rsdeploy_runtime.bundle.manifest import SENSORS, Sensor
from rsdeploy_runtime.errors import InputError
from rsdeploy_runtime.outputs import PathLike
from rsdeploy_runtime.readers import envi
from rsdeploy_runtime.readers.addresses import Address
from rsdeploy_runtime.readers.cubes import Expected
from rsdeploy_runtime.readers.gdal import RasterSource
from rsdeploy_runtime.readers.hdf5 import open_hdf5
from rsdeploy_runtime.readers.matlab import MatlabCube, is_hdf5
from rsdeploy_runtime.readers.npy import open_npy
from rsdeploy_runtime.readers.points import PointCloud
from rsdeploy_runtime.readers.warp import on_grid
from rsdeploy_runtime.scenes.rasters import Grid, require_sane_size
from rsdeploy_runtime.scenes.scene import Scene
from rsdeploy_runtime.scenes.sources import Source

_MAYBE_HDF5 = (".mat", ".nc", ".nc4")
_HDF5 = (".h5", ".hdf5", ".he5")
_POINTS = (".las", ".laz")


def open_source(
    path: PathLike, expected: Expected | None = None, first: Source | None = None
) -> Source:
    """One file of any kind. With `first`, it is brought onto that source's grid."""
    address, expected = Address.parse(path), expected or Expected()
    if address.is_folder:
        raise InputError(f"{path} is a folder. Name one file.")
    source = _open(address, expected, first) if address.exists else RasterSource(address.file)
    require_sane_size(source.name, source.grid.shape, source.sensor.bands)
    return source if first is None else on_grid(source, first)


def _open(address: Address, expected: Expected, first: Source | None) -> Source:
    suffix = address.suffix
    if suffix in _POINTS:
        if expected.role not in ("lidar", "any"):
            raise InputError(f"{address} is a point cloud. Pass it as --lidar.")
        return PointCloud(address, first)
    if suffix == ".npy":
        return open_npy(address, expected)
    if suffix in _HDF5 or (suffix in _MAYBE_HDF5 and is_hdf5(address)):
        if source := open_hdf5(address, expected):
            return source
    elif suffix == ".mat":
        return MatlabCube(address, expected)
    return RasterSource(
        envi.data_file(address.file) if suffix == ".hdr" else address.file, address.part
    )


def open_mask(path: PathLike, first: Source) -> Source:
    """One band on a source's grid."""
    mask = open_source(path, Expected("labels", 1, first.grid), first)
    if mask.sensor.bands != 1:
        raise InputError(
            f"{path} has {mask.sensor.bands} bands. Give one, with 1 in shadow and 0 elsewhere."
        )
    return mask


@contextmanager
def open_scene(
    paths: Mapping[str, PathLike | None],
    trained: Mapping[str, Sensor] | None = None,
    grid: Grid | None = None,
) -> Iterator[Scene]:
    """Open a file for each sensor that has a path, on the grid of the first.

    The sensors that a model was `trained` on, or the `grid` of labels, may settle an axis order.
    """
    sources: dict[str, Source] = {}
    with ExitStack() as stack:
        for name in SENSORS:
            if (path := paths.get(name)) is not None:
                first = next(iter(sources.values()), None)
                bands = trained[name].bands if trained and name in trained else None
                expected = Expected(name, bands, first.grid if first else grid)
                sources[name] = stack.enter_context(closing(open_source(path, expected, first)))
        yield Scene(sources)
