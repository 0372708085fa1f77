"""An array that a caller passed in place of a file."""

from contextlib import closing, suppress
from dataclasses import replace
from typing import Any

import numpy as np

from rsdeploy_runtime.core import (
    Buffer,
    Cube,
    CubeSource,
    InMemory,
    InputError,
    KeptPieces,
    LabelledArray,
    Samples,
    Sensor,
    Shape,
    Source,
    SourceWrapper,
    Window,
    find_dimensions,
    is_from_gdal,
    is_xarray,
    piece_of,
    variables_of,
)
from rsdeploy_runtime.io.dataset_path import DatasetPath
from rsdeploy_runtime.io.formats.array_files import choose_axes
from rsdeploy_runtime.io.formats.gdal_raster import RasterSource
from rsdeploy_runtime.io.formats.hints import ShapeHints
from rsdeploy_runtime.io.formats.in_memory_grids import place_array
from rsdeploy_runtime.io.formats.palettes import PaletteColours, is_picture

_UNCLEAR = "?"


def open_in_memory(given: InMemory, hints: ShapeHints) -> Source:
    """Open a plain array, a `DataArray` or a `Dataset`."""
    if given.holds_shapes:
        raise InputError(f"{given} holds shapes, but must be a raster. Pass an array or a path.")
    if is_xarray(given.data):
        return _open_labelled(given, hints)
    source = CubeSource(given, [Cube(given.data, _axes(given, given.data.shape, hints))])
    source.declares_nodata = np.ma.getmask(given.data) is not np.ma.nomask
    return _in_pieces(source, None)


def _axes(given: InMemory, shape: tuple[int, ...], hints: ShapeHints) -> str:
    """Return the order that fits the labels or the model; else bands first, if those are few."""
    usual = "brc" if 2 * shape[0] <= min(shape[1:], default=0) else _UNCLEAR
    axes = choose_axes(DatasetPath(given), shape, hints, usual)
    if axes == _UNCLEAR:
        raise InputError(
            f"{given} is {' x '.join(map(str, shape))}, and nothing says which axis has the bands. "
            'Name its axes in their order, like `xarray.DataArray(array, dims=("y", "x", "band"))`'
        )
    return axes


def _open_labelled(given: InMemory, hints: ShapeHints) -> Source:
    first, axes = variables_of(given.data, given)[0], "brc"
    if not find_dimensions(first, given):
        axes = _axes(given, first.shape if first.ndim == 3 else first.squeeze().shape, hints)
    labelled, file = LabelledArray(given.data, given, axes), given.file
    source = labelled.source(is_measured=hints.role != "labels")
    raster = _raster(file, hints) if file and is_from_gdal(first) else None
    source.grid = place_array(labelled, file, raster.grid if raster else None)
    source.files = (file,) if file else ()
    stored = first.encoding.get("preferred_chunks", {})
    _, rows, columns = labelled.dimensions
    block = (stored[rows], stored[columns]) if {rows, columns} <= stored.keys() else None
    opened = _in_pieces(source, block if block and np.ndim(block[0]) == 0 else None)
    numbers = labelled.bands[0].numbers if len(labelled.bands) == 1 else None
    if not raster or not numbers or hints.role == "labels":
        return opened
    palette = raster.palette if first.dtype.kind in "iu" else None
    if palette is not None and source.sensor.bands == 1 and is_picture(palette, hints):
        return PaletteColours(opened, palette)
    return _as_in_file(opened, raster, [number - 1 for number in numbers])


def _raster(file: str, hints: ShapeHints) -> RasterSource | None:
    with suppress(InputError), closing(RasterSource(file, None, hints.bands)) as raster:
        return raster
    return None  # The array may have been loaded, and need its file no more.


def _in_pieces(source: CubeSource, block: Shape | None) -> Source:
    """Have Dask's chunks, or the blocks of a file that xarray reads, each read in one go."""
    if source.chunk:
        return _InBlocks(KeptPieces(source, source.chunk), piece_of(source.chunk, source))
    return _InBlocks(source, piece_of(block, source)) if block else source


class _InBlocks(SourceWrapper):
    def __init__(self, source: Source, block: Shape) -> None:
        super().__init__(source)
        self.block, self.pixel_bytes = block, 2 * source.pixel_bytes  # A slice, and its copy.

    @property
    def reads_any_window(self) -> bool:
        return False

    def read(self, window: Window, buffer: Buffer) -> Samples:
        return self.source.read(window, buffer)


def _as_in_file(source: Source, raster: RasterSource, bands: list[int]) -> Source:
    """Add what rioxarray drops of these bands of a file: wavelengths, colours, bad bands, alpha."""
    if not {*bands} <= {*raster.bands, *raster.alphas}:
        return source
    kept = [at for at, band in enumerate(bands) if band in raster.bands]
    if not kept:
        return source
    ours = _some_bands(source.sensor, kept)
    theirs = _some_bands(raster.sensor, [raster.bands.index(bands[at]) for at in kept])
    sensor = replace(ours, names=theirs.names or ours.names, used=ours.used or theirs.used)
    if not ours.wavelengths:
        unit = theirs.wavelength_units
        sensor = replace(sensor, wavelengths=theirs.wavelengths, wavelength_units=unit)
    source.is_lossy = raster.is_lossy
    if alphas := [at for at, band in enumerate(bands) if band in raster.alphas]:
        source = _MaskedByAlpha(source, kept, alphas)
    source.sensor = sensor
    return source


def _some_bands(sensor: Sensor, bands: list[int]) -> Sensor:
    def of(values: list[Any] | None) -> Any:
        return values and [values[band] for band in bands]

    used = [at for at, band in enumerate(bands) if band in sensor.used_bands]
    return Sensor(
        len(bands),
        of(sensor.wavelengths),
        sensor.wavelength_units,
        of(sensor.units),
        used if 0 < len(used) < len(bands) else None,
        names=of(sensor.names),
    )


class _MaskedByAlpha(SourceWrapper):
    def __init__(self, source: Source, kept: list[int], alphas: list[int]) -> None:
        super().__init__(source)
        self._kept, self._alphas = np.array(kept), alphas
        self.pixel_bytes *= 2

    def read(self, window: Window, buffer: Buffer) -> Samples:
        samples = self.source.read(window, buffer)
        is_clear = np.asarray(~(samples.data[self._alphas] > 0).all(axis=0))
        shown = samples.hiding(is_clear).pick(self._kept)
        bands = np.arange(len(self._kept), dtype=np.int32)
        return replace(shown, data=np.ascontiguousarray(samples.data[self._kept]), bands=bands)
