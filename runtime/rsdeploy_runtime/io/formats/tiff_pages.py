"""A TIFF with a page for each band, as ImageJ, tifffile and cameras save a cube."""

import math
import re
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from rsdeploy_runtime.core import (
    Buffer,
    Grid,
    InputError,
    Samples,
    Sensor,
    Source,
    SourceWrapper,
    Window,
    joined_sensor,
)
from rsdeploy_runtime.io.dataset_path import DatasetPath
from rsdeploy_runtime.io.fast.switch import fast_readers_are_on
from rsdeploy_runtime.io.fast.tiff_tags import stored_type
from rsdeploy_runtime.io.fast.uncompressed import plane_offset
from rsdeploy_runtime.io.formats.array_files import StoredCube, choose_axes
from rsdeploy_runtime.io.formats.band_values import BandValues
from rsdeploy_runtime.io.formats.envi import EnviHeader
from rsdeploy_runtime.io.formats.gdal_raster import RasterSource
from rsdeploy_runtime.io.formats.hints import ShapeHints
from rsdeploy_runtime.io.formats.raw_arrays import RawArray
from rsdeploy_runtime.io.formats.tiff_page_names import page_names
from rsdeploy_runtime.io.gdal import band_names, grid_of, open_raster, raw_bytes
from rsdeploy_runtime.io.storage import files_of
from rsdeploy_runtime.io.transforms.stack import StackedSource

_SUFFIXES = (".tif", ".tiff", ".btf", ".tf8")
_THUMBNAIL_SHARE = 1 / 16  # A thumbnail has at most this share of the largest page's pixels.


class _Page(NamedTuple):
    name: str
    grid: Grid
    dtype: str
    values: BandValues
    offset: int | None


class TiffPages(SourceWrapper):
    """The pixels of all pages, with what the file and any header beside it say of them."""

    def __init__(self, pixels: Source, dataset: Any, pages: list[_Page], axes: str) -> None:
        super().__init__(pixels)
        bands = pixels.sensor.bands
        header = EnviHeader(dataset, bands)
        self.files = (*files_of(dataset), *header.files)
        whole = BandValues.of(dataset, [0])
        if axes == "brc":
            grid = grid_of(dataset) if _is_first(dataset, pages) else pages[0].grid
            self.grid = header.placed(grid)
        if axes == "brc" and len(pages) == bands:
            stated = [page.values for page in pages]
            sensor = joined_sensor([band.sensor for band in stated])
        else:
            stated, sensor = [whole] * bands, Sensor(bands)
        names = page_names(Path(dataset.name), _description(dataset))
        if axes == "brc" and len(names) == bands and not sensor.names:
            sensor = replace(sensor, names=band_names(names))
        # Writers often describe only the first page.
        nodata = [band.nodata[0] if band.declares_nodata else whole.nodata[0] for band in stated]
        scales, offsets = np.array([(band.scale[0], band.offset[0]) for band in stated]).T.copy()
        values = header.applied(BandValues(sensor, nodata, scales, offsets), list(range(bands)))
        self.sensor, self.declares_nodata = values.sensor, values.declares_nodata
        dtypes = [page.dtype for page in pages] if len(pages) == bands else [pages[0].dtype]
        self._meaning = values.meaning(dtypes)

    def read(self, window: Window, buffer: Buffer) -> Samples:
        samples = self.source.read(window, buffer)
        return replace(self._meaning, data=samples.data, masked=samples.masked)

    def expect_all(self) -> None:
        self.source.expect_all()


def open_pages(path: DatasetPath, hints: ShapeHints) -> Source | None:
    """Open a TIFF's pages, or return None. GDAL lists none marked as an overview or a mask."""
    if path.part or path.suffix not in _SUFFIXES:
        return None
    with open_raster(path.file) as dataset:
        if dataset.driver != "GTiff":
            return None
        stated = _stated_pages(dataset)
        if not dataset.subdatasets and stated < 2:
            return None
        pages = _largest_pages(path, dataset)
        count = max(stated, len(pages))
        if count > 1 and hints.bands == dataset.count:
            raise InputError(
                f"{path} has {count} pages, and only one can be used here. Name it, like {path}:1"
            )
        if count == 1:
            return None if _is_first(dataset, pages) else RasterSource(pages[0].name)
        _require_bands(path, pages, stated)
        shape = count, *pages[0].grid.shape
        is_placed = bool(pages[0].grid.transform or pages[0].grid.gcps)
        usual = "rcb" if re.search(r'"axes": *"YX\w"', _description(dataset)) else "brc"
        axes = "brc" if is_placed else choose_axes(path, shape, hints, usual)
        offsets = _offsets(path, dataset, pages, count)
        if offsets and (fast_readers_are_on() or axes != "brc" or count > len(pages)):
            # GDAL needs an open dataset for each page, and takes a page of one strip only whole.
            file = Path(path.file).absolute()
            planes = RawArray(file, 0, shape, stored_type(file, pages[0].dtype), offsets)
            pixels: Source = StoredCube(path, shape, planes.dtype, axes, planes.read)
            pixels.block = 1, pixels.grid.shape[1]
        else:
            pixels = _stacked(path, pages, axes)
        return TiffPages(pixels, dataset, pages, axes)


def _description(dataset: Any) -> str:
    return str(dataset.tags().get("TIFFTAG_IMAGEDESCRIPTION", ""))


def _is_first(dataset: Any, pages: list[_Page]) -> bool:
    return bool(pages[0].grid.shape == dataset.shape)


def _stated_pages(dataset: Any) -> int:
    """Count pages by ImageJ's or tifffile's description, unless GDAL copied it to a GeoTIFF."""
    text = _description(dataset)
    if dataset.count > 1 or "AREA_OR_POINT" in dataset.tags():
        return 1
    if text.startswith("ImageJ=") and (images := re.search(r"^images=(\d+)", text, re.MULTILINE)):
        return int(images[1])
    listed = re.match(r'\{"shape": *\[([\d, ]+)\]', text)
    shape = [int(size) for size in re.findall(r"\d+", listed[1])] if listed else []
    return math.prod(shape[:-2]) if tuple(shape[-2:]) == dataset.shape else 1


def _largest_pages(path: DatasetPath, dataset: Any) -> list[_Page]:
    pages = []
    # rasterio would put GTIFF_DIR:10 before GTIFF_DIR:2.
    names = sorted(dataset.subdatasets, key=lambda name: int(name.split(":")[1]))
    for name in names or [dataset.name]:
        with open_raster(name) as page:
            offset = plane_offset(page, Path(path.file)) if Path(path.file).is_file() else None
            values = BandValues.of(page, list(range(page.count)))
            # By its number, each opening would walk through all pages before it.
            address = f"GTIFF_DIR:off:{page.get_tag_item('IFD_OFFSET', 'TIFF', bidx=1)}:{path.file}"
            pages.append(_Page(address, grid_of(page), page.dtypes[0], values, offset))
    largest = max((page.grid.window for page in pages), key=lambda window: window.area)
    others = [page for page in pages if page.grid.shape != largest.shape]
    kept = [page for page in pages if page.grid.shape == largest.shape]
    large = [page for page in others if page.grid.window.area > largest.area * _THUMBNAIL_SHARE]
    if large and not (len(kept) == 1 and _are_overviews(large, kept[0])):
        raise InputError(
            f"{path} has pages of several sizes. Name one, like {path}:1, or repeat the sensor "
            "for each page that is a band."
        )
    return kept


def _are_overviews(pages: list[_Page], image: _Page) -> bool:
    """Tell whether the pages halve an image again and again, as unmarked overviews do."""
    return all(
        (page.dtype, page.values.sensor.bands) == (image.dtype, image.values.sensor.bands)
        and np.abs(np.divide(image.grid.shape, 2**level) - page.grid.shape).max() < 1
        for level, page in enumerate(pages, start=1)
    )


def _require_bands(path: DatasetPath, pages: list[_Page], stated: int) -> None:
    if 1 < len(pages) < stated:
        raise _cut_short(path, stated)
    places = {page.grid.transform for page in pages} - {None}
    if len(places) > 1 or any(page.values.sensor.bands > 1 for page in pages):
        raise InputError(
            f"{path} has {len(pages)} pages that are images of their own. Name one, like {path}:1"
        )


def _offsets(path: DatasetPath, dataset: Any, pages: list[_Page], count: int) -> list[int]:
    """Return where the pages start, if all are bare. Beyond 4 GB, ImageJ lists only one."""
    offsets = [page.offset for page in pages if page.offset is not None]
    is_plain = len(offsets) == len(pages) and len({page.dtype for page in pages}) == 1
    if count > len(pages):
        if not is_plain:
            raise _cut_short(path, count)
        offsets = [offsets[0] + index * raw_bytes(dataset) for index in range(count)]
    size = pages[0].grid.window.area * np.dtype(pages[0].dtype).itemsize
    if is_plain and max(offsets) + size > Path(path.file).stat().st_size:
        raise _cut_short(path, count)
    return offsets if is_plain else []


def _stacked(path: DatasetPath, pages: list[_Page], axes: str) -> Source:
    if axes != "brc":
        raise InputError(
            f"{path} has a page for each row, in tiles or compressed. Save it with the bands first."
        )
    sources = []
    for page in pages:
        sources.append(source := RasterSource(page.name))
        source.grid = Grid(page.grid.shape)
        source.close()
    return StackedSource(str(path), sources)


def _cut_short(path: DatasetPath, count: int) -> InputError:
    return InputError(
        f"{path} ends before the last of its {count} pages. Copy it again, or "
        f"write {path}:1 for the first alone."
    )
